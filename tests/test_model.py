"""Random use of the public API, compared with a model that keeps everything in dicts."""

from collections import Counter
from contextlib import nullcontext, suppress
from copy import deepcopy
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from io import BytesIO
from typing import NamedTuple

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from erstwhile import (
    SYSTEM,
    AccessDenied,
    ClaimTaken,
    Conflict,
    Engine,
    ErstwhileError,
    Event,
    F,
    GuardFailed,
    InvalidInput,
    InvalidTransition,
    InvalidValue,
    KeyReused,
    Lifecycle,
    NotFound,
    ScopeRequired,
    TerminalState,
    Transition,
    snapshots,
)
from tests.support.models import (
    T0,
    Addressed,
    Drafted,
    Invoice,
    LineAdded,
    Paid,
    Sent,
    User,
    has_lines,
    is_positive,
)


class Ticket(Invoice, scoped=True):
    lifecycle = Lifecycle(
        Transition(Drafted, to="draft"),
        Transition(LineAdded, source="draft", guards=[is_positive]),
        Transition(Sent, source="draft", to="sent", guards=[has_lines], roles=["clerk"]),
        Transition(Paid, source="sent", to="paid", roles=["clerk", "boss"]),
        terminal=["paid"],
        # Often enough that past reads start from snapshots.
        snapshots=[snapshots.Count(2)],
    )


TYPES = [Invoice, Ticket, User]
IDS = ["a", "b", "c"]
MEMBERS = ["ada", "kim"]
EMAILS = ["x@example.com", "y@example.com"]
ROLES = {(Ticket, Sent): {"clerk"}, (Ticket, Paid): {"clerk", "boss"}}
MOVES = {
    (None, Drafted): "draft",
    ("draft", LineAdded): "draft",
    ("draft", Sent): "sent",
    ("sent", Paid): "paid",
    (None, Addressed): "active",
    ("active", Addressed): "active",
}


class Place(NamedTuple):
    tenant: str | None = None
    workspace: str | None = None

    def entered(self, engine):
        return engine.scope(*self) if self.tenant else nullcontext()

    def over(self, cls):
        if cls is Ticket and not self.tenant:
            raise Expected(ScopeRequired)
        return Place() if cls is Invoice else self

    def sees(self, workspace):
        return None in (workspace, self.workspace) or workspace == self.workspace


PLACES = [
    Place("acme"),
    Place("acme", "north"),
    Place("acme", "south"),
    Place("globex"),
    Place(),
]


class Expected(Exception):
    """The model's refusal, which holds the class of the engine's."""


class Abandoned(Exception):
    """The application's own failure inside a transaction."""


def outcome(call):
    try:
        return call()
    except Expected as refusal:
        return refusal.args[0]
    except ErstwhileError as error:
        return type(error)


def shown(record):
    held = record.email if isinstance(record, User) else record.total
    return record.tenant, record.workspace, record.id, record.version, record.state, held


@dataclass(frozen=True)
class Version:
    """A record after one event. `held` is its total, or a user's address."""

    place: Place
    id: str
    number: int
    state: str
    held: object
    event: Event
    at: datetime
    recorded_at: datetime
    key: str | None
    actor: object

    @property
    def shown(self):
        return *self.place, self.id, self.number, self.state, self.held


