"""Tells, before a deploy, whether this code can read a store."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from erstwhile.core import Core
from erstwhile.domain.errors import UnreadableEvent, why
from erstwhile.domain.model.scope import EVERYTHING
from erstwhile.domain.values.catalogue import Catalogue
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.rows import DISCARDED, Entry, EventRow
from erstwhile.infrastructure.store.schema import OUTBOX
from erstwhile.operations.status import Status
from erstwhile.projections.queries import records
from erstwhile.runtime.registry import Registry
from erstwhile.values.definitions import Definitions


@dataclass(frozen=True)
class Check:
    """`problems` is what this code cannot read or deliver. `due` names what to rebuild."""

    problems: list[str]
    due: list[str]


def check(store: Store, core: Core, definitions: Definitions, status: Status) -> Check:
    """As `Engine.check`."""
    due = ["state"] if status.stale else []
    due += [projection.name for projection in status.projections if projection.due]
    problems = [
        *_events(store, core.types),
        *_states(store, core.types),
        *_effects(store, core.types),
        *_fields(core, definitions),
    ]
    return Check(problems, due)


def _events(store: Store, registry: Registry) -> Iterator[str]:
    """Every event is decoded. Those that fail alike are reported once."""
    first: dict[tuple[str, str], str] = {}
    failures: Counter[tuple[str, str]] = Counter()
    for row in log.everything(store, EventRow, log.position(store)):
        try:
            registry.stored(row.type).decode(row.id, row.version, row.event, row.data)
        except UnreadableEvent as error:
            kind = (row.type, row.event if row.type in registry.by_name else "")
            first.setdefault(kind, str(error))
            failures[kind] += 1
    return (f"{first[kind]} ({count:,} in all)" for kind, count in failures.items())


def _states(store: Store, registry: Registry) -> Iterator[str]:
    for name, codec in registry.by_name.items():
        for state in [] if codec.lifecycle.open_ended else records.states_ever(store, name):
            if codec.lifecycle.aliases.get(state, state) not in codec.lifecycle.states:
                yield f"{name} has been in the state {state!r}, which its lifecycle does not have"


def _effects(store: Store, registry: Registry) -> Iterator[str]:
    entries = (entry for entry in map(Entry._make, store.scan(OUTBOX)) if entry.status != DISCARDED)
    for (type, handler), count in Counter(
        (e.type, e.handler) for e in entries if e.handler.startswith("effect ")
    ).items():
        codec = registry.by_name.get(type)
        if codec and handler.removeprefix("effect ") not in codec.lifecycle.deferred:
            yield f"{count:,} deliveries wait for the deferred {handler}, which {type} lacks"


def _fields(core: Core, definitions: Definitions) -> Iterator[str]:
    try:
        with core.ambient.using(scope=EVERYTHING):
            catalogues = core.find(Catalogue)
    except UnreadableEvent:
        return  # Reported with the events.
    for catalogue in catalogues:
        for definition in (*catalogue.fields, *catalogue.former.values()):
            try:
                definitions.rules(definition, catalogue.scope)
            except ValueError as error:
                yield f"the field {definition.name!r} of {catalogue.type}: {why(error)}"
