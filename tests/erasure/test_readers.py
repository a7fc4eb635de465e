"""An erasure is made to commit before each statement of a read in turn."""

from contextlib import ExitStack, closing, suppress
from contextvars import Context
from datetime import UTC, timedelta
from itertools import count
from random import Random
from typing import Annotated

import pytest

from erstwhile import (
    Aggregate,
    Event,
    F,
    Lifecycle,
    NotFound,
    Personal,
    Projection,
    ProjectionFailed,
    StoreBusy,
    Transition,
    snapshots,
)
from erstwhile.console.site import Site
from erstwhile.domain.model.identity import SHARED
from erstwhile.operations.erasing import applying
from erstwhile.projections.read_models import mending
from tests.erasure.people import SECRET, Tally, holds

LONG = "a text so long that an index keeps only its start " * 10


class Added(Event):
    name: Annotated[str, Personal("erased")]


class Dropped(Event):
    name: Annotated[str, Personal("erased")]


class Old(Aggregate, name="guests"):
    """A replay that has some events as they were and others erased fails on `remove`."""

    names: list[str] = []
    size: int = 0
    lifecycle = Lifecycle(
        Transition(Added, to="open"),
        Transition(Added, source="open"),
        Transition(Dropped, source="open"),
        indexes={"size": lambda it: str(it.size)},
        snapshots=[snapshots.Count(2)],
    )

    def apply(self, event):
        (self.names.append if isinstance(event, Added) else self.names.remove)(event.name)
        self.size = len(self.names)


class New(Old, name="guests"):
    note: str = ""


class Events(Projection[Tally]):
    name, row, types = "events", Tally, (Old,)

    def keys(self, record):
        return [record.id]

    def fold(self, key, row, record):
        return Tally(total=(row or Tally()).total + 1)


class InlineEvents(Events):
    name, inline = "inline_events", True


def ids(records):
    return [each.id for each in records]


READS = {
    "count": lambda e, id: e.count(Old, where=F("size") == 1),
    "counts": lambda e, id: e.counts(Old),
    "find": lambda e, id: ids(e.find(Old, where=F("size") == 1)),
    "iterate": lambda e, id: ids(e.iterate(Old)),
    "summarize": lambda e, id: e.summarize(Old, by="size"),
    "lookup": lambda e, id: ids(e.lookup(Old, "size", 1)),
    "stuck": lambda e, id: len(e.stuck(Old, longer_than=timedelta(0))),
    "get": lambda e, id: e.get(Old, id).size,
    "past get": lambda e, id: e.get(Old, id, version=3).size,
    "past find": lambda e, id: ids(e.find(Old, at=e.history(Old, "kept")[0].at + timedelta(1))),
    "past iterate": lambda e, id: ids(e.iterate(Old, position=2**40)),
    "blame": lambda e, id: e.blame(Old, id)["size"].version,
    "diff": lambda e, id: e.diff(Old, id, 3, 3),
    "custom filter": lambda e, id: e.count(Old, where=F("tier") == LONG),
    "custom totals": lambda e, id: e.values.distinct(Old, "tier"),
    "custom values": lambda e, id: e.values.get(Old, id),
    "projection": lambda e, id: [(i.key, i.row.total) for i in e.projection(Events).find()],
    "inline projection": lambda e, id: e.projection(InlineEvents).count(),
}


def fill(engine, id):
    events = (Added(name="kim"), Added(name="lee"), Dropped(name="kim"))
    engine.fire_many(New, [(id, event) for event in events])
    engine.values.set(New, id, {"tier": LONG})


def answer(read, *arguments):
    try:
        return read(*arguments)
    except NotFound:
        return NotFound


