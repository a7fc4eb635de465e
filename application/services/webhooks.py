"""Webhooks: subscriptions, the fan-out from the log to the outbox, and the sending."""

import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from ipaddress import ip_network
from typing import NamedTuple
from uuid import uuid4

from pydantic_core import to_json

from erstwhile.core.deliveries import Delivery
from erstwhile.core.parts import Parts
from erstwhile.core.unit import Unit
from erstwhile.domain.actors import Actor
from erstwhile.domain.aggregate import Aggregate
from erstwhile.domain.errors import ErstwhileError, InvalidInput, described
from erstwhile.domain.events import Event
from erstwhile.domain.scope import Scope
from erstwhile.domain.text import count
from erstwhile.domain.times import from_micros
from erstwhile.domain.webhooks import Subscribed, Unsubscribed, Webhook
from erstwhile.infrastructure import http, log, outbox, webhook_rows
from erstwhile.infrastructure.outbox import Entry
from erstwhile.projections import lookups, states
from erstwhile.services.event_view import event_view

TIMEOUT = 10.0
Items = list  # The class below has a method of that name.
FOLLOWER = "webhooks"


@dataclass(frozen=True)
class Signing:
    """A webhook's id and its secret, which is given out only here."""

    id: str
    secret: str = field(repr=False)


class Attempt(NamedTuple):
    """One try at sending the event at `position`. `status` is None if no answer came."""

    at: datetime
    position: int
    number: int
    status: int | None
    error: str | None


class Webhooks:
    """Subscriptions belong to the current scope, and receive the events that it sees."""

    def __init__(self, parts: Parts, networks: Sequence[str]) -> None:
        self._parts, self._store = parts, parts.store
        try:
            self._allowed = [ip_network(network) for network in networks]
        except ValueError as error:
            raise InvalidInput(f"webhook_networks: {error}") from None
        parts.deliveries.handlers["webhook"] = self._send
        parts.worker.jobs[FOLLOWER] = self._fan_out

    def subscribe(
        self,
        url: str,
        cls: type[Aggregate],
        *,
        events: Sequence[type[Event]] = (),
        actor: Actor | None = None,
    ) -> Signing:
        """Send a type's events, or only some, to `url` from now on."""
        codec = self._parts.registry[cls]
        self._parts.ambient.over(cls)
        http.checked_url(url, self._allowed)
        for event in events:
            if event not in cls.lifecycle.events:
                raise InvalidInput(f"{codec.name} has no event {event!r}")
        names = tuple(event.__stored_name__ for event in events)
        signing = Signing(uuid4().hex, http.new_secret())
        self._fire(
            signing.id,
            Subscribed(url=url, type=codec.name, events=names, shared=not codec.scoped),
            actor,
            signing.secret,
        )
        return signing

    def unsubscribe(self, id: str, *, actor: Actor | None = None) -> None:
        """Send no more, not even what is waiting."""
        self._fire(id, Unsubscribed(), actor, None)

    def rotate(self, id: str) -> Signing:
        """Replace a webhook's secret."""
        signing = Signing(self._parts.reader.get(Webhook, id).id, http.new_secret())
        webhook_rows.set_secret(self._store, id, signing.secret)
        return signing

    def list(self) -> Items[Webhook]:
        """The active subscriptions, each with `.id`, `.url`, `.type` and `.events`."""
        finder = self._parts.finder
        return finder.find(Webhook, finder.selection(Webhook, state="active"))

    def attempts(self, id: str, *, limit: int = 100) -> Items[Attempt]:
        """A webhook's attempts of the last thirty days, newest first."""
        self._parts.reader.get(Webhook, id)
        rows = webhook_rows.attempts(self._store, id, count("limit", limit))
        return [Attempt(from_micros(at), *rest) for at, *rest in rows]

    def _fire(self, id: str, event: Event, actor: Actor | None, secret: str | None) -> None:
        def work(unit: Unit) -> None:
            self._parts.writer.fire(Webhook, id, event, actor)
            unit.beside(partial(webhook_rows.set_secret, self._store, id, secret))

        self._parts.transactions.atomically(work)

    def _fan_out(self, upto: int) -> bool:
        """Turn the next events into one entry for each subscriber. Writers pay nothing for it."""
        store, codec = self._store, self._parts.registry[Webhook]
        since = lookups.since(store, codec.name, "watches")
        checkpoint = store.setting(FOLLOWER) if since else None
        after = max(int(checkpoint or 0), min(since.values(), default=upto))
        if after >= upto:
            return False
        hooks = defaultdict(list)
        for key, (_, hook) in states.current(store, codec, list(since)).items():
            hooks[hook.type].append((hook, Scope(key[1], hook.workspace or ""), since[key]))
        columns = "position, type, tenant, id, workspace, event, extra"
        events, reached = log.batch(store, list(hooks), after, upto, columns)
        entries = [
            Entry(
                position,
                f"webhook {hook.id}",
                0,
                outbox.lane(hook.id, tenant, id),
                type,
                *scope[:2],
            )
            for position, type, tenant, id, workspace, event, extra in events
            for hook, scope, start in hooks[type]
            if position > start
            and (hook.shared or scope.reaches(tenant, workspace))
            and (not hook.events or self._is_among(type, event, hook.events))
            and not log.is_imported(extra)
        ]
        with store.locked(outbox.LOCK):
            if store.setting(FOLLOWER) == checkpoint:
                outbox.save(store, entries)
                store.set_setting(FOLLOWER, str(reached))
        return True

    def _is_among(self, type: str, topic: str, names: Sequence[str]) -> bool:
        """Whether an event is one of `names`, in any version and under any name that it has had."""
        name, codec = topic.partition("@")[0], self._parts.registry.by_name.get(type)
        spellings = [
            {e.__stored_name__, *e.__aliases__} for e in (codec.lifecycle.events if codec else ())
        ]
        return name in names or any(name in each and each.intersection(names) for each in spellings)

    def _send(self, id: str, delivery: Delivery) -> None:
        hook, record = self._parts.reader.get(Webhook, id), delivery.record
        if hook.state != "active":
            return
        about = {"type": record.type, "id": record.id, "tenant": record.tenant}
        body = to_json(
            {
                "type": f"{record.type}.{record.name}",
                "timestamp": record.at.isoformat(),
                "data": about | event_view(record),
            }
        )
        status = problem = None
        try:
            if (secret := webhook_rows.secret(self._store, id)) is None:
                raise ErstwhileError(f"webhook {id} has no secret in this store: rotate it")
            # Real time, whatever the engine's clock says: the receiver checks it against its own.
            headers = http.signed(secret, record.delivery_id or "", int(time.time()), body)
            status = http.post(hook.url, body, headers, self._allowed, TIMEOUT)
            if not 200 <= status < 300:
                raise ErstwhileError(f"the subscriber answered {status}")
        except Exception as error:
            problem = described(error)
            raise
        finally:
            number = delivery.entry.attempts + 1
            attempt = (id, self._parts.ambient.now(), record.position, number, status, problem)
            delivery.notes.append(partial(webhook_rows.note_attempt, self._store, attempt))
