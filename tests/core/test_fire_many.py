from contextlib import suppress
from contextvars import ContextVar
from datetime import timedelta
from decimal import Decimal
from itertools import repeat
from typing import Any
from uuid import uuid4

import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from pydantic import Field

from erstwhile import (
    AccessDenied,
    Aggregate,
    Card,
    ClaimTaken,
    Conflict,
    DefinitionError,
    Event,
    GuardFailed,
    InvalidInput,
    InvalidTransition,
    Lifecycle,
    LimitExceeded,
    RecordErased,
    Refused,
    TerminalState,
    Transition,
    current,
    snapshots,
)
from erstwhile.infrastructure.store import budget
from tests.support.models import (
    T0,
    TYPES,
    Added,
    Addressed,
    Counter,
    Drafted,
    Invoice,
    LineAdded,
    Order,
    Paid,
    User,
    Voided,
)
from tests.support.processes import in_threads


class Begun(Event): ...


class Noted(Event):
    text: str = ""


class Set(Event):
    value: Any = None


class Ended(Event): ...


class Diary(Aggregate, scoped="optional"):
    notes: list[str] = []
    number: int = 0
    by: str | None = None

    lifecycle = Lifecycle(
        Transition(Begun, to="open"),
        Transition(Noted, source="open"),
        Transition(Set, source="open"),
        Transition(Ended, source="open", to="ended"),
        terminal=["ended"],
        snapshots=[snapshots.Count(3), snapshots.Terminal()],
    )

    def apply(self, event, stamp):
        self.by = stamp.actor
        match event:
            case Noted():
                self.notes.append(event.text)
            case Set():
                self.number = event.value


class Stock(Counter):
    total: int = Field(default=0, ge=0)


class Gauge(Aggregate):
    level: float = 0.0
    lifecycle = Lifecycle(Transition(Noted, to="open"), Transition(Noted, source="open"))

    def apply(self, event):
        self.level = float(event.text)


class Numbers(Aggregate):
    items: list[int] = []
    lifecycle = Lifecycle(Transition(Set, to="open"), Transition(Set, source="open"))

    def apply(self, event):
        self.items = [event.value]


class Guarded(Counter):
    lifecycle = Lifecycle(
        Transition(Added, to="open"), Transition(Added, source="open", roles=["a"])
    )


@pytest.fixture
def engine(open_engine, clock):
    return open_engine([*TYPES, Diary, Stock, Guarded, Gauge, Numbers], clock=clock)


def story(engine, id):
    events = [
        (each.version, each.event, each.source, each.target, each.at, each.actor, each.metadata)
        for each in engine.history(Diary, id)
    ]
    states = [engine.get(Diary, id, version=version) for version, *_ in events]
    states.append(engine.get(Diary, id))
    return events, [each.model_dump(exclude={"id"}) for each in states], engine.snapshots(Diary, id)


def outcome(work):
    try:
        work()
    except (Refused, InvalidInput, LookupError) as error:
        return type(error)


def test_it_stores_and_refuses_just_what_fire_would(engine):
    usual = st.builds(Noted, text=st.text(max_size=3)) | st.builds(Set, value=st.integers(0, 9))
    events = usual | usual | usual | st.sampled_from([Ended(), Begun(), Set(value="x"), Paid()])

    @given(st.lists(st.tuples(st.sampled_from("ab"), events), max_size=12))
    def agree(steps):
        one, many = uuid4().hex, uuid4().hex
        steps = [("a", Begun()), ("b", Begun()), *steps]
        options = {"actor": "ada", "metadata": {"why": "test"}}

        def one_by_one():
            with engine.transaction():
                for id, event in steps:
                    engine.fire(Diary, one + id, event, **options)

        items = [(many + id, event) for id, event in steps]
        refusal = outcome(one_by_one)
        assert outcome(lambda: engine.fire_many(Diary, items, **options)) == refusal
        for id in "" if refusal else "ab":
            assert story(engine, many + id) == story(engine, one + id)

    agree()
    assert engine.count(Diary) > 10
    assert engine.verify() == []


class Named(Event):
    name: str


class Checked(Event):
    other: str


