"""What a caller asks `fire` to do, once its arguments have been checked."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import orjson

from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.model.actors import Actor, kind_of
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.exact import plain_json
from erstwhile.domain.model.scope import Scope
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store.rows import Key
from erstwhile.runtime.ambient import Frame


class Command(NamedTuple):
    """One event, to be fired at one record."""

    codec: Codec[Any]
    record: Key
    scope: Scope
    event: Event
    actor: Actor | None
    at: int | None
    metadata: str | None  # as JSON
    key: str | None
    expected_version: int | None
    snapshot: bool | None  # the caller's choice, which overrides the strategies
    extra: str | None


def snapshot_choice(snapshot: bool | None, observations: Mapping[str, Any] | None) -> bool | None:
    """Observations belong to a snapshot, so they ask for one."""
    if not isinstance(snapshot, bool | None):
        raise InvalidInput(f"snapshot must be True or False, not {snapshot!r}")
    return True if snapshot is None and observations is not None else snapshot


def extra_of(
    actor: Actor | None,
    frame: Frame,
    snapshot: bool | None,
    observations: Mapping[str, Any] | None,
    fired_in: str,
) -> str | None:
    """The log's column `extra`, which holds what few events have."""
    extra: dict[str, Any] = {"snapshot": snapshot, "actor": kind_of(actor)}
    extra["tenant"] = fired_in or None
    if observations is not None:
        extra["observations"] = orjson.Fragment(plain_json("observations", observations))
    if frame.importing:
        extra |= {"imported": True, "timers": frame.timers}
    extra = {name: value for name, value in extra.items() if value is not None}
    return orjson.dumps(extra).decode() if extra else None
