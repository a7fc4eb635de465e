"""Strategies that decide when a record's whole state is stored beside its event."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from pydantic import GetCoreSchemaHandler
from pydantic_core import CoreSchema

from erstwhile.domain.errors import DefinitionError
from erstwhile.domain.model.events import sent_as
from erstwhile.domain.model.times import MICROSECOND

__all__ = ["Count", "Every", "Snapshot", "Snapshots", "Terminal", "Time"]


@dataclass(frozen=True)
class Every:
    """A snapshot at each event."""


@dataclass(frozen=True)
class Terminal:
    """A snapshot on entering a terminal state."""


@dataclass(frozen=True)
class Count:
    """A snapshot at the nth event since the last one."""

    n: int

    def __post_init__(self) -> None:
        if type(self.n) is not int or self.n < 1:
            raise DefinitionError(f"Count needs a whole number, 1 or more, not {self.n!r}")


@dataclass(frozen=True)
class Time:
    """A snapshot at the first event this long or longer after the last one."""

    interval: timedelta

    def __post_init__(self) -> None:
        if not isinstance(self.interval, timedelta) or self.interval <= timedelta(0):
            raise DefinitionError(f"Time needs a positive timedelta, not {self.interval!r}")


Strategy = Every | Terminal | Count | Time
DEFAULT = (Count(100), Terminal())
"""The strategies of a lifecycle that names none. A large record then gets fewer snapshots."""

_NEVER = 2**63
_BYTES_PER_EVENT = 500


class SnapshotPolicy:
    """Strategies combined."""

    def __init__(self, strategies: Iterable[Strategy]) -> None:
        self.spares_large = strategies is DEFAULT
        chosen = list(strategies)
        for strategy in chosen:
            if not isinstance(strategy, Strategy):
                raise DefinitionError(f"{strategy!r} is not a strategy, such as snapshots.Every()")
        self.every = Every() in chosen
        self.terminal = Terminal() in chosen
        self.events = min((s.n for s in chosen if isinstance(s, Count)), default=_NEVER)
        self.micros = min(
            (s.interval // MICROSECOND for s in chosen if isinstance(s, Time)), default=_NEVER
        )

    def reason(self, choice: bool | None, terminal: bool, events: int, micros: int) -> str | None:
        """Why an event gets a snapshot, given the events and the time since the last one."""
        if choice is not None:
            return "manual" if choice else None
        if self.every:
            return "every"
        if terminal and self.terminal:
            return "terminal"
        if events >= self.events:
            return "count"
        return "time" if micros >= self.micros else None

    def respite(self, size: int) -> int:
        """For how many events after a snapshot of so many characters the count stands still."""
        return max(0, size // _BYTES_PER_EVENT - self.events) if self.spares_large else 0


@dataclass(frozen=True, slots=True)
class Snapshot:
    """When and why a snapshot was taken."""

    version: int
    reason: str
    at: datetime
    observations: Mapping[str, Any]


class Snapshots(list[Snapshot]):
    """A record's snapshots, oldest first, and the number of events since the last."""

    events_since: int = 0

    @property
    def last(self) -> Snapshot | None:
        """The newest snapshot, if there is one."""
        return self[-1] if self else None

    @classmethod
    def __get_pydantic_core_schema__(cls, _: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        return sent_as(cls, list[Snapshot], list, handler)
