"""Lets a projection go on past the event that has stopped it."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from erstwhile.core import Core
from erstwhile.domain.errors import AccessDenied, InvalidInput, InvalidTransition, unknown
from erstwhile.domain.model.identity import AnyActor, Scope, checked, count
from erstwhile.domain.skips import EventSkipped, Skip
from erstwhile.infrastructure.store import log
from erstwhile.projections.read_models import skips
from erstwhile.projections.read_models.running import RunningProjection


@dataclass
class Skipper:
    """Only the event at which a projection fails can be skipped, so a typo loses nothing."""

    _core: Core
    _projections: Mapping[str, RunningProjection[Any]]

    def skip(self, name: str, position: int, reason: str, actor: AnyActor | None) -> None:
        """As `Engine.skip`."""
        if name not in self._projections:
            raise unknown("projection", name, self._projections)
        running, call_context = self._projections[name], self._core.call_context
        position, reason = count("position", position), checked("a reason", reason)
        if call_context.scope().tenant:
            raise AccessDenied("a projection serves every tenant, so skip outside any scope")
        if any(each.position == position for each in skips.of(running.store, running.projection)):
            return
        failure = running.failure()
        if failure is None:
            raise InvalidInput(f"projection {name} has not stopped, so there is nothing to skip")
        if failure.position != position:
            raise InvalidInput(f"position {position} is not what stops it: {failure}")
        [event] = log.at_positions(running.store, [position]).values()
        skipped = EventSkipped(
            projection=name,
            projection_version=running.projection.version,
            position=position,
            reason=reason,
            error=str(failure),
        )
        id = skips.skip_id(running.projection, position)
        # Another operator may have just done the same.
        with (
            call_context.using(scope=Scope(event.tenant, event.workspace)),
            suppress(InvalidTransition),
        ):
            self._core.fire(Skip, id, skipped, actor=actor)