class Poked(Event):
    other: str


def is_behind(seat, event):
    return seat.total <= current().get(Seat, event.other).total or "it is ahead"


def poke(seat, record):
    """What it adds to the other seat is taken back, and then it adds less."""
    with suppress(ZeroDivisionError), ENGINE.get().transaction():
        current().fire(Seat, record.event.other, Added(n=100))
        raise ZeroDivisionError
    current().fire(Seat, record.event.other, Added())


class Seat(Aggregate, scoped=True):
    total: int = 0
    name: str = ""

    lifecycle = Lifecycle(
        Transition(Begun, to="open"),
        Transition(Added, source="open"),
        Transition(Named, source="open"),
        Transition(Checked, source="open", guards=[is_behind]),
        Transition(Poked, source="open", effects=[poke]),
        Transition(Ended, source="open", to="ended", after=lambda it: timedelta(days=1 + it.total)),
        claims={"name": lambda it: it.name},
        snapshots=[snapshots.Count(4)],
    )

    def apply(self, event):
        self.total += getattr(event, "n", 0)
        self.name = getattr(event, "name", self.name)


ENGINE = ContextVar("engine")


def test_guards_claims_timers_and_effects_see_what_they_would_under_fire(open_engine, clock):
    ENGINE.set(engine := open_engine([Seat], clock=clock))
    ids = st.sampled_from("ab")
    named = st.builds(Named, name=st.sampled_from(["x", "y", "z", ""]))
    asking = st.builds(Checked, other=ids) | st.builds(Poked, other=ids)
    events = st.just(Added()) | st.just(Added()) | named | named | asking

    def one_by_one(steps):
        with engine.transaction():
            for id, event in steps:
                engine.fire(Seat, id, event)

    def seen(write):
        with engine.scope(uuid4().hex):
            engine.fire_many(Seat, [("a", Begun()), ("b", Begun())])
            refusal = outcome(write)
            seats = [(each.version, each.total, each.name) for each in engine.find(Seat)]
            holders = [[each.id for each in engine.lookup(Seat, "name", name)] for name in "xyz"]
            return refusal, seats, holders, [engine.snapshots(Seat, id) for id in "ab"]

    @given(st.lists(st.tuples(ids, events), max_size=12))
    @example([("a", Named(name="x")), ("a", Named(name="y")), ("a", Named(name="x"))])
    @example([("a", Added()), ("a", Added()), ("b", Checked(other="a")), ("b", Poked(other="a"))])
    def agree(steps):
        assert seen(lambda: engine.fire_many(Seat, steps)) == seen(lambda: one_by_one(steps))

    agree()
    assert engine.verify() == []


def test_the_events_are_one_commit_in_the_order_given(engine):
    assert engine.fire_many(Counter, ((n % 3, Added(n=n)) for n in range(9))) is None
    assert [(each.position, each.event.n) for each in engine.history(Counter, 1)] == [
        (2, 1),
        (5, 4),
        (8, 7),
    ]
    engine.fire_many(Counter, [])
    assert engine.position() == 9


@pytest.mark.parametrize(
    "cls, events, error",
    [
        (Invoice, [Drafted(), LineAdded(amount=-1)], GuardFailed),
        (Invoice, [Drafted(), Paid()], InvalidTransition),
        (Diary, [Begun(), Set(value="x"), Set(value=1)], InvalidInput),
        (Stock, [Added(n=1), Added(n=-2), Added(n=5)], InvalidInput),
        (Gauge, [Noted(text="1"), Noted(text="nan"), Noted(text="1")], InvalidInput),
        (Numbers, [Set(value=1), Set(value=None), Set(value=1)], InvalidInput),
        (Guarded, [Added(), Added()], AccessDenied),
    ],
)
def test_one_refusal_stores_nothing_and_names_its_item(engine, cls, events, error):
    with pytest.raises(error) as raised:
        engine.fire_many(cls, [("a", event) for event in events], actor="ada")
    assert "at item 1 of fire_many" in raised.value.__notes__
    assert engine.position() == 0


def test_claims_hold_within_a_call(engine):
    with pytest.raises(ClaimTaken):
        engine.fire_many(User, [(id, Addressed(email="a@b.c")) for id in "ab"])


