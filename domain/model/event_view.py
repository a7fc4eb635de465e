"""An event as plain JSON data, for webhooks and for the command line."""

from typing import Any

from erstwhile.domain.model.actors import kind_of
from erstwhile.domain.model.events import Record


def event_view(record: Record) -> dict[str, Any]:
    """One event of a history."""
    return {
        "version": record.version,
        "position": record.position,
        "event": record.name,
        "source": record.source,
        "target": record.target,
        "actor": record.actor and str(record.actor),
        "at": record.at.isoformat(),
        "data": record.event.model_dump(mode="json"),
        **({"actor_kind": kind} if (kind := kind_of(record.actor)) else {}),
    }
