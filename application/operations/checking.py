"""Tells, before a deploy, what this code would make of a store. It stores nothing."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from erstwhile.core import Core
from erstwhile.domain.erasure.erasures import TOMBSTONE
from erstwhile.domain.errors import ProjectionFailed, UnreadableEvent, why
from erstwhile.domain.model.checks import label
from erstwhile.domain.model.storable import same
from erstwhile.domain.values.catalogue import Catalogue
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store import generations, log
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.log import Version
from erstwhile.infrastructure.store.rows import DISCARDED, Entry, EventRow, Key
from erstwhile.infrastructure.store.schema import OUTBOX
from erstwhile.projections.queries import by_state
from erstwhile.projections.read_models.running import RunningProjection
from erstwhile.projections.rebuild import scratch
from erstwhile.projections.state import loading, lookups
from erstwhile.projections.state.generations import StateGenerations
from erstwhile.values.definitions import Definitions
from erstwhile.worker.deliveries import Deliveries

_MOST_NAMED = 10_000
# So many events of each kind are read and replayed twice, to see whether they come out the same.
_READ_TWICE = 20


@dataclass(frozen=True)
class Check:
    """`problems` is what this code cannot read, store or deliver. `due` is what it has to build."""

    problems: list[str]
    due: list[str]


@dataclass
class Checker:
    """It replays the log into temporary files."""

    _store: Store
    _core: Core
    _states: StateGenerations
    _projections: Mapping[str, RunningProjection[Any]]
    _deliveries: Deliveries
    _definitions: Definitions

    def check(self) -> Check:
        """As `Engine.check`."""
        newest, codecs = log.position(self._store), self._core.types.by_name
        due = ["state"] if self._states.stale() else []
        due += [name for name, running in self._projections.items() if running.status().due]
        events = _EventCheck(codecs)
        for row in log.everything(self._store, EventRow, newest):
            events.read(row)
        problems = events.problems()
        for name, tenants in sorted(log.tenants_at_the_ends(self._store, list(codecs)).items()):
            if hidden := codecs[name].hides(tenants):
                problems.append(hidden)
            elif tenants:
                problems += self._states_ever(codecs[name])
                problems += self._replay_twice(codecs[name], events.examples[name])
                problems += self._replay(codecs[name], newest, events.named)
        for running in self._projections.values():
            problems += self._fold(running, newest)
        problems += self._waiting_work()
        problems += self._fields(events.catalogues)
        return Check(problems, due)

    def _states_ever(self, codec: Codec[Any]) -> Iterator[str]:
        lifecycle = codec.lifecycle
        if lifecycle.open_ended:
            return
        for state in by_state.states_ever(self._store, codec.name):
            if lifecycle.aliases.get(state, state) not in lifecycle.states:
                problem = f"{codec.name} has been in the state {state!r}"
                yield f"{problem}, which its lifecycle does not have"

    def _replay_twice(self, codec: Codec[Any], examples: list[Version]) -> Iterator[str]:
        for record, version, _ in examples:
            with suppress(UnreadableEvent):  # The full replay names it.
                one, other = (loading.replayed(self._store, codec, record, version) for _ in "12")
                if not same(one.aggregate, other.aggregate):
                    problem = f"{label(codec.cls, record.id)} replays differently each time"
                    yield _in_tenant(f"{problem}: its apply, or a default, varies", record.tenant)
                    return

    def _replay(self, codec: Codec[Any], upto: int, named: set[Key]) -> list[str]:
        """Each record that this code could not load or store again, and each shared claim."""
        unstorable: dict[Key, str] = {}

        def note(record: Key, problem: str) -> None:
            if len(unstorable) < _MOST_NAMED:
                unstorable[record] = _in_tenant(problem, record.tenant)

        with scratch.of_state(self._store, codec, note) as fresh:
            fresh.reach(upto)
            db, generation = fresh.db, fresh.generation.id
            problems = [
                _in_tenant(each.problem, each.tenant)
                for each in generations.unreadable(db, generation, _MOST_NAMED)
                if Key(each.type, each.tenant, each.id) not in named
            ]
            if (more := generations.count_unreadable(db, generation) - _MOST_NAMED) > 0:
                problems.append(f"{more:,} more records of {codec.name} cannot be read")
            problems += unstorable.values()
            problems += (
                _in_tenant(problem, record.tenant)
                for record, problem in by_state.in_unknown_states(
                    db, codec, generation, _MOST_NAMED
                )
            )
            problems += map(str, lookups.duplicate_claims(db, codec, generation, _MOST_NAMED))
        return problems

    def _fold(self, running: RunningProjection[Any], upto: int) -> Iterator[str]:
        """A projection that has not been built by this code is tried from the start."""
        own = running.builder.own()
        if own is not None and own.reached >= own.goal:
            return
        with scratch.of_projection(running) as (fresh, _):
            try:
                fresh.reach(upto)
            except ProjectionFailed as failure:
                yield str(failure)

    def _waiting_work(self) -> Iterator[str]:
        lacking = Counter(
            missing
            for entry in map(Entry._make, self._store.scan(OUTBOX))
            if entry.status != DISCARDED and (missing := self._deliveries.lacks(entry))
        )
        for missing, count in lacking.items():
            yield f"{count:,} deliveries wait for {missing}, which this code lacks"

    def _fields(self, keys: set[Key]) -> Iterator[str]:
        try:
            catalogues = self._core.get_many(Catalogue, sorted(keys))
        except UnreadableEvent:
            return  # Reported with the events.
        for catalogue in catalogues.values():
            codec = self._core.types.by_name.get(catalogue.type)
            for name in (each.name for each in catalogue.fields):
                if codec and name in codec.cls.model_fields:
                    problem = f"{name!r} is both a field of {codec.name} and a custom field"
                    yield _in_tenant(f"{problem}: rename one of them", catalogue.scope.tenant)
            for definition in (*catalogue.fields, *catalogue.former.values()):
                try:
                    self._definitions.rules(definition, catalogue.scope).require_known()
                except ValueError as error:
                    yield f"the field {definition.name!r} of {catalogue.type}: {why(error)}"


class _EventCheck:
    """Decodes events. Those that fail alike are reported once, with the first as the example."""

    def __init__(self, codecs: Mapping[str, Codec[Any]]) -> None:
        self._codecs = codecs
        self._examples: dict[tuple[str, str], str] = {}
        self._failures: Counter[tuple[str, str]] = Counter()
        self._seen: Counter[tuple[str, str]] = Counter()
        self.named: set[Key] = set()
        self.catalogues: set[Key] = set()
        # By type, the versions that the first few events of each kind have made.
        self.examples: dict[str, list[Version]] = defaultdict(list)

    def read(self, row: EventRow) -> None:
        codec, kind = self._codecs.get(row.type), (row.type, row.event)
        if row.event == TOMBSTONE:
            return None
        if codec is None:
            problem = f"the log holds the type {row.type!r}, which this engine does not have"
            return self._fail((row.type, ""), row, problem)
        if row.type == Catalogue.__stored_name__:
            self.catalogues.add(row.record)
        self._seen[kind] += 1
        if self._seen[kind] <= _READ_TWICE:
            self.examples[row.type].append(Version(row.record, row.version, row.workspace))
        stored = (row.id, row.version, row.event, row.data, row.extra)
        try:
            event = codec.decode(*stored)
            if self._seen[kind] <= _READ_TWICE and not same(event, codec.decode(*stored)):
                raise UnreadableEvent(
                    f"{label(codec.cls, row.id)} has {row.event} at version {row.version}, which "
                    "reads differently each time: an upcaster or a validator of it varies"
                )
        except UnreadableEvent as error:
            self._fail(kind, row, _in_tenant(str(error), row.tenant))

    def _fail(self, kind: tuple[str, str], row: EventRow, problem: str) -> None:
        self._failures[kind] += 1
        if kind not in self._examples:
            self._examples[kind] = problem
            self.named.add(row.record)

    def problems(self) -> list[str]:
        return [f"{self._examples[kind]} ({n:,} in all)" for kind, n in self._failures.items()]


def _in_tenant(problem: str, tenant: str) -> str:
    return f"{problem} (in tenant {tenant!r})" if tenant else problem
