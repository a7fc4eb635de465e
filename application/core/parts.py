"""Wires one engine's parts together."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

from erstwhile.core import listeners
from erstwhile.core.ambient import Ambient
from erstwhile.core.causes import Causes
from erstwhile.core.deliveries import Deliveries
from erstwhile.core.explainer import Explainer
from erstwhile.core.finder import Finder
from erstwhile.core.reader import Reader
from erstwhile.core.registry import Registry
from erstwhile.core.timers import Timers
from erstwhile.core.transactions import Transactions
from erstwhile.core.worker import Worker
from erstwhile.core.writer import Writer
from erstwhile.domain.actors import Actor
from erstwhile.domain.aggregate import A, Aggregate
from erstwhile.domain.errors import DefinitionError
from erstwhile.domain.events import Event
from erstwhile.domain.retries import Retries
from erstwhile.domain.times import from_micros
from erstwhile.infrastructure import log
from erstwhile.infrastructure.store import Store
from erstwhile.projections.live import Live
from erstwhile.projections.lookups import Lookups


class Parts:
    """What the engine, its services and its command line work with."""

    def __init__(
        self, store: Store, registry: Registry, ambient: Ambient, retries: Retries
    ) -> None:
        self.store, self.registry, self.ambient = store, registry, ambient
        if any(codec.cls.__aliases__ for codec in registry.by_name.values()):
            registry.adopt(log.types(store))
        self.lookups = Lookups(store)
        self.projections: dict[str, Live[Any]] = {}
        for projection in registry.projections:
            if not getattr(projection, "types", None):
                raise DefinitionError(f"projection {type(projection).__name__} needs its types")
            codecs = {registry[cls].name: registry[cls] for cls in projection.types}
            live = Live(store, projection, codecs)
            if projection.name in ("state", *self.projections):
                raise DefinitionError(f"the projection name {projection.name!r} is taken")
            self.projections[projection.name] = live
        inline = [live for live in self.projections.values() if live.projection.inline]
        self.transactions = Transactions(store, ambient, self.lookups, inline)
        self.worker = Worker(store, ambient)
        self.reader = Reader(store, registry, ambient)
        self.finder = Finder(store, registry, ambient, self.lookups)
        self.writer = Writer(registry, ambient, self.transactions, self.reader)
        ambient.handle = _Handle(self)
        self.explainer = Explainer(ambient, self.transactions, self.reader, self.writer)
        self.causes = Causes(store, registry, ambient)
        self.deliveries = Deliveries(store, registry, ambient, retries)
        timers = Timers(store, registry, ambient, self.transactions, self.writer)
        self.deliveries.handlers["timer"] = timers.fire
        self.deliveries.handlers[listeners.HANDLER] = self.transactions.listeners.deliver
        self.worker.jobs |= {"timers": timers.step, "outbox": self.deliveries.step}
        self.worker.jobs |= {live.name: live.step for live in self.projections.values()}

    def name(self, cls: type[Aggregate]) -> str:
        """What this store calls a type."""
        return self.registry[cls].name

    def now(self) -> datetime:
        """The time by the engine's clock."""
        return from_micros(self.ambient.now())


class _Handle:
    """The domain's `Transaction`. It finds the running one through the context."""

    def __init__(self, parts: Parts) -> None:
        self._parts = parts

    @property
    def actor(self) -> Actor | None:
        return self._parts.ambient.actor()

    @property
    def context(self) -> Mapping[str, Any]:
        return self._parts.ambient.frame().data()

    def now(self) -> datetime:
        return self._parts.now()

    def get(self, cls: type[A], id: str, /) -> A:
        return self._parts.reader.get(cls, id)

    def lookup(self, cls: type[A], name: str, key: str, /) -> list[A]:
        return self._parts.finder.lookup(cls, name, key)

    def fire(self, cls: type[A], id: str, event: Event, /, **options: Any) -> A:
        return self._parts.writer.fire(cls, id, event, **options)