def race(open_engine, monkeypatch, name, whole, host=None):
    """The answer is always that of before the erasure, or that of after it."""
    old = open_engine([Old, Events, InlineEvents])
    new = open_engine([New], lock_timeout=0.05)
    new.fields.define(New, "tier", "text")
    fill(new, "kept")
    store, read, left = old.internals.store, READS[name], None
    execute = store._execute

    def erase_first(*arguments):
        nonlocal left
        if left is not None and (left := left - 1) < 0:
            left = None
            with suppress(StoreBusy):  # A reader that is catching up holds a lock that it needs.
                Context().run(new.erase, New, id, whole=whole, reason="asked")
        return execute(*arguments)

    monkeypatch.setattr(store, "_execute", erase_first)
    for statement in count():
        fill(new, id := f"id {statement}")
        old.work()
        before = answer(read, old, id)
        with ExitStack() as stack:
            if host:
                host.execute("BEGIN")
                stack.callback(host.execute, "COMMIT")
                stack.enter_context(old.transaction(connection=host))
            left = statement
            during = answer(read, old, id)
            was_in_time, left = left is None, None
        assert during in (before, answer(read, old, id)), f"before statement {statement}"
        new.erase(New, id, whole=True, reason="out of the way")
        if not was_in_time:
            assert statement
            return


@pytest.mark.parametrize("whole", [False, True], ids=["fields", "whole"])
@pytest.mark.parametrize("name", READS)
def test_a_reader_gets_the_answer_of_before_or_after(open_engine, monkeypatch, name, whole):
    race(open_engine, monkeypatch, name, whole)


@pytest.mark.parametrize("kind", ["postgres"])
@pytest.mark.parametrize("name", ["count", "find", "stuck", "custom totals", "projection"])
def test_so_does_one_in_a_hosts_transaction(open_engine, monkeypatch, connect, name):
    with closing(connect()) as host:
        race(open_engine, monkeypatch, name, whole=name == "custom totals", host=host)


@pytest.mark.parametrize("ask", [READS["count"], READS["lookup"]], ids=["count", "lookup"])
def test_a_reader_that_has_just_caught_up_does_so_again(open_engine, monkeypatch, ask):
    old, new = open_engine([Old]), open_engine([New])
    new.fields.define(New, "tier", "text")
    fill(new, "a")
    catch_up, erasures = old.internals.states.catch_up, []

    def catch_up_and_be_overtaken(codec):
        reached = catch_up(codec)
        if not erasures:
            erasures.append(Context().run(new.erase, New, "a", reason="asked"))
        return reached

    monkeypatch.setattr(old.internals.states, "catch_up", catch_up_and_be_overtaken)
    assert ask(old, "a") in (1, ["a"])
    assert erasures


def test_verify_finds_nothing_amiss_in_code_that_has_yet_to_follow_an_erasure(open_engine):
    old, new = open_engine([Old]), open_engine([New])
    old.fire(Old, "a", Added(name="kim"))
    new.erase(New, "a", reason="asked")
    assert old.verify() == []


@pytest.mark.parametrize("moment", [{}, {"position": 2}], ids=["now", "past"])
def test_an_iteration_leaves_out_a_record_that_is_erased_before_its_turn(open_engine, moment):
    engine = open_engine([Old])
    # Too large to be copied when the iteration begins.
    engine.fire_many(Old, [(id, Added(name="x" * 20_000)) for id in "abab"])
    records = engine.iterate(Old, **moment)
    engine.erase(Old, "a", whole=True, reason="asked")
    assert ids(records) == ["b"]


def test_the_console_lists_the_rest_if_a_record_is_erased_under_it(open_engine, monkeypatch):
    engine, other = open_engine([Old]), open_engine([New])
    engine.fire_many(Old, [(id, Added(name="kim")) for id in ("stays", "goes")])
    get_many = engine.values.get_many

    def erase_first(*arguments, **moment):
        Context().run(other.erase, New, "goes", whole=True, reason="asked")
        return get_many(*arguments, **moment)

    monkeypatch.setattr(engine.values, "get_many", erase_first)
    reply = Site(engine, UTC).respond("type", {"type": "guests"}, SHARED)
    assert (reply.status, b"stays" in reply.content, b"id=goes" in reply.content) == (
        200,
        True,
        False,
    )


def test_an_emptied_projection_that_fails_on_a_replacement_serves_no_rows(open_engine):
    class Picky(Events):
        def fold(self, key, row, record):
            assert record.event.name != "erased"
            return Tally()

    old, new = open_engine([Old, Picky]), open_engine([New])
    old.fire_many(Old, [(id, Added(name="kim")) for id in "ab"])
    old.work()
    new.erase(New, "a", reason="asked")
    with pytest.raises(ProjectionFailed):
        old.projection(Picky).count()


