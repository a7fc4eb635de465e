"""Deliveries that need an operator: those that kept failing, and those that no worker takes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from erstwhile.domain.errors import InvalidInput, NotFound
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.identity import Id, checked, id_text
from erstwhile.domain.model.timers import MARK, next_turn, time_of
from erstwhile.domain.model.times import to_micros
from erstwhile.infrastructure.store import log, outbox
from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.log import EventLink
from erstwhile.infrastructure.store.rows import AT_ONCE, DEAD, DISCARDED, RESTING, WAITING, Entry
from erstwhile.runtime.call_context import CallContext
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


class _Filter(NamedTuple):
    untaken: bool = False
    handler: str | None = None
    type: str | None = None
    record_id: str | None = None
    error: str | None = None
    since: datetime | None = None
    until: datetime | None = None

    def require_valid(self) -> None:
        """An empty text would match everything."""
        for name in ("handler", "type", "record_id", "error"):
            if (text := getattr(self, name)) is not None:
                checked(name, text)
        if self.since and self.until and to_micros(self.since) > to_micros(self.until):
            raise InvalidInput("since is later than until")

    def matches(self, letter: DeadLetter, event: EventLink) -> bool:
        words = letter.handler.replace(" @", " ").split()
        return (
            self.handler in (None, letter.handler, " ".join(words[:2]), *words[:2])
            and self.type in (None, letter.type, letter.type.removeprefix("erstwhile."))
            and self.record_id in (None, letter.record_id)
            and (self.error or "").casefold() in letter.error.casefold()
            and (self.since is None or event.recorded_at >= to_micros(self.since, "since"))
            and (self.until is None or event.recorded_at <= to_micros(self.until, "until"))
        )


Type = str | type[Aggregate]
_Page = dict[DeadLetter, Entry]


class Outbox:
    """In a scope, only that scope's dead letters are seen. Outside one, all are.

    In a filter, `handler` is a kind such as "webhook", an effect's or a timer's name, or a
    webhook's id. `error` is any part of the last error. `since` and `until` bound when the event
    was recorded. With `untaken`, it is about deliveries that wait for other code.
    """

    def __init__(self, store: Database, registry: Registry, call_context: CallContext) -> None:
        self._registry = registry
        self._store, self._call_context = store, call_context

    def dead_letters(
        self,
        *,
        untaken: bool = False,
        handler: str | None = None,
        type: Type | None = None,
        record_id: Id | None = None,
        error: str | None = None,
        since: datetime | None = None,
        until: datetime | None = None,
    ) -> list[DeadLetter]:
        """The dead letters that match, oldest first."""
        wanted = _Filter(
            untaken, handler, self._name(type), id_text(record_id), error, since, until
        )
        return [letter for page in self._pages(wanted) for letter in page]

    def retry(self, id: str) -> None:
        """Give a dead letter a new round of attempts."""
        with self._store.locked(outbox.LOCK):
            self._retry([self._one(id)])

    def discard(self, id: str) -> None:
        """Give up on a dead letter, or on an untaken delivery."""
        with self._store.locked(outbox.LOCK):
            self._discard([self._one(id)])

    def retry_all(
        self,
        *,
        untaken: bool = False,
        handler: str | None = None,
        type: Type | None = None,
        record_id: Id | None = None,
        error: str | None = None,
        since: datetime | None = None,
        until: datetime | None = None,
    ) -> list[str]:
        """Retry every dead letter that matches, and return their ids."""
        wanted = _Filter(
            untaken, handler, self._name(type), id_text(record_id), error, since, until
        )
        return self._each_page(wanted, self._retry)

    def discard_all(
        self,
        *,
        untaken: bool = False,
        handler: str | None = None,
        type: Type | None = None,
        record_id: Id | None = None,
        error: str | None = None,
        since: datetime | None = None,
        until: datetime | None = None,
    ) -> list[str]:
        """Discard every dead letter that matches, and return their ids."""
        wanted = _Filter(
            untaken, handler, self._name(type), id_text(record_id), error, since, until
        )
        return self._each_page(wanted, self._discard)

    def _name(self, given: Type | None) -> str | None:
        return self._registry[given].name if isinstance(given, type) else given

    def _retry(self, entries: list[Entry]) -> None:
        anew = {"status": WAITING, "due": AT_ONCE, "attempts": 0, "error": "", "passed_over_by": ""}
        outbox.save(self._store, [entry._replace(**anew) for entry in entries])  # type: ignore[arg-type]

    def _discard(self, entries: list[Entry]) -> None:
        # A timer's row is kept, or the timer would be found due again.
        timers = [entry for entry in entries if entry.handler.startswith("timer ")]
        outbox.save(self._store, list(map(self._given_up, timers)))
        outbox.remove(self._store, list(set(entries) - set(timers)))

    def _given_up(self, timer: Entry) -> Entry:
        """A recurring timer loses only that turn."""
        _, name, due = timer.handler.split()
        codec = self._registry.by_name.get(timer.type)
        for timed in codec.lifecycle.timed if codec and timer.status == DEAD else ():
            if timed.every and MARK + timed.name == name:
                turn = next_turn(time_of(due), timed.every, after=self._call_context.now())
                return timer._replace(status=RESTING, due=turn, attempts=0, error="")
        return timer._replace(status=DISCARDED)

    def _each_page(self, wanted: _Filter, action: Callable[[list[Entry]], None]) -> list[str]:
        """A commit for each page, so that workers are not held up."""
        ids: list[str] = []
        pages = self._pages(wanted)
        while True:
            with self._store.locked(outbox.LOCK):
                if (page := next(pages, None)) is None:
                    return ids
                action(list(page.values()))
            ids += [letter.id for letter in page]

    def _one(self, id: str) -> Entry:
        digits, _, _ = str(id).removeprefix("msg_").partition("_")
        position = int(digits) if digits.isdecimal() and len(digits) <= 18 else 0
        for untaken in (False, True):
            for page in self._pages(_Filter(untaken), position):
                for letter, entry in page.items():
                    if letter.id == id:
                        return entry
        raise NotFound(f"there is no dead letter {id!r}")

    def _pages(self, wanted: _Filter, position: int | None = None) -> Iterator[_Page]:
        wanted.require_valid()
        types = list(self._registry.by_name) if wanted.untaken else None
        scope = self._call_context.scope()
        for entries in outbox.stuck(self._store, types, position):
            links = log.links(self._store, (entry.position for entry in entries))
            events = {event.position: event for event in links}
            page = {}
            for entry in entries:
                event = events[entry.position]
                is_ours = scope.reaches(entry.tenant, entry.workspace) and scope.sees(
                    event.workspace
                )
                letter = _letter(entry, event)
                if (is_ours or not scope.tenant) and wanted.matches(letter, event):
                    page[letter] = entry
            yield page


def _letter(entry: Entry, event: EventLink) -> DeadLetter:
    return DeadLetter(
        id=delivery_id(entry, event),
        handler=entry.handler,
        position=entry.position,
        type=entry.type,
        record_id=event.id,
        tenant=entry.tenant or None,
        attempts=entry.attempts,
        error=entry.error or outbox.UNKNOWN_TYPE,
    )
