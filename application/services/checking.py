"""Tells, before a deploy, whether this code can read a store."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from erstwhile.core.parts import Parts
from erstwhile.core.status import status
from erstwhile.domain.errors import UnreadableEvent
from erstwhile.domain.scope import EVERYTHING
from erstwhile.domain.values.catalogue import Catalogue
from erstwhile.infrastructure import log
from erstwhile.infrastructure.codec import why
from erstwhile.infrastructure.outbox import DISCARDED, Entry
from erstwhile.infrastructure.schema import OUTBOX
from erstwhile.projections import queries
from erstwhile.services.values.definitions import Definitions


@dataclass(frozen=True)
class Check:
    """`problems` is what this code cannot read or deliver. `due` names what to rebuild."""

    problems: list[str]
    due: list[str]


def check(parts: Parts, definitions: Definitions) -> Check:
    """As `Engine.check`."""
    found = status(parts)
    due = ["state"] * bool(found.stale) + [p.name for p in found.projections if p.due]
    return Check(
        [*_events(parts), *_states(parts), *_effects(parts), *_fields(parts, definitions)], due
    )


def _events(parts: Parts) -> Iterator[str]:
    """Every event is decoded. Those that fail alike are reported once."""
    first: dict[tuple[str, str], str] = {}
    failures: Counter[tuple[str, str]] = Counter()
    reached, newest = 0, log.position(parts.store)
    while reached < newest:
        rows, reached = log.batch(
            parts.store, None, reached, newest, "type, id, version, event, data"
        )
        for type, id, version, name, data in rows:
            try:
                parts.registry.stored(type).decode(id, version, name, data)
            except UnreadableEvent as error:
                kind = (type, name if type in parts.registry.by_name else "")
                first.setdefault(kind, str(error))
                failures[kind] += 1
    return (f"{first[kind]} ({count:,} in all)" for kind, count in failures.items())


def _states(parts: Parts) -> Iterator[str]:
    for name, codec in parts.registry.by_name.items():
        for state in [] if codec.lifecycle.open_ended else queries.states_ever(parts.store, name):
            if codec.lifecycle.aliases.get(state, state) not in codec.lifecycle.states:
                yield f"{name} has been in the state {state!r}, which its lifecycle does not have"


def _effects(parts: Parts) -> Iterator[str]:
    entries = (
        entry for entry in map(Entry._make, parts.store.scan(OUTBOX)) if entry.status != DISCARDED
    )
    for (type, handler), count in Counter(
        (e.type, e.handler) for e in entries if e.handler.startswith("effect ")
    ).items():
        codec = parts.registry.by_name.get(type)
        if codec and handler.removeprefix("effect ") not in codec.lifecycle.deferred:
            yield f"{count:,} deliveries wait for the deferred {handler}, which {type} lacks"


def _fields(parts: Parts, definitions: Definitions) -> Iterator[str]:
    try:
        with parts.ambient.using(scope=EVERYTHING):
            catalogues = parts.finder.find(Catalogue, parts.finder.selection(Catalogue))
    except UnreadableEvent:
        return  # Reported with the events.
    for catalogue in catalogues:
        for definition in (*catalogue.fields, *catalogue.former.values()):
            try:
                definitions.rules(definition, catalogue.scope)
            except ValueError as error:
                yield f"the field {definition.name!r} of {catalogue.type}: {why(error)}"