@dataclass
class Model:
    records: dict = field(default_factory=dict)
    values: dict = field(default_factory=dict)
    roles: dict = field(default_factory=dict)

    def history(self, place, cls, id):
        place = place.over(cls)
        versions = self.records.get((cls, place.tenant, id))
        if not versions or not place.sees(versions[0].place.workspace):
            raise Expected(NotFound)
        return versions

    def get(self, place, cls, id, wanted=lambda version: True):
        if not (versions := list(filter(wanted, self.history(place, cls, id)))):
            raise Expected(NotFound)
        return versions[-1]

    def find(self, place, cls, wanted=lambda version: True):
        place, found = place.over(cls), []
        for id in IDS:
            with suppress(Expected):
                found.append(self.get(place, cls, id, wanted))
        return found

    def values_of(self, place, id):
        self.history(place, Ticket, id)
        return self.values.get((place.tenant, id), {})

    def team(self, place, target):
        """`target` is a ticket's id, "type" for all tickets, or "scope" for the place itself."""
        place.over(Ticket)
        if target in IDS:
            self.history(place, Ticket, target)
            place = Place(place.tenant)
        return self.roles.setdefault((place, target), {})

    def roles_of(self, member, home, id):
        tenant = Place(home.tenant)
        teams = [(tenant, id), *((p, t) for p in (home, tenant) for t in ("type", "scope"))]
        return {role for team in teams for role in self.roles.get(team, {}).get(member, ())}


def team_of(engine, target):
    return engine.memberships.of(*{"scope": (), "type": (Ticket,)}.get(target, (Ticket, target)))


@dataclass(frozen=True)
class Fire:
    place: Place
    cls: type
    id: str
    event: Event
    actor: object = None
    key: str | None = None
    expected_version: int | None = None
    minutes: int | None = None

    def at(self, now):
        return None if self.minutes is None else now + timedelta(minutes=self.minutes)

    def run(self, engine, now):
        options = {"key": self.key, "expected_version": self.expected_version, "at": self.at(now)}
        return shown(engine.fire(self.cls, self.id, self.event, actor=self.actor, **options))

    def predict(self, model, now):
        """The checks, in their documented order."""
        place, kind = self.place.over(self.cls), type(self.event)
        versions = model.records.get((self.cls, place.tenant, self.id), [])
        last = versions[-1] if versions else None
        hidden = last and not place.sees(last.place.workspace)
        home = last.place if last and not hidden else place
        needed = self.actor is not SYSTEM and ROLES.get((self.cls, kind))
        if needed and not needed & model.roles_of(self.actor, home, self.id):
            raise Expected(AccessDenied)
        if hidden:
            raise Expected(AccessDenied if (None, kind) in MOVES else NotFound)
        for earlier in versions:
            if self.key and earlier.key == self.key:
                if earlier.event != self.event:
                    raise Expected(KeyReused)
                return earlier.shown
        if self.expected_version not in (None, len(versions)):
            raise Expected(Conflict)
        state, held = self._moved(last)
        at = self.at(now) or (max(now, last.at) if last else now)
        if (last and at < last.at) or at > now + timedelta(minutes=5):
            raise Expected(InvalidInput)
        if self.cls is User and held:
            users = model.find(Place(place.tenant), User)
            if any(user.held == held and user.id != self.id for user in users):
                raise Expected(ClaimTaken)
        facts = (state, held, self.event, at, now, self.key, self.actor)
        new = Version(home, self.id, len(versions) + 1, *facts)
        model.records[self.cls, place.tenant, self.id] = [*versions, new]
        return new.shown

    def _moved(self, last):
        source, held = (last.state, last.held) if last else (None, 0)
        if (state := MOVES.get((source, type(self.event)))) is None:
            raise Expected({None: NotFound, "paid": TerminalState}.get(source, InvalidTransition))
        match self.event:
            case Addressed(email=email):
                return state, email
            case LineAdded(amount=amount) if amount > 0:
                return state, held + amount
            case LineAdded():
                raise Expected(GuardFailed)
            case Sent() if not held:
                raise Expected(GuardFailed)
        return state, held


@dataclass(frozen=True)
class SetValues:
    place: Place
    id: str
    values: dict

    def run(self, engine, now):
        return bool(engine.values.set(Ticket, self.id, self.values).changed)

    def predict(self, model, now):
        before = model.values_of(self.place, self.id)
        if (self.values.get("size") or 0) < 0:
            raise Expected(InvalidValue)
        after = model.values[self.place.tenant, self.id] = before | self.values
        return after != before


