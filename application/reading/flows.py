"""How a type's records move between states, for the console."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Record
from erstwhile.domain.model.times import Moment, to_micros
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.generations import Ready
from erstwhile.infrastructure.store.rows import Key
from erstwhile.projections.queries import activity, by_state
from erstwhile.projections.queries.activity import Moves
from erstwhile.reading.browser import Undecodable, decoded
from erstwhile.reading.finder import Finder
from erstwhile.reading.reader import Reader
from erstwhile.runtime.call_context import CallContext
from erstwhile.runtime.registry import Registry

Move = tuple[str, str]
"""A source and a target. The source of a creation is ""."""

_MOST_READ_IN_FULL = 25_000
_SAMPLE = 5_000


class Stays(NamedTuple):
    """For each move, the microseconds that records had spent in its source."""

    by_move: dict[Move, list[int]]
    is_sample: bool


@dataclass
class Flows:
    """It only reads, in the current scope. Former names of states count as the present ones."""

    _store: Store
    _registry: Registry
    _call_context: CallContext
    _reader: Reader
    _finder: Finder

    def stored_moves(
        self, cls: type[Aggregate], until: datetime | None = None, after: datetime | None = None
    ) -> dict[Move, Moves]:
        """The moves of a span of time, under the names that the log has."""
        name, scope = self._registry[cls].name, self._finder.selection(cls).scope
        return activity.moves(self._store, name, scope, _micros(until), _micros(after))

    def stays(self, cls: type[Aggregate], until: datetime | None, moves: int) -> Stays:
        """Those of every record, or if there have been very many `moves`, of a sample."""
        name, scope = self._registry[cls].name, self._finder.selection(cls).scope
        one_in = 1 if moves <= _MOST_READ_IN_FULL else moves // _SAMPLE
        by_move: dict[Move, list[int]] = defaultdict(list)
        found = activity.stays(self._store, name, scope, _micros(until), one_in)
        for move, lengths in found.items():
            by_move[renamed(cls, move)] += lengths
        return Stays(dict(by_move), is_sample=one_in > 1)

    def series(
        self, cls: type[Aggregate], made: Iterable[Move], ends: Sequence[int]
    ) -> list[Counter[str]]:
        """The counts by state at each of some evenly spaced times."""
        name, scope = self._registry[cls].name, self._finder.selection(cls).scope
        series = []
        for stored in activity.series(self._store, name, scope, made, ends):
            series.append(counts := Counter[str]())
            for state, number in stored.items():
                counts[cls.lifecycle.aliases.get(state, state)] += number
        return series

    def moved(
        self, cls: type[Aggregate], move: Move, until: datetime | None, rows: range
    ) -> list[Record | Undecodable]:
        """Some of the events that made a stored move."""
        codec, scope = self._registry[cls], self._finder.selection(cls).scope
        found = activity.moved(self._store, codec.name, scope, move, _micros(until), rows)
        return [decoded(codec, row, self._call_context.audience()) for row in found]

    def count_stuck(self, cls: type[Aggregate], states: Sequence[str], since: datetime) -> int:
        """How many records have been in one of some states since a time, or longer."""
        codec, chosen = self._registry[cls], self._finder.selection(cls)._replace(states=states)

        def count(ready: Ready) -> int:
            return ready.id and by_state.count_stuck(
                self._store, codec, ready.id, chosen, to_micros(since)
            )

        return self._finder.read(cls, count)

    def then_and_later(
        self, cls: type[Aggregate], then: datetime, later: datetime, rows: range
    ) -> list[tuple[Aggregate | None, Aggregate | None]]:
        """Some of the records that may have changed between two times, as they were at each."""
        codec, scope = self._registry[cls], self._finder.selection(cls).scope
        span = range(to_micros(then), to_micros(later))

        def active(ready: Ready) -> list[Key]:
            if not ready.id:
                return []
            return by_state.active_between(self._store, codec, ready.id, scope, span, rows)

        keys = self._finder.read(cls, active)
        before, after = (self._reader.get_many(cls, keys, Moment.of(at=t)) for t in (then, later))
        return [(before.get(key), after.get(key)) for key in keys]


def renamed(cls: type[Aggregate], move: Move) -> Move:
    """A stored move, between the present names of its states."""
    aliases, (source, target) = cls.lifecycle.aliases, move
    return aliases.get(source, source), aliases.get(target, target)


def _micros(time: datetime | None) -> int | None:
    return None if time is None else to_micros(time)