class ByName(Projection[Tally]):
    """Its keys are personal, and one row gathers from every record."""

    name, row, types, needs_state = "by_name", Tally, (Old,), True

    def keys(self, record):
        return [*record.aggregate.names, *(["all"] if record.version == 1 else [])]

    def fold(self, key, row, record):
        row = row or Tally()
        return Tally(total=row.total + 1, last=f"{row.last} {record.id}:{record.actor}")


def rows(engine, projection, **moment):
    return [(each.key, each.row) for each in engine.projection(projection).find(**moment)]


@pytest.mark.parametrize("how", ["fields", "whole", "person"])
def test_other_code_loses_only_the_rows_of_the_erased_record(open_engine, url, sql, how):
    old, new = open_engine([Old, Events, InlineEvents]), open_engine([New])
    for id in "abc":
        old.fire(Old, id, Added(name=f"name of {id}"), actor=f"actor of {id}")
    old.work()
    if how == "person":
        new.erase_person("actor of b", reason="asked")
    else:
        new.erase(New, "b", whole=how == "whole", reason="asked")
    tables = ["erstwhile_rows_events", "erstwhile_rows_inline_events"]
    assert [sorted(sql(f"SELECT _key FROM {each}")) for each in tables] == [[("a",), ("c",)]] * 2
    assert old.verify() == []
    old.fire(Old, "d", Added(name="sam"))
    old.work()
    expected = [(3 if how == "whole" else 4,)]
    assert [sql(f"SELECT count(*) FROM {each}") for each in tables] == [expected] * 2
    assert old.verify() == []


@pytest.mark.parametrize("limit", [None, "MOST_FOLDED_AGAIN", "MOST_SEARCHED"])
@pytest.mark.parametrize("seed", range(4))
def test_rows_are_as_the_log_gives_whichever_code_erases(
    open_engine, url, monkeypatch, seed, limit
):
    if limit:
        monkeypatch.setattr(mending, limit, 6)
    old, new, random = open_engine([Old, ByName]), open_engine([New]), Random(seed)
    for number in range(20):
        id, name = str(number % 8), f"{SECRET} {number}" if number % 8 < 6 else "sam"
        old.fire(Old, id, Added(name=name), actor=f"actor {number % 5}")
    old.work()
    for id in random.sample(range(6), 6):
        eraser, cls = random.choice([(old, Old), (new, New), (new, New)])
        eraser.erase(cls, id, whole=random.random() < 0.3, reason="asked")
        if random.random() < 0.4:
            new.erase_person(f"actor {id}", reason="asked")
        if random.random() < 0.5:
            assert rows(old, ByName) == rows(old, ByName, position=2**40)
    assert not holds(new, url)
    assert rows(old, ByName) == rows(old, ByName, position=2**40)
    assert old.verify() == []


@pytest.mark.parametrize("kind", ["postgres"], indirect=True)
@pytest.mark.parametrize("whole", [False, True], ids=["fields", "whole"])
def test_a_role_that_may_only_read_gets_a_projection_that_other_code_erased_from(
    open_engine, sql, new_role, whole
):
    old, new = open_engine([Old, Events]), open_engine([Old])
    old.fire_many(Old, [(id, Added(name="kim")) for id in "abc"])
    old.work()
    (role, url), [(schema,)] = new_role(), sql("SELECT current_schema()")
    sql(f"GRANT SELECT ON ALL TABLES IN SCHEMA {schema} TO {role}")
    reader = open_engine([Old, Events], url=url, catch_up_timeout=0.1)
    new.erase(Old, "b", whole=whole, reason="asked")
    assert [key for key, _ in rows(reader, Events)] == list("ac" if whole else "abc")


def test_a_record_is_replayed_as_often_however_long_it_is(open_engine, monkeypatch):
    class Counted(Aggregate):
        lifecycle = Lifecycle(Transition(Added, to="open"), Transition(Added, source="open"))

        def apply(self, event):
            applied.append(self.id)

    applied = []
    monkeypatch.setattr(applying, "_POSITIONS_IN_AN_EVENT", 10)
    engine, replays = open_engine([Counted]), []
    for length in (20, 200):
        engine.fire_many(Counted, [(length, Added(name="kim"))] * length)
        applied.clear()
        engine.erase(Counted, length, reason="asked")
        replays.append(len(applied) / length)
    assert replays[0] == replays[1]
    assert engine.verify() == []