@dataclass(frozen=True)
class UnsetValue:
    place: Place
    id: str
    name: str

    def run(self, engine, now):
        return bool(engine.values.unset(Ticket, self.id, self.name).changed)

    def predict(self, model, now):
        return model.values_of(self.place, self.id).pop(self.name, ...) is not ...


@dataclass(frozen=True)
class Grant:
    place: Place
    target: str
    member: str
    role: str

    def run(self, engine, now):
        return set(
            team_of(engine, self.target).add(self.member, role=self.role, actor=SYSTEM).roles
        )

    def predict(self, model, now):
        roles = model.team(self.place, self.target).setdefault(self.member, set())
        roles.add(self.role)
        return roles


class Withdraw(Grant):
    def run(self, engine, now):
        return team_of(engine, self.target).remove(self.member, role=self.role, actor=SYSTEM)

    def predict(self, model, now):
        roles = model.team(self.place, self.target).get(self.member, set())
        held = self.role in roles
        roles.discard(self.role)
        return held


@dataclass(frozen=True)
class Block:
    steps: list
    fails: bool


def often(usual, *others):
    return st.sampled_from([usual] * 2 * len(others) + list(others))


sides, ids, places = st.sampled_from([0, 1]), st.sampled_from(IDS), st.sampled_from(PLACES)
picks = st.integers(0, 99)
options = {
    "actor": st.sampled_from([*MEMBERS, SYSTEM, None]),
    "key": st.sampled_from([None, None, "k1", "k2"]),
    "expected_version": often(None, 0, 1, 2, 3),
    "minutes": often(None, -120, 0, 5, 6),
}
billing = st.sampled_from(
    [Drafted(), *(LineAdded(amount=n) for n in ("1.5", "2", "0")), Sent(), Paid()]
)
addressing = st.sampled_from([Addressed(email=email) for email in [*EMAILS, None]])
fires = st.one_of(
    st.builds(Fire, places, st.sampled_from([Ticket, Invoice]), ids, billing, **options),
    st.builds(Fire, places, st.just(User), ids, addressing, **options),
)
sizes, notes = st.sampled_from([1, 2, 30, None, -1]), st.sampled_from(["é", "", None])
given = st.fixed_dictionaries({"size": sizes}, optional={"note": notes})
targets = st.sampled_from(["scope", "type", *IDS])
grants = (places, targets, st.sampled_from(MEMBERS), st.sampled_from(["clerk", "boss"]))
writes = st.one_of(
    fires,
    st.builds(SetValues, places, ids, given),
    st.builds(UnsetValue, places, ids, st.sampled_from(["size", "note"])),
    st.builds(Grant, *grants),
    st.builds(Withdraw, *grants),
)


def blocks(depth):
    steps = st.one_of(writes, blocks(depth - 1)) if depth else writes
    return st.builds(Block, st.lists(steps, min_size=1, max_size=4), st.booleans())


