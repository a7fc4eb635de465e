"""Reads events that were stored under an earlier name or version."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pydantic_core import to_json

from erstwhile.domain.model.events import Event, topic
from erstwhile.infrastructure.codec.notes import Note, restore
from erstwhile.infrastructure.codec.notes.moving import Tracker

Decoder = Callable[[str], Event]


def decoders(event: type[Event], readers: list[Decoder]) -> dict[str, Decoder]:
    """A decoder for everything that the log may call this event.

    `readers` has, for each version in turn, what reads its data once that is upcast.
    """
    *earlier, current = readers
    by_version: dict[int, Decoder] = {
        version: Upcaster(event, version, read) for version, read in enumerate(earlier, 1)
    }
    by_version[event.__version__] = current
    names = (*event.__aliases__, event.__stored_name__)
    return {topic(name, version): by_version[version] for name in names for version in by_version}


@dataclass(frozen=True)
class Upcaster:
    """The decoder for one earlier version of an event."""

    event: type[Event]
    stored_version: int
    current: Decoder

    def __call__(self, text: str) -> Event:
        return self._read(self._upcast(json.loads(text)))

    def with_notes(self, text: str, notes: list[Note]) -> Event:
        """The event with its notes. A value that an upcaster gave counts as set."""
        data = json.loads(text)
        tracker = Tracker(data, notes)
        data = self._upcast(data)
        event = self._read(data)
        restore(event, list(tracker.notes_for(event, data)), where_they_fit=True)
        return event

    def _upcast(self, data: Any) -> Any:
        for version in range(self.stored_version, self.event.__version__):
            try:
                data = self.event.__upcasters__[version](data)
            except Exception as error:
                raise ValueError(f"the upcaster from version {version} raised {error!r}") from error
        return data

    def _read(self, data: Any) -> Event:
        return self.current(to_json(data, bytes_mode="base64").decode())