def test_an_item_takes_the_options_of_fire(engine):
    items = [("a", Added(), {"key": "k", "at": T0 - timedelta(1), "actor": "bo"}), ("a", Added())]
    engine.fire_many(Counter, items, actor="ada")
    engine.fire_many(Counter, items[:1])
    first, second = engine.history(Counter, "a")
    assert (first.actor, first.at, second.actor) == ("bo", T0 - timedelta(1), "ada")
    with pytest.raises(Conflict):
        engine.fire_many(Counter, [("a", Added(), {"expected_version": 1})])


@pytest.mark.parametrize(
    "items, problem",
    [
        ({"a": Added()}, "a list of"),
        ([Added()], "each item"),
        ([("a", Added(), {"by": 1})], "no option 'by'"),
        ([("a", Added(), {"key": ""})], "a key may not be empty"),
        ([("", Added())], "an id may not be empty"),
        ([([], Added())], "an id must be"),
    ],
)
def test_a_malformed_item_is_refused(engine, items, problem):
    with pytest.raises((InvalidInput, DefinitionError), match=problem):
        engine.fire_many(Counter, items)


def test_endless_input_is_refused(engine):
    with pytest.raises(LimitExceeded, match="commit in batches"):
        engine.fire_many(Counter, repeat(("a", Added())))


def test_in_a_transaction_it_fails_alone_and_is_read_back_before_the_commit(engine):
    with engine.transaction():
        engine.fire_many(Diary, [("a", Begun()), *[("a", Noted(text=c)) for c in "wxyz"]])
        with pytest.raises(TerminalState):
            engine.fire_many(Diary, [("a", Ended()), ("a", Noted())])
        with pytest.raises(KeyError), engine.transaction():
            engine.fire_many(Diary, [("a", Noted()), ("a", Noted())])
            raise KeyError
        assert engine.get(Diary, "a", version=2).notes == ["w"]
        assert engine.blame(Diary, "a")["notes"].version == 5
        engine.fire(Diary, "a", Noted(text="!"))
    assert engine.get(Diary, "a").notes == list("wxyz!")
    assert engine.verify() == []


def test_snapshots_past_the_memory_budget_are_replayed_by_the_commit(engine, monkeypatch):
    monkeypatch.setattr(budget, "BYTES", 2000)
    engine.fire_many(Diary, [("a", Begun()), *[("a", Noted(text="x" * 100))] * 40])
    assert len(engine.snapshots(Diary, "a")) == 13
    assert engine.verify() == []


def test_it_builds_on_what_other_engines_have_written(open_engine):
    engines = [open_engine(), open_engine()]
    items = [(id, Added()) for id in "abcd" * 2]
    done = in_threads(
        *(lambda e=e: [e.fire_many(Counter, items) for _ in range(5)] for e in engines)
    )
    assert done == [[None] * 5] * 2
    assert [each.total for each in engines[0].find(Counter)] == [20] * 4


def test_it_keeps_to_the_tenant_and_the_workspace(engine):
    with engine.scope("acme", "east"):
        engine.fire_many(Order, [("a", Drafted()), ("a", LineAdded(amount=2))])
    with engine.scope("acme", "west"), pytest.raises((LookupError, Refused)):
        engine.fire_many(Order, [("a", Voided())])
    with engine.scope("acme"):
        engine.fire_many(Order, [("a", Voided())])
        found = engine.get(Order, "a")
    assert (found.workspace, found.total, found.state) == ("east", Decimal(2), "void")


def test_an_erased_id_stays_unusable(engine):
    engine.fire(Counter, "a", Added())
    engine.erase(Counter, "a", whole=True, reason="asked")
    with pytest.raises(RecordErased):
        engine.fire_many(Counter, [("a", Added())])


def test_a_built_in_type_keeps_its_door(engine):
    engine.cards.create("Home")
    [card] = engine.find(Card)
    [created] = engine.history(Card, card.id)
    with pytest.raises((Refused, InvalidInput, DefinitionError)):
        engine.fire_many(Card, [("forged", created.event)])