class Machine(RuleBasedStateMachine):
    def __init__(self, new_url):
        super().__init__()
        self.new_url, self.url = new_url, new_url()
        self.now, self.model, self.past = T0, Model(), []
        self.engines = [self.opened(), self.opened()]

    def opened(self):
        return Engine(self.url, TYPES, clock=lambda: self.now)

    def teardown(self):
        for engine in self.engines:
            engine.close()

    def perform(self, engine, step):
        if isinstance(step, Block):
            before = deepcopy(self.model)
            with suppress(Abandoned), engine.transaction():
                for inner in step.steps:
                    self.perform(engine, inner)
                if step.fails:
                    self.model = before
                    raise Abandoned
            return
        expected = outcome(lambda: step.predict(self.model, self.now))
        with step.place.entered(engine):
            assert outcome(lambda: step.run(engine, self.now)) == expected, step

    def commit(self, side, step):
        engine, other = self.engines[side], self.engines[1 - side]
        position, before = other.position(), self.facts()
        self.perform(engine, step)
        if not isinstance(step, Block) or step.fails:
            assert (other.position() > position) == (self.facts() != before), step
        self.past.append((other.position(), deepcopy(self.model)))

    def facts(self):
        """The model without the empty containers that looking into it leaves behind."""
        model = self.model
        return (
            dict(model.records),
            {(key, *item) for key, values in model.values.items() for item in values.items()},
            {(t, m, r) for t, team in model.roles.items() for m in team for r in team[m]},
        )

    def existing(self, pick, *types):
        found = [(key[0], v[-1]) for key, v in self.model.records.items() if key[0] in types]
        return found[pick % len(found)]

    @initialize()
    def start_with_something_to_work_on(self):
        self.engines[0].fields.define(Ticket, "size", "integer", min=0)
        self.engines[1].fields.define(Ticket, "note", "text")
        homes = [(PLACES[0], "a"), (PLACES[1], "b"), (PLACES[3], "a")]
        steps = [Fire(place, Ticket, id, Drafted()) for place, id in homes]
        steps += [Fire(Place(), Invoice, "a", Drafted()), SetValues(*homes[0], {"size": 2})]
        steps += [Fire(PLACES[1], User, "a", Addressed(email=EMAILS[0]))]
        self.commit(0, Block([*steps, Grant(PLACES[1], "scope", "ada", "clerk")], fails=False))

    @rule(side=sides, steps=st.lists(writes, min_size=1, max_size=4), hours=st.integers(0, 2))
    def write(self, side, steps, hours):
        for turn, step in enumerate(steps):
            self.now += timedelta(hours=hours)
            self.commit((side + turn) % 2, step)

    @rule(side=sides, pick=picks, **options)
    def advance_a_record_twice_over(self, side, pick, **options):
        """Blind fires seldom get far into a lifecycle, or repeat a key."""
        cls, last = self.existing(pick, Invoice, Ticket)
        ready = last.held and pick % 3
        event = Paid() if last.state != "draft" else Sent() if ready else LineAdded(amount=3)
        step = Fire(last.place, cls, last.id, event, **options)
        self.commit(side, step)
        self.commit(1 - side, step)

    @rule(side=sides, block=blocks(2))
    def transact(self, side, block):
        self.commit(side, block)

    @rule(side=sides, pick=picks, block=blocks(0))
    def lose_a_race(self, side, pick, block):
        _, last = self.existing(pick, User)
        engine, rival = self.engines[side], Fire(last.place, User, last.id, Addressed(email=None))
        before = deepcopy(self.model)
        with pytest.raises(Conflict), engine.transaction():
            with last.place.entered(engine):
                engine.get(User, last.id)
                engine.fire(Invoice, "never", Drafted())
            self.perform(engine, replace(block, fails=False))
            self.model = before
            self.commit(1 - side, rival)

    @rule(side=sides, step=fires)
    def ask_before_firing(self, side, step):
        step, engine = (
            Fire(step.place, step.cls, step.id, step.event, step.actor),
            self.engines[side],
        )
        expected = outcome(lambda: step.predict(deepcopy(self.model), self.now))
        with step.place.entered(engine):
            answer = outcome(lambda: engine.can(step.cls, step.id, step.event, actor=step.actor))
        assert answer == (expected if expected is ScopeRequired else isinstance(expected, tuple))

    @rule(side=sides, place=places)
    def read_the_present(self, side, place):
        self.compare(self.engines[side], place, self.model)

    @rule(side=sides, place=places, pick=picks)
    def read_at_a_position(self, side, place, pick):
        position, model = self.past[pick % len(self.past)]
        self.compare(self.engines[side], place, model, position=position)

    @rule(side=sides, place=places, hours=st.integers(-2, 8))
    def read_at_a_time(self, side, place, hours):
        at = self.now - timedelta(hours=hours)
        self.compare_records(self.engines[side], place, self.model, lambda v: v.at <= at, at=at)

    @rule(side=sides, pick=picks, hours=st.integers(0, 8))
    def read_one_record_every_way(self, side, pick, hours):
        (cls, last), engine = self.existing(pick, *TYPES), self.engines[side]
        place, id, then = last.place, last.id, self.now - timedelta(hours=hours)
        versions = self.model.history(place, cls, id)
        with place.entered(engine):
            assert [
                (r.version, r.event, r.target, r.at, r.recorded_at, r.key, r.actor)
                for r in engine.history(cls, id)
            ] == [
                (v.number, v.event, v.state, v.at, v.recorded_at, v.key, v.actor) for v in versions
            ]
            for version in versions:
                assert shown(engine.get(cls, id, version=version.number)) == version.shown
            assert outcome(lambda: engine.get(cls, id, version=last.number + 1)) is NotFound
            assert outcome(lambda: shown(engine.get(cls, id, known_at=then))) == outcome(
                lambda: self.model.get(place, cls, id, lambda v: v.recorded_at <= then).shown
            )

    @rule(side=sides, how=st.sampled_from(["reopen", "rebuild", "restore"]))
    def change_nothing_that_can_be_read(self, side, how):
        if how == "reopen":
            self.engines[side].close()
            self.engines[side] = self.opened()
        elif how == "rebuild":
            self.engines[side].rebuild()
        else:
            self.engines[side].export(first := BytesIO())
            self.teardown()
            self.url = self.new_url()
            self.engines = [self.opened(), self.opened()]
            self.engines[side].restore(first)
            self.engines[1 - side].export(second := BytesIO())
            assert second.getvalue() == first.getvalue()
        assert self.engines[side].verify() == []
        for turn, place in enumerate(PLACES):
            self.compare(self.engines[turn % 2], place, self.model)

    def compare_records(self, engine, place, model, wanted, **moment):
        def compare(cls):
            if cls is Ticket and not place.tenant:
                assert outcome(lambda: engine.find(cls, **moment)) is ScopeRequired
                return
            found = {version.id: version for version in model.find(place, cls, wanted)}
            assert list(map(shown, engine.find(cls, **moment))) == [v.shown for v in found.values()]
            assert engine.counts(cls, **moment) == Counter(v.state for v in found.values())
            for state in {version.state for version in found.values()}:
                assert [record.id for record in engine.find(cls, state=state, **moment)] == [
                    id for id in found if found[id].state == state
                ]
            assert [outcome(lambda id=id: shown(engine.get(cls, id, **moment))) for id in IDS] == [
                found[id].shown if id in found else NotFound for id in IDS
            ]
            for email in EMAILS if cls is User else ():
                assert [user.id for user in engine.lookup(cls, "email", email, **moment)] == [
                    id for id in found if found[id].held == email
                ]

        with place.entered(engine):
            for cls in TYPES:
                compare(cls)

    def compare(self, engine, place, model, **moment):
        self.compare_records(engine, place, model, lambda version: True, **moment)
        if not place.tenant:
            return
        values = {v.id: model.values_of(place, v.id) for v in model.find(place, Ticket)}
        size = {id: held.get("size") or 0 for id, held in values.items()}
        with place.entered(engine):
            assert engine.values.get_many(Ticket, values, **moment) == values
            assert engine.values.sum(Ticket, "size", **moment) == sum(size.values())
            large = engine.find(Ticket, where=F("size") > 1, order_by="-size", **moment)
            assert [ticket.id for ticket in large] == sorted(
                (id for id in size if size[id] > 1), key=lambda id: -size[id]
            )
            for target in ["scope", "type", *values]:
                members = team_of(engine, target).members(**moment)
                assert {member.member: set(member.roles) for member in members} == {
                    member: roles for member, roles in model.team(place, target).items() if roles
                }


def test_any_sequence_of_calls_on_two_engines_agrees_with_the_model(new_url, kind):
    examples = {"sqlite": 18, "postgres": 7}[kind]
    run_state_machine_as_test(
        lambda: Machine(new_url), settings=settings(max_examples=examples, stateful_step_count=40)
    )
