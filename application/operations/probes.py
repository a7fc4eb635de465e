"""Where telemetry attaches. An engine that nothing probes pays nothing for it."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from erstwhile.infrastructure.store import outbox
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.sqlite.connecting import MEMORY
from erstwhile.infrastructure.store.urls import hide_passwords
from erstwhile.projections.read_models.live import Live
from erstwhile.runtime.ambient import Ambient
from erstwhile.runtime.delivery import Delivery, Handler
from erstwhile.worker.deliveries import Deliveries
from erstwhile.writing.writer import Writer


class Probes:
    """Each wrapper gets the call that it stands in for, and then that call's arguments."""

    def __init__(
        self,
        store: Store,
        ambient: Ambient,
        writer: Writer,
        deliveries: Deliveries,
        projections: Mapping[str, Live[Any]],
    ) -> None:
        self._store, self._ambient, self._writer = store, ambient, writer
        self._deliveries, self._projections = deliveries, projections
        self.attached = False

    def attach(
        self,
        *,
        fire: Callable[..., Any],
        fire_many: Callable[..., None],
        commit: Callable[..., int],
        deliver: Callable[[Handler, str, Delivery], None],
    ) -> None:
        """Wrap every command, commit and delivery."""
        self.attached = True
        vars(self._writer)["fire"] = partial(fire, self._writer.fire)
        vars(self._writer)["fire_many"] = partial(fire_many, self._writer.fire_many)
        vars(self._store)["commit"] = partial(commit, self._store.commit)
        for kind, handler in self._deliveries.handlers.items():
            self._deliveries.handlers[kind] = partial(deliver, handler)

    @property
    def is_closed(self) -> bool:
        """Whether the engine is."""
        return self._store.is_closed

    @property
    def store_name(self) -> str:
        """The same for two engines only if they share their store."""
        store = self._store
        return f"{MEMORY}{id(store):x}" if store.url == MEMORY else hide_passwords(store.url)

    def projection_lags(self) -> dict[str, int]:
        """How many events each projection has yet to handle."""
        return {name: live.status().lag for name, live in self._projections.items()}

    def outbox_depth(self) -> int:
        """How many entries wait."""
        return outbox.backlog(self._store).waiting

    def outbox_age(self) -> float:
        """For how many seconds the oldest has waited."""
        oldest = outbox.backlog(self._store).oldest
        return 0 if oldest is None else max(0, self._ambient.now() - oldest) / 1e6

    def dead_letters(self) -> int:
        """How many entries have failed for good."""
        return outbox.backlog(self._store).dead
