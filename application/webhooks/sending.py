"""From a new event to its subscribers: an outbox entry for each, and then a signed message."""

import hmac
import time
from base64 import b64decode, b64encode
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from datetime import timedelta
from functools import partial
from secrets import token_bytes
from threading import Lock
from typing import NamedTuple

from pydantic_core import to_json

from erstwhile.core import Core, Delivery, NotYet, UnitOfWork
from erstwhile.domain.erasure.erasures import ERASURE, TOMBSTONE, type_erased
from erstwhile.domain.errors import ErstwhileError, TerminalState, described
from erstwhile.domain.model.events import Record, event_view, shown_to
from erstwhile.domain.model.identity import SYSTEM, Scope
from erstwhile.domain.model.retries import Retries
from erstwhile.domain.webhooks import Unsubscribed, Webhook, is_called
from erstwhile.infrastructure.codec.codec import is_imported
from erstwhile.infrastructure.http.addresses import Networks
from erstwhile.infrastructure.store import log, outbox, webhook_rows
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.rows import AttemptRow, Entry
from erstwhile.projections.state import loading
from erstwhile.projections.state.lookups import Lookups
from erstwhile.runtime.registry import Registry

CHECKPOINT = "webhooks"
"""The store's note of the position up to which events have been queued."""

RETRIES = Retries(attempts=16, longest=timedelta(hours=12))
"""The last attempt comes 68 hours after the first."""
TIMEOUT = 10.0

_GONE = 410
_WHILE_ON_TRIAL = 1_000_000
_SECRET_PREFIX = "whsec_"
_PAUSE_AFTER_TIMEOUT = 30
_LONGEST_PAUSE = 86_400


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
    """The worker's job that queues new events for their subscribers, so writers pay nothing."""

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
        read = log.marker_at(store, upto)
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
            if store.setting(CHECKPOINT) == checkpoint and log.still_has(store, read):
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


class Sender:
    """A subscriber that is slow, or asks for a pause, gets nothing at all for that long."""

    def __init__(self, core: Core, db: Database, allowed: Networks) -> None:
        self._core, self._db, self._allowed = core, db, allowed
        # After a timeout, a subscriber gets one thread until it has answered.
        self._on_trial: dict[str, Lock] = {}

    def send(self, id: str, delivery: Delivery) -> None:
        """The outbox's handler."""
        hook, record = self._core.get_or_none(Webhook, id), delivery.record
        if hook is None:
            return  # It has been erased.
        is_wanted = not hook.events or is_called(type(record.event), hook.events)
        if hook.state != "active" or not (is_wanted or record.type == ERASURE):
            return
        now = self._core.call_context.now()
        secrets, paused_until = webhook_rows.secrets(self._db, id, now)
        if paused_until > now:
            raise NotYet(paused_until)
        trial = self._on_trial.get(id, Lock())
        if not trial.acquire(blocking=False):
            raise NotYet(now + _WHILE_ON_TRIAL)
        status = problem = None
        try:
            if not secrets:
                raise ErstwhileError(f"webhook {id} has no secret in this store: rotate it")
            status = self._post(hook, secrets, delivery)
            if status == _GONE:
                problem = "the subscriber answered 410, which ends the subscription"
                self._end(id, problem)
            elif not 200 <= status < 300:
                raise ErstwhileError(f"the subscriber answered {status}")
        except Exception as error:
            problem = described(error)
            raise
        finally:
            trial.release()
            number, ended_at = delivery.entry.attempts + 1, self._core.call_context.now()
            attempt = AttemptRow(id, ended_at, record.position, number, status, problem)
            delivery.writes.append(partial(webhook_rows.note_attempt, self._db, attempt))

    def _post(self, hook: Webhook, secrets: list[str], delivery: Delivery) -> int:
        from erstwhile.infrastructure.http.posting import post  # Most processes never send one.

        body = _body(shown_to(self._core.call_context.audience(), delivery.record))
        # Real time, whatever the engine's clock says: the receiver checks it against its own.
        headers = _signed(secrets, delivery.record.delivery_id or "", int(time.time()), body)
        try:
            status, retry_after = post(hook.url, body, headers, self._allowed, TIMEOUT)
        except TimeoutError:
            self._on_trial.setdefault(hook.id, Lock())
            self._pause(hook.id, _PAUSE_AFTER_TIMEOUT)
            raise
        self._on_trial.pop(hook.id, None)
        if retry_after and status >= 300:
            self._pause(hook.id, min(retry_after, _LONGEST_PAUSE))
        return status

    def _pause(self, id: str, seconds: float) -> None:
        webhook_rows.pause(self._db, id, until=self._core.call_context.now() + round(seconds * 1e6))

    def _end(self, id: str, reason: str) -> None:
        def work(unit: UnitOfWork) -> None:
            self._core.fire(Webhook, id, Unsubscribed(), actor=SYSTEM, metadata={"reason": reason})
            unit.with_commit(partial(webhook_rows.set_secret, self._db, id, None))

        with suppress(TerminalState), self._core.call_context.using(context=None):
            self._core.atomically(work)


def _body(record: Record) -> bytes:
    about = {"type": record.type, "id": record.id, "tenant": record.tenant}
    return to_json(
        {
            "type": f"{record.type}.{record.name}",
            "timestamp": record.at.isoformat(),
            "data": about | event_view(record),
        }
    )


def new_secret() -> str:
    """A secret in the form of the Standard Webhooks scheme."""
    return _SECRET_PREFIX + b64encode(token_bytes(32)).decode()


def _signed(secrets: Sequence[str], id: str, seconds: int, body: bytes) -> dict[str, str]:
    """The headers for a message, with a signature for each secret."""
    keys = (b64decode(secret.removeprefix(_SECRET_PREFIX)) for secret in secrets)
    signatures = (hmac.digest(key, f"{id}.{seconds}.".encode() + body, "sha256") for key in keys)
    return {
        "content-type": "application/json",
        "webhook-id": id,
        "webhook-timestamp": str(seconds),
        "webhook-signature": " ".join(f"v1,{b64encode(each).decode()}" for each in signatures),
    }
