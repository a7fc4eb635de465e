"""A store's log, through the recorder interfaces of `eventsourcing`."""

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

from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.batch import Batch, new_token
from erstwhile.infrastructure.store.database import DuplicateRow
from erstwhile.infrastructure.store.rows import EventRow, Key, NewEvent, named
from erstwhile.infrastructure.store.schema import EVENTS, TRACKING
from erstwhile.infrastructure.store.watching import Subscription

_TOPIC = "CASE WHEN type = '' THEN event ELSE type || '.' || event END"
_SELECT = f"SELECT {EVENTS.names} FROM {EVENTS}"
_NO_LIMIT = 2**62


class Recorder(ProcessRecorder):
    """Our events have the id `type/tenant/id`, the topic `type.event`, and their row as state.

    Events that come through `insert_events` are kept as given, with no type.
    """

    def __init__(self, store: Store) -> None:
        self._store = store

    def insert_events(self, stored_events: Sequence[StoredEvent], **kwargs: Any) -> list[int]:
        batch = Batch(now=0, token=new_token())
        batch.events = list(map(_new_event, stored_events))
        batch.generations = {event.type: 0 for event in batch.events}
        with self._store.locked():
            if tracking := kwargs.get("tracking"):
                self.insert_tracking(tracking)
            try:
                first = self._store.append(batch)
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
        rows = self._store.read(
            f"{_SELECT} WHERE {log.OF_RECORD} AND version > :gt AND version <= :lte "
            f"ORDER BY version {'DESC' if desc else ''} LIMIT :limit",
            log.params(
                _record(originator_id),
                gt=_or(gt, -1),
                lte=_or(lte, _NO_LIMIT),
                limit=_or(limit, _NO_LIMIT),
            ),
        )
        found = map(_notification, named(EventRow, rows))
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
        after = (start or 0) - 1 if inclusive_of_start else start or 0
        rows = self._store.read(
            f"{_SELECT} WHERE position > :after AND position <= :stop {among} "
            "ORDER BY position LIMIT :limit",
            {**params, "after": after, "stop": _or(stop, _NO_LIMIT), "limit": limit},
        )
        return list(map(_notification, named(EventRow, rows)))

    def subscribe(self, gt: int | None = None, topics: Sequence[str] = ()) -> Any:
        def fetch(after: int, upto: int) -> tuple[list[Notification], int]:
            rows, reached = log.batch(self._store, EventRow, None, after, upto, foreign=True)
            found = map(_notification, rows)
            return [each for each in found if not topics or each.topic in topics], reached

        return Subscription(self._store.watch(), gt or 0, fetch)

    def max_notification_id(self) -> int | None:
        return log.position(self._store) or None

    def insert_tracking(self, tracking: Tracking) -> None:
        with self._store.locked(f"tracking {tracking.application_name}"):
            if self.has_tracking_id(tracking.application_name, tracking.notification_id):
                raise IntegrityError(f"{tracking} is not past the recorded position")
            self._store.upsert(TRACKING, [(tracking.application_name, tracking.notification_id)])

    def max_tracking_id(self, application_name: str) -> int | None:
        sql = f"SELECT max(notification_id) FROM {TRACKING} WHERE application_name = :name"
        position: int | None = self._store.value(sql, {"name": application_name})
        return position


def _or(bound: int | None, default: int) -> int:
    return default if bound is None else bound


def _record(originator_id: UUID | str) -> Key:
    match str(originator_id).split("/", 2):
        case [type, tenant, id]:
            return Key(type, unquote(tenant), id)
        case _:
            return Key("", "", str(originator_id))


def _new_event(event: StoredEvent) -> NewEvent:
    return NewEvent(
        *_record(event.originator_id),
        version=event.originator_version,
        workspace="",
        event=event.topic,
        data=event.state.decode(),
        source="",
        target="",
        at=0,
        actor=None,
        metadata=None,
        key=None,
        cause=None,
        extra=None,
    )


def _notification(row: EventRow) -> Notification:
    if not row.type:
        return Notification(row.id, row.version, row.event, row.data.encode(), row.position)
    stream = f"{row.type}/{quote(row.tenant, safe='')}/{row.id}"
    state = orjson.dumps(row._asdict())
    return Notification(stream, row.version, f"{row.type}.{row.event}", state, row.position)
