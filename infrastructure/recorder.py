"""The log through `eventsourcing`'s recorder interface."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any
from urllib.parse import quote, unquote
from uuid import UUID

import orjson
from eventsourcing.persistence import (
    IntegrityError,
    Notification,
    ProcessRecorder,
    StoredEvent,
    Tracking,
)

from erstwhile.infrastructure.batch import Batch, Key, Row
from erstwhile.infrastructure.database import Database, DuplicateRow
from erstwhile.infrastructure.log import BATCH
from erstwhile.infrastructure.schema import EVENTS, TRACKING
from erstwhile.infrastructure.watching import Subscription, Watch

_TOPIC = "CASE WHEN type = '' THEN event ELSE type || '.' || event END"
_SELECT = f"SELECT {_TOPIC}, {EVENTS.names} FROM {EVENTS}"


class Recorder(Database, ProcessRecorder):
    """Overrides the library's SQL, which has no columns for types, tenants, states or times.

    Our events have the id `type/tenant/id`, the topic `type.event`, and as their state the
    whole row in JSON. Events that come through `insert_events` are kept as given, with no type.
    """

    @abstractmethod
    def append(self, batch: Batch) -> int:
        """Check and write a batch under the log's lock, and return its first position."""

    def insert_events(self, stored_events: Sequence[StoredEvent], **kwargs: Any) -> list[int]:
        batch = Batch(now=0, token=0)
        for event in stored_events:
            stream = (*_key(event.originator_id), event.originator_version, "")
            batch.events.append(
                (*stream, event.topic, event.state.decode(), "", "", 0, *[None] * 5)
            )
        with self.locked():
            if tracking := kwargs.get("tracking"):
                self.insert_tracking(tracking)
            try:
                first = self.append(batch)
            except DuplicateRow as error:
                raise IntegrityError(str(error)) from error
        return list(range(first, first + len(batch.events)))

    def select_events(
        self,
        originator_id: UUID | str,
        *,
        gt: int | None = None,
        lte: int | None = None,
        desc: bool = False,
        limit: int | None = None,
    ) -> list[StoredEvent]:
        params = dict(zip(("type", "tenant", "id"), _key(originator_id), strict=True))
        rows = self.read(
            f"{_SELECT} WHERE type = :type AND tenant = :tenant AND id = :id AND version > :gt "
            f"AND version <= :lte ORDER BY version {'DESC' * desc} LIMIT :limit",
            {**params, "gt": _or(gt, -1), "lte": _or(lte, 2**62), "limit": _or(limit, 2**62)},
        )
        found = map(_notification, rows)
        return [StoredEvent(n.originator_id, n.originator_version, n.topic, n.state) for n in found]

    def select_notifications(
        self,
        start: int | None,
        limit: int,
        stop: int | None = None,
        topics: Sequence[str] = (),
        *,
        inclusive_of_start: bool = True,
    ) -> list[Notification]:
        params: dict[str, Any] = {f"topic{i}": topic for i, topic in enumerate(topics)}
        among = f"AND {_TOPIC} IN ({', '.join(f':{name}' for name in params)})" if topics else ""
        params |= {"after": (start or 0) - inclusive_of_start, "stop": _or(stop, 2**62)}
        rows = self.read(
            f"{_SELECT} WHERE position > :after AND position <= :stop {among} "
            "ORDER BY position LIMIT :limit",
            {**params, "limit": limit},
        )
        return list(map(_notification, rows))

    def watch(self) -> Watch:
        """A way to wait for new events."""
        return Watch(self)

    def subscribe(self, gt: int | None = None, topics: Sequence[str] = ()) -> Any:
        def fetch(after: int, upto: int) -> tuple[list[Notification], int]:
            upto = min(upto, after + BATCH)
            return self.select_notifications(after + 1, BATCH, upto, topics), upto

        return Subscription(self.watch(), gt or 0, fetch)

    def max_notification_id(self) -> Any:
        return self.read(f"SELECT max(position) FROM {EVENTS}")[0][0]

    def insert_tracking(self, tracking: Tracking) -> None:
        with self.locked(f"tracking {tracking.application_name}"):
            if self.has_tracking_id(tracking.application_name, tracking.notification_id):
                raise IntegrityError(f"{tracking} is not past the recorded position")
            self.upsert(TRACKING, [(tracking.application_name, tracking.notification_id)])

    def max_tracking_id(self, application_name: str) -> int | None:
        sql = f"SELECT max(notification_id) FROM {TRACKING} WHERE application_name = :name"
        position: int | None = self.read(sql, {"name": application_name})[0][0]
        return position


def _or(bound: int | None, default: int) -> int:
    return default if bound is None else bound


def _key(originator_id: UUID | str) -> Key:
    parts = str(originator_id).split("/", 2)
    if len(parts) < 3:
        return "", "", str(originator_id)
    return parts[0], unquote(parts[1]), parts[2]


def _notification(row: Row) -> Notification:
    event = dict(zip(EVENTS.columns, row[1:], strict=True))
    stream, state = event["id"], event["data"].encode()
    if event["type"]:
        stream = f"{event['type']}/{quote(event['tenant'], safe='')}/{stream}"
        state = orjson.dumps(event)
    return Notification(stream, event["version"], row[0], state, event["position"])
