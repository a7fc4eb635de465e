"""Lets an application written with `eventsourcing` follow the log."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

import orjson
from eventsourcing.application import LocalNotificationLog
from eventsourcing.persistence import JSONTranscoder, Mapper, StoredEvent
from eventsourcing.system import Follower

from erstwhile.domain.errors import AccessDenied
from erstwhile.domain.model.events import Record
from erstwhile.engine import Engine, require_engine
from erstwhile.infrastructure.codec.codec import to_record
from erstwhile.infrastructure.store.rows import EventRow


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
        require_engine(engine)
        if engine.internals.call_context.scope_to_keep().tenant:
            raise AccessDenied(
                "a follower reads every tenant's events, so make it outside any scope: for one "
                "tenant's, use engine.subscribe"
            )
        self._registry = engine.internals.types

    def to_domain_event(self, stored_event: StoredEvent) -> Any:
        row = EventRow(**orjson.loads(stored_event.state))
        record = to_record(self._registry.stored(row.type), row)
        return Followed(str(stored_event.originator_id), record.version, record.at, record)


def follow(follower: Follower[Any], engine: Engine, name: str = "erstwhile") -> None:
    """Make `follower.pull_and_process(name)` consume the whole log, every tenant's."""
    mapper = LogMapper(engine)
    follower.follow(name, LocalNotificationLog(engine.internals.recorder, section_size=500))
    follower.mappers[name] = mapper
