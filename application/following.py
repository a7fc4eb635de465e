"""Lets an application written with `eventsourcing` follow the log."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

import orjson
from eventsourcing.application import LocalNotificationLog
from eventsourcing.persistence import JSONTranscoder, Mapper, StoredEvent
from eventsourcing.system import Follower

from erstwhile.domain.events import Record
from erstwhile.engine import Engine, parts_of
from erstwhile.infrastructure import log

__all__ = ["Followed", "LogMapper", "follow"]


@dataclass(frozen=True)
class Followed:
    """What a follower's policy receives. Its `originator_id` is `type/tenant/id`."""

    originator_id: str
    originator_version: int
    timestamp: datetime
    record: Record


class LogMapper(Mapper[str]):
    """Turns the notifications of an engine's log into `Followed` events."""

    def __init__(self, engine: Engine) -> None:
        super().__init__(JSONTranscoder())
        self._registry = parts_of(engine).registry

    def to_domain_event(self, stored_event: StoredEvent) -> Any:
        row = orjson.loads(stored_event.state)
        record = log.record(self._registry.stored(row["type"]), tuple(row.values()))
        return Followed(str(stored_event.originator_id), record.version, record.at, record)


def follow(follower: Follower[Any], engine: Engine, name: str = "erstwhile") -> None:
    """Make `follower.pull_and_process(name)` consume the whole log, every tenant's."""
    follower.follow(name, LocalNotificationLog(parts_of(engine).store, section_size=500))
    follower.mappers[name] = LogMapper(engine)
