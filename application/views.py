"""Records and events as plain JSON data."""

from typing import Any

from pydantic_core import to_jsonable_python

from erstwhile.core.registry import RESERVED
from erstwhile.domain.actors import kind_of
from erstwhile.domain.aggregate import ENGINE_FIELDS, Aggregate
from erstwhile.domain.events import Record
from erstwhile.domain.runs.policy import Freshness
from erstwhile.domain.runs.run import Run


def record_view(aggregate: Aggregate, values: dict[str, Any] | None = None) -> dict[str, Any]:
    """A record, with its tenant, workspace and custom values where it has them."""
    scope = {"tenant": aggregate.tenant, "workspace": aggregate.workspace}
    scope |= {"values": to_jsonable_python(values)}
    return {
        "type": aggregate.__stored_name__.removeprefix(RESERVED),
        "id": aggregate.id,
        "version": aggregate.version,
        "state": aggregate.state,
        "data": aggregate.model_dump(mode="json", exclude=set(ENGINE_FIELDS), warnings=False),
        **{name: value for name, value in scope.items() if value},
    }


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


def flattened(data: dict[str, Any]) -> dict[str, Any]:
    """Data with each mapping in it spread out, one level deep, as `name.key`."""
    flat: dict[str, Any] = {}
    for name, value in data.items():
        if isinstance(value, dict) and value:
            flat |= {f"{name}.{key}": inner for key, inner in value.items()}
        else:
            flat[name] = value
    return flat


def run_view(run: Run, freshness: Freshness) -> dict[str, Any]:
    """A run, with what is derived from it."""
    seconds = {"threshold_seconds": freshness.threshold, "age_seconds": freshness.age}
    return {
        "id": run.id,
        "status": run.status,
        **run.model_dump(mode="json", exclude={"id", "state", "key"}),
        "freshness": freshness.state,
        "display": freshness.display,
        **{name: None if span is None else span.total_seconds() for name, span in seconds.items()},
        "reason_code": run.reason_code,
        "reason": run.reason,
    }
