"""Deliveries that need an operator: those that kept failing, and those that no worker takes."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from erstwhile.domain.errors import NotFound
from erstwhile.infrastructure.store import log, outbox
from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.rows import AT_ONCE, DISCARDED, WAITING, Entry
from erstwhile.runtime.ambient import Ambient
from erstwhile.runtime.registry import Registry
from erstwhile.worker.deliveries import delivery_id


@dataclass(frozen=True)
class DeadLetter:
    """`id` is the delivery id, and `record_id` names the record whose event it is for."""

    id: str
    handler: str
    position: int
    type: str
    record_id: str
    tenant: str | None
    attempts: int
    error: str


class Outbox:
    """In a scope, only that scope's dead letters are seen. Outside one, all are."""

    def __init__(self, store: Database, registry: Registry, ambient: Ambient) -> None:
        self._registry = registry
        self._store, self._ambient = store, ambient

    def dead_letters(self, *, untaken: bool = False) -> list[DeadLetter]:
        """The dead letters, oldest first, or the `untaken` deliveries that wait for other code."""
        return list(self._letters(None, untaken))

    def retry(self, id: str) -> None:
        """Give a dead letter a new round of attempts."""
        with self._store.locked(outbox.LOCK):
            entry = self._one(id)._replace(
                status=WAITING, due=AT_ONCE, attempts=0, error="", passed_over_by=""
            )
            outbox.save(self._store, [entry])

    def discard(self, id: str) -> None:
        """Give up on a dead letter, or on an untaken delivery."""
        with self._store.locked(outbox.LOCK):
            entry = self._one(id)
            # A timer's row is kept, or the timer would be found due again.
            if entry.handler.startswith("timer "):
                outbox.save(self._store, [entry._replace(status=DISCARDED)])
            else:
                outbox.remove(self._store, [entry])

    def _all_or_none(self, action: Callable[[str], None], ids: Iterable[str]) -> None:
        """Retry or discard several in one commit, as the command line does."""
        with self._store.locked(outbox.LOCK):
            for id in ids:
                action(id)

    def _one(self, id: str) -> Entry:
        digits, _, _ = str(id).removeprefix("msg_").partition("_")
        position = int(digits) if digits.isdecimal() and len(digits) <= 18 else 0
        for letter, entry in (
            self._letters(position, untaken=False) | self._letters(position, untaken=True)
        ).items():
            if letter.id == id:
                return entry
        raise NotFound(f"there is no dead letter {id!r}")

    def _letters(self, position: int | None, untaken: bool) -> dict[DeadLetter, Entry]:
        if untaken:
            entries = outbox.untaken(self._store, list(self._registry.by_name), position)
        else:
            entries = outbox.dead(self._store, position)
        scope = self._ambient.scope()
        events = log.at_positions(self._store, [entry.position for entry in entries])
        found = {}
        for entry in entries:
            event = events[entry.position]
            is_ours = scope.reaches(entry.tenant, entry.workspace) and scope.sees(event.workspace)
            if is_ours or not scope.tenant:
                letter = DeadLetter(
                    id=delivery_id(entry, event),
                    handler=entry.handler,
                    position=entry.position,
                    type=entry.type,
                    record_id=event.id,
                    tenant=entry.tenant or None,
                    attempts=entry.attempts,
                    error=entry.error or outbox.UNKNOWN_TYPE,
                )
                found[letter] = entry
        return found
