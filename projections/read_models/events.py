"""Decodes a batch of events for a projection."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from erstwhile.domain.erasure.erasures import TOMBSTONE
from erstwhile.domain.errors import UnreadableEvent, described
from erstwhile.domain.model.events import Record
from erstwhile.infrastructure.codec.codec import Codec, ReplayFailed, to_record
from erstwhile.infrastructure.store import budget, generations
from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.log import Version
from erstwhile.infrastructure.store.rows import EventRow, Key, Unreadable
from erstwhile.projections.state import loading


class EventReader:
    """From the first event of a record that this code cannot read, it leaves that record out.

    Its later events would make no sense without that one, and other records must not wait for it.
    `unreadable` has those that this batch has found.
    """

    def __init__(
        self, source: Database, sink: Database, codecs: Mapping[str, Codec[Any]], generation: int
    ) -> None:
        self._source, self._sink, self._codecs, self._generation = source, sink, codecs, generation
        self.unreadable: list[Unreadable] = []
        self._stops_at: dict[Key, int] = {}

    def records(self, events: list[EventRow], *, with_state: bool) -> list[Record]:
        """The events that can be read, each with its aggregate afterwards if that is wanted."""
        if begun := list({event.record for event in events if event.version > 1}):
            for each in generations.unreadable_among(self._sink, self._generation, begun):
                self._stops_at[Key(each.type, each.tenant, each.id)] = each.version
        events = [
            event for event in events if event.event != TOMBSTONE and not self._is_left_out(event)
        ]
        aggregates = self._before(events) if with_state else {}
        found: list[Record] = []
        size = 0
        for event in events:
            if self._is_left_out(event):
                continue
            codec = self._codecs[event.type]
            try:
                record = to_record(codec, event)
                if with_state:
                    aggregate = aggregates.get(event.record)
                    if aggregate is None or aggregate.version != event.version - 1:
                        aggregate = self._one_before(event)
                    aggregates[event.record] = aggregate
                    data, after = codec.reapply(aggregate, record)
                    record = replace(record, aggregate=after)
                    size += len(data)
                    if found and size > 2 * budget.BYTES:
                        raise budget.OverBudget  # Its record was larger then than it is now.
            except UnreadableEvent as error:
                self._leave_out(event, error)
            else:
                found.append(record)
        return found

    def fitting(self, events: list[EventRow]) -> int:
        """How many of the first events fit in a batch, if each comes with its aggregate."""
        sizes: dict[Key, int] = {}
        for name, codec in self._codecs.items():
            records = (event.record for event in events if event.type == name)
            sizes |= loading.sizes(self._source, codec, records)
        return len(next(budget.portions(events, lambda event: sizes[event.record]), []))

    def _is_left_out(self, event: EventRow) -> bool:
        return bool(self._stops_at) and event.version >= self._stops_at.get(event.record, 2**62)

    def _leave_out(self, event: EventRow, error: UnreadableEvent) -> None:
        self._stops_at[event.record] = event.version
        problem, code_failed = described(str(error)), int(isinstance(error, ReplayFailed))
        self.unreadable.append(
            Unreadable(self._generation, *event.record, event.version, problem, code_failed)
        )

    def _before(self, events: list[EventRow]) -> dict[Key, Any]:
        """Each record before its first event here. If one is unreadable, each is read by itself."""
        starts = {event.record: _previous(event) for event in reversed(events)}
        aggregates: dict[Key, Any] = {}
        for name, codec in self._codecs.items():
            wanted = [start for start in starts.values() if start.record.type == name]
            try:
                found = loading.past(self._source, codec, wanted, any_state=True)
            except UnreadableEvent:
                continue
            aggregates |= zip((start.record for start in wanted), found, strict=True)
        return aggregates

    def _one_before(self, event: EventRow) -> Any:
        codec = self._codecs[event.type]
        [aggregate] = loading.past(self._source, codec, [_previous(event)], any_state=True)
        return aggregate


def _previous(event: EventRow) -> Version:
    return Version(event.record, event.version - 1, event.workspace)
