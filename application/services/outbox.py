"""Dead letters: deliveries that kept failing."""

from dataclasses import dataclass

from erstwhile.core.deliveries import delivery_id
from erstwhile.core.parts import Parts
from erstwhile.domain.errors import NotFound
from erstwhile.infrastructure import log, outbox
from erstwhile.infrastructure.outbox import Entry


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

    def __init__(self, parts: Parts) -> None:
        self._store, self._ambient = parts.store, parts.ambient

    def dead_letters(self) -> list[DeadLetter]:
        """The dead letters, oldest first."""
        return list(self._dead(None))

    def retry(self, id: str) -> None:
        """Give a dead letter a new round of attempts."""
        with self._store.locked(outbox.LOCK):
            outbox.save(self._store, [Entry(*self._one(id)[:7])])

    def discard(self, id: str) -> None:
        """Give up on a dead letter."""
        with self._store.locked(outbox.LOCK):
            entry = self._one(id)
            # A timer's row is kept, or the timer would be found due again.
            if entry.handler.startswith("timer "):
                outbox.save(self._store, [entry._replace(status=outbox.DISCARDED)])
            else:
                outbox.remove(self._store, [entry])

    def _one(self, id: str) -> Entry:
        position = str(id).removeprefix("msg_").partition("_")[0][:18]
        for letter, entry in self._dead(int(position) if position.isdecimal() else 0).items():
            if letter.id == id:
                return entry
        raise NotFound(f"there is no dead letter {id!r}")

    def _dead(self, position: int | None) -> dict[DeadLetter, Entry]:
        scope, entries = self._ambient.scope(), outbox.dead(self._store, position)
        events = log.at_positions(self._store, [entry.position for entry in entries])
        return {
            DeadLetter(
                *(delivery_id(e, events[e.position]), e.handler, e.position, e.type),
                *(events[e.position][6], e.tenant or None, e.attempts, e.error),
            ): e
            for e in entries
            if not scope.tenant
            or (scope.reaches(e.tenant, e.workspace) and scope.sees(events[e.position][8]))
        }
