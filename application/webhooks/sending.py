"""Sends one event to one subscriber, and acts on the answer."""

import time
from contextlib import suppress
from datetime import timedelta
from functools import partial
from threading import Lock

from pydantic_core import to_json

from erstwhile.core import Core, Delivery, NotYet, OpenTransaction
from erstwhile.domain.erasure.erasures import ERASURE
from erstwhile.domain.errors import ErstwhileError, TerminalState, described
from erstwhile.domain.model.actors import SYSTEM
from erstwhile.domain.model.event_view import event_view
from erstwhile.domain.model.events import Record, shown_to
from erstwhile.domain.model.retries import Retries
from erstwhile.domain.webhooks import Unsubscribed, Webhook, is_called
from erstwhile.infrastructure import http
from erstwhile.infrastructure.http.addresses import Networks
from erstwhile.infrastructure.store import webhook_rows
from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.rows import AttemptRow

RETRIES = Retries(attempts=16, longest=timedelta(hours=12))
"""The last attempt comes 68 hours after the first."""

_GONE = 410
_WHILE_ON_TRIAL = 1_000_000
_PAUSE_AFTER_TIMEOUT, _LONGEST_PAUSE = 30, 86_400


class Sender:
    """A subscriber that is slow, or asks for a pause, gets nothing at all for that long."""

    def __init__(self, core: Core, db: Database, allowed: Networks) -> None:
        self._core, self._db, self._allowed = core, db, allowed
        # After a timeout, a subscriber gets one thread until it has answered.
        self._on_trial: dict[str, Lock] = {}

    def send(self, id: str, delivery: Delivery, timeout: float) -> None:
        """The outbox's handler."""
        hook, record = self._core.get_or_none(Webhook, id), delivery.record
        if hook is None:
            return  # It has been erased.
        is_wanted = not hook.events or is_called(type(record.event), hook.events)
        if hook.state != "active" or not (is_wanted or record.type == ERASURE):
            return
        now = self._core.ambient.now()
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
            status = self._post(hook, secrets, delivery, timeout)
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
            number, ended_at = delivery.entry.attempts + 1, self._core.ambient.now()
            attempt = AttemptRow(id, ended_at, record.position, number, status, problem)
            delivery.writes.append(partial(webhook_rows.note_attempt, self._db, attempt))

    def _post(self, hook: Webhook, secrets: list[str], delivery: Delivery, timeout: float) -> int:
        from erstwhile.infrastructure.http.posting import post  # Most processes never send one.

        body = _body(shown_to(self._core.ambient.audience(), delivery.record))
        # Real time, whatever the engine's clock says: the receiver checks it against its own.
        headers = http.signed(secrets, delivery.record.delivery_id or "", int(time.time()), body)
        try:
            status, retry_after = post(hook.url, body, headers, self._allowed, timeout)
        except TimeoutError:
            self._on_trial.setdefault(hook.id, Lock())
            self._pause(hook.id, _PAUSE_AFTER_TIMEOUT)
            raise
        self._on_trial.pop(hook.id, None)
        if retry_after and status >= 300:
            self._pause(hook.id, min(retry_after, _LONGEST_PAUSE))
        return status

    def _pause(self, id: str, seconds: float) -> None:
        webhook_rows.pause(self._db, id, until=self._core.ambient.now() + round(seconds * 1e6))

    def _end(self, id: str, reason: str) -> None:
        def work(unit: OpenTransaction) -> None:
            self._core.fire(Webhook, id, Unsubscribed(), actor=SYSTEM, metadata={"reason": reason})
            unit.with_commit(partial(webhook_rows.set_secret, self._db, id, None))

        with suppress(TerminalState), self._core.ambient.using(context=None):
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
