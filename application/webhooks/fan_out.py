"""Turns new events into outbox entries, one for each subscriber. Writers pay nothing for it."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from erstwhile.domain.erasure.erasures import ERASURE, TOMBSTONE, type_erased
from erstwhile.domain.model.scope import Scope
from erstwhile.domain.webhooks import Webhook, is_called
from erstwhile.infrastructure.codec.records import is_imported
from erstwhile.infrastructure.store import landmarks, log, outbox
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.rows import Entry
from erstwhile.projections.state import loading
from erstwhile.projections.state.lookups import Lookups
from erstwhile.runtime.registry import Registry

CHECKPOINT = "webhooks"
"""The store's note of the position up to which events have been queued."""


class _Event(NamedTuple):
    position: int
    type: str
    tenant: str
    id: str
    workspace: str
    event: str
    extra: str | None


class _Subscriber(NamedTuple):
    hook: Webhook
    scope: Scope
    since: int


class FanOut:
    """The worker's job."""

    def __init__(self, store: Store, registry: Registry, lookups: Lookups) -> None:
        self._store, self._registry, self._lookups = store, registry, lookups

    def step(self, upto: int) -> bool:
        """Queue one batch of events, and say whether there was any."""
        store, codec = self._store, self._registry[Webhook]
        since = dict(self._lookups.all_holders(codec, "watches"))
        checkpoint = store.setting(CHECKPOINT) if since else None
        after = max(int(checkpoint or 0), min(since.values(), default=upto))
        if after >= upto:
            return False
        read = landmarks.at(store, upto)
        subscribers = defaultdict(list)
        for record, (head, hook) in loading.current(store, codec, list(since)).items():
            scope = Scope(record.tenant, head.workspace)
            subscribers[hook.type].append(_Subscriber(hook, scope, since[record]))
        events, reached = log.batch(store, _Event, [*subscribers, ERASURE], after, upto)
        entries = [
            _entry(subscriber, event)
            for event in events
            for subscriber in subscribers[event.type] + subscribers[_about(event)]
            if self._is_for(subscriber, event)
        ]
        with store.locked(outbox.LOCK):
            if store.setting(CHECKPOINT) == checkpoint and landmarks.stands(store, read):
                outbox.save(store, entries)
                store.set_setting(CHECKPOINT, str(reached))
        return True

    def _is_for(self, subscriber: _Subscriber, event: _Event) -> bool:
        hook, is_erasure = subscriber.hook, event.type == ERASURE
        # A tenant's own webhooks are erased with it, so the operator's hear of every erasure.
        hears_all = hook.shared or (hook.type == ERASURE and not subscriber.scope.tenant)
        return (
            event.position > subscriber.since
            and (hears_all or subscriber.scope.reaches(event.tenant, event.workspace))
            and (is_erasure or not hook.events or self._is_among(event, hook.events))
            and event.event != TOMBSTONE
            and not is_imported(event.extra)
        )

    def _is_among(self, event: _Event, names: Sequence[str]) -> bool:
        """Whether an event may be one of `names`. For one of newer code, the sender decides."""
        name, _, _ = event.event.partition("@")
        codec = self._registry.by_name.get(event.type)
        for known in codec.lifecycle.events if codec else ():
            if name in (known.__stored_name__, *known.__aliases__):
                return is_called(known, names)
        return True


def _about(event: _Event) -> str:
    """The type whose subscribers also hear of an erasure."""
    about = type_erased(event.id) if event.type == ERASURE else ""
    return "" if about == ERASURE else about


def _entry(subscriber: _Subscriber, event: _Event) -> Entry:
    return Entry(
        position=event.position,
        handler=f"webhook {subscriber.hook.id}",
        rank=0,
        lane=outbox.lane(subscriber.hook.id, event.tenant, event.id),
        type=event.type,
        tenant=subscriber.scope.tenant,
        workspace=subscriber.scope.workspace,
    )
