"""Webhooks: subscriptions, their secrets and their attempts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import partial
from ipaddress import ip_network
from typing import NamedTuple
from uuid import uuid4

from erstwhile.core import Core, UnitOfWork
from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.identity import AnyActor, count
from erstwhile.domain.model.times import duration, from_micros
from erstwhile.domain.webhooks import Rotated, Subscribed, Unsubscribed, Webhook
from erstwhile.infrastructure.http.addresses import checked_url
from erstwhile.infrastructure.store import webhook_rows
from erstwhile.infrastructure.store.database import Database
from erstwhile.webhooks.sending import Sender, new_secret

_FOR_EVER = 2**61
Items = list  # The class below has a method of that name.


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

    def __init__(self, core: Core, db: Database, networks: Sequence[str]) -> None:
        self._core, self._db = core, db
        try:
            self._allowed = [ip_network(network) for network in networks]
        except ValueError as error:
            raise InvalidInput(f"webhook_networks: {error}") from None
        core.add_handler("webhook", Sender(core, db, self._allowed).send)

    def subscribe(
        self,
        url: str,
        cls: type[Aggregate],
        *,
        events: Sequence[type[Event]] = (),
        actor: AnyActor | None = None,
    ) -> Signing:
        """Send a type's events, or only some, to `url` from now on."""
        codec = self._core.types[cls]
        self._core.call_context.over(cls)
        checked_url(url, self._allowed)
        for event in events:
            if event not in cls.lifecycle.events:
                raise InvalidInput(f"{codec.name} has no event {event!r}")
        # A worker with older code knows an event only by a former name.
        names = tuple(name for each in events for name in (each.__stored_name__, *each.__aliases__))
        signing = Signing(uuid4().hex, new_secret())
        self._fire(
            signing.id,
            Subscribed(url=url, type=codec.name, events=names, shared=not codec.scoped),
            actor,
            partial(webhook_rows.set_secret, self._db, signing.id, signing.secret),
        )
        return signing

    def unsubscribe(self, id: str, *, actor: AnyActor | None = None) -> None:
        """Send no more, not even what is waiting."""
        self._fire(id, Unsubscribed(), actor, partial(webhook_rows.set_secret, self._db, id, None))

    def rotate(self, id: str, *, overlap: timedelta = timedelta(days=1)) -> Signing:
        """Give a webhook a new secret. For the `overlap`, messages are signed with the old too."""
        micros = min(duration("overlap", overlap), _FOR_EVER)
        signing = Signing(id, new_secret())
        now = self._core.call_context.now()
        rotate = partial(webhook_rows.rotate, self._db, id, signing.secret, now, micros)
        self._fire(id, Rotated(), None, rotate)
        return signing

    def list(self) -> Items[Webhook]:
        """The active subscriptions, each with `.id`, `.url`, `.type` and `.events`."""
        return self._core.find(Webhook, state="active")

    def attempts(self, id: str, *, limit: int = 100) -> Items[Attempt]:
        """A webhook's attempts of the last thirty days, newest first."""
        self._core.get(Webhook, id)
        rows = webhook_rows.attempts(self._db, id, count("limit", limit))
        return [
            Attempt(from_micros(row.at), row.position, row.attempt, row.status, row.error)
            for row in rows
        ]

    def _fire(
        self, id: str, event: Event, actor: AnyActor | None, keep_secret: Callable[[], None]
    ) -> None:
        def work(unit: UnitOfWork) -> None:
            self._core.fire(Webhook, id, event, actor=actor)
            unit.with_commit(keep_secret)

        self._core.atomically(work)
