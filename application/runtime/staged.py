"""The events that wait for a commit, and the state that each left its record in."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import Any

from erstwhile.domain.model.lifecycle import Keys
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store.rows import Head, Key, NewEvent
from erstwhile.infrastructure.store.state_tables import LARGEST_PAST_STATE

_NOT_WORTH_SHEDDING = 256


@dataclass(slots=True)
class StagedEvent:
    """An event that waits for the commit, with its record before and after it.

    In a large transaction, a head that is neither a record's first nor its last may have no data.
    """

    codec: Codec[Any]
    record: Key
    row: NewEvent
    before: Head | None
    after: Head
    snapshot_reason: str | None
    keys_before: Keys
    keys_after: Keys
    blocks: tuple[object, ...]  # the inner transaction blocks in which it was fired


def shed(events: list[StagedEvent], offsets: Sequence[int]) -> list[int]:
    """Let go of the states that later events have replaced. Returns each record's last offset.

    Otherwise n events on a record that grows would hold n copies of it.
    """
    last: dict[Key, int] = {}
    for offset in offsets:
        staged = events[offset]
        earlier = last.get(staged.record)
        last[staged.record] = offset
        if earlier is not None and len(events[earlier].after.data) > _largest_kept(staged.codec):
            staged.before = events[earlier].after = events[earlier].after.with_data("")
    return sorted(last.values())


def _largest_kept(codec: Codec[Any]) -> int:
    return LARGEST_PAST_STATE if codec.cls.__indexed__ else _NOT_WORTH_SHEDDING


class StagedStates:
    """Gives the state after any staged event, and replays those that were shed.

    `start` gives a record that events can be applied to, as of a head that has data, or of none.
    """

    def __init__(
        self, events: list[StagedEvent], start: Callable[[StagedEvent, Head | None], Any]
    ) -> None:
        self._events, self._start = events, start
        self._replayed: dict[Key, Any] = {}

    @cached_property
    def _by_version(self) -> dict[Key, dict[int, StagedEvent]]:
        found: dict[Key, dict[int, StagedEvent]] = defaultdict(dict)
        for staged in self._events:
            found[staged.record][staged.row.version] = staged
        return found

    def after(self, staged: StagedEvent) -> Head:
        """The head after an event, with its data. It is quickest when asked in order."""
        if staged.after.data:
            return staged.after
        versions, wanted = self._by_version[staged.record], staged.row.version
        aggregate = self._replayed.get(staged.record)
        if aggregate is None or aggregate.version > wanted:
            first = staged
            while first.before is not None and not first.before.data:
                first = versions[first.before.version]
            aggregate = self._replayed[staged.record] = self._start(staged, first.before)
        rows = (versions[version].row for version in range(aggregate.version + 1, wanted + 1))
        staged.codec.replay(aggregate, map(attrgetter(*staged.codec.replayed_columns), rows))
        return staged.after._replace(data=staged.codec.dump(aggregate))
