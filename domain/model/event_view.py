"""An event as plain JSON data, for webhooks and for the command line."""

from typing import Any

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
        **({"actor_kind": record.actor_kind} if record.actor_kind else {}),
    }
