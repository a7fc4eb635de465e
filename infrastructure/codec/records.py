"""A row of the log as the `Record` that callers get."""

from typing import Any

import orjson

from erstwhile.domain.erasure.erasures import TOMBSTONE, Tombstone
from erstwhile.domain.model.actors import ActorKind, actor_of
from erstwhile.domain.model.events import Event, Record
from erstwhile.domain.model.times import from_micros
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store.rows import EventRow


def to_record(codec: Codec[Any], row: EventRow, delivery_id: str | None = None) -> Record:
    """An event of the log, decoded and whole. A read hands it out through `shown_to`."""
    if row.event == TOMBSTONE:
        event: Event = Tombstone()
    else:
        event = codec.decode(row.id, row.version, row.event, row.data, row.extra)
    aliases = codec.lifecycle.aliases
    extra = orjson.loads(row.extra) if row.extra else {}
    return Record(
        type=row.type,
        id=row.id,
        tenant=row.tenant or None,
        workspace=row.workspace or None,
        version=row.version,
        position=row.position,
        name=event.__stored_name__,
        event=event,
        source=aliases.get(row.source, row.source) or None,
        target=aliases.get(row.target) or row.target,
        actor=actor_of(row.actor, extra.get("actor")),
        at=from_micros(row.at),
        recorded_at=from_micros(row.recorded_at),
        metadata=orjson.loads(row.metadata) if row.metadata else {},
        key=row.key,
        transaction=row.txn,
        cause=row.cause,
        delivery_id=delivery_id,
        actor_kind=extra.get("actor"),
        fired_in=extra.get("tenant"),
    )


def kind_in(extra: str | None) -> ActorKind:
    """The kind of an event's actor, from its `extra`."""
    kind: ActorKind = orjson.loads(extra or "{}").get("actor")
    return kind


def is_imported(extra: str | None) -> bool:
    """Whether an event's `extra` marks it as imported history, which sets nothing off."""
    return bool(extra and orjson.loads(extra).get("imported"))
