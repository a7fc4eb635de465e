"""Finishes `change_type` and `delete` in resumable batches, for the caller or in the worker.

A conversion fills a hidden slot while writes go to both, and then one event puts that slot in
force. So reads and filters are right at every position, and a failure leaves the field as it was.
A slot that is no longer used is then swept: emptied in every record.
"""

import logging
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

from erstwhile.core import Core, Key, UnitOfWork
from erstwhile.domain.errors import (
    TRANSIENT,
    RebuildRequired,
    StoreError,
    TransactionFull,
    described,
)
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.identity import EVERYTHING, SYSTEM, AnyActor
from erstwhile.domain.values.catalogue import Catalogue, ConversionEnded, SlotSwept
from erstwhile.domain.values.field import reasons
from erstwhile.domain.values.types.structured import ReferenceType
from erstwhile.domain.values.values import ValuesRecord, owner_of
from erstwhile.values.definitions import catalogue_key
from erstwhile.values.editing import TypeChange
from erstwhile.values.stored_values import MISSING, StoredValues

logger = logging.getLogger("erstwhile")

T = TypeVar("T")


class Misfit(NamedTuple):
    """A value that a new type would refuse."""

    id: str
    tenant: str | None
    value: object
    reasons: list[str]


Steps = Iterator[list[Misfit]]
"""Work that pauses after each commit, and yields the values that would not convert."""


class UnfinishedWork:
    """What is left to do is in the catalogue, so any process can finish it, and several may try."""

    def __init__(self, core: Core, stored: StoredValues) -> None:
        self._core = core
        self._stored = stored
        self._running: dict[Key, Steps] = {}
        self._turns: deque[Key] = deque()
        self._failures: dict[Key, Exception] = {}

    def preview(self, change: TypeChange) -> list[Misfit]:
        """Every value that would not convert."""
        by_record = {}
        for keys in self._batches(change.old.slot):
            for misfit in self._convert(change, keys, write=False):
                by_record[misfit.tenant, misfit.id] = misfit
        return list(by_record.values())

    def finish(self, key: Key, field_id: str, actor: AnyActor | None) -> list[Misfit]:
        """Do all of one field's work now. Returns the values that would not convert."""
        with self._core.call_context.context(actor, {}):
            return [misfit for misfits in self._steps(key, field_id) for misfit in misfits]

    def step(self, upto: int) -> bool:
        """The worker's job: one commit for the catalogue whose turn it is, if any has work.

        One that fails is passed over, and its error is raised once all the others are done.
        """
        with self._core.call_context.using(scope=EVERYTHING, actor=SYSTEM):
            self._turns = self._turns or deque(self._waiting())
            if not self._turns:
                failures, self._failures = self._failures, {}
                for failure in failures.values():
                    raise failure
                return False
            key = self._turns.popleft()
            # Taken out while it runs, so that a failure starts it afresh.
            steps = self._running.pop(key, None) or self._steps(key)
            try:
                if next(steps, None) is not None:
                    self._running[key] = steps
            except TRANSIENT:
                raise
            except Exception as error:
                error.add_note(f"in the fields of {key.id!r}, tenant {key.tenant!r}")
                self._failures[key] = error
            return True

    def _waiting(self) -> list[Key]:
        unfinished = filter(self._has_work, self._core.lookup(Catalogue, "unfinished", "yes"))
        keys = [catalogue_key(catalogue.type, catalogue.scope) for catalogue in unfinished]
        self._running = {key: self._running[key] for key in keys if key in self._running}
        return [key for key in keys if key not in self._failures]

    def _has_work(self, catalogue: Catalogue) -> bool:
        return bool(catalogue.sweeping or self._conversions(catalogue))

    def _conversions(self, catalogue: Catalogue) -> list[TypeChange]:
        live = self._stored.definitions.live(catalogue)
        changes = (TypeChange(old=rules, new=rules.next) for rules in live if rules.next)
        return list(filter(self._knows, changes))

    def _knows(self, change: TypeChange) -> bool:
        """Whether this code has both field types, and the type that the new one refers to.

        If not, it would take every value for a misfit, so the work is left for code that has.
        """
        if isinstance(change.new.field_type, ReferenceType):
            try:
                self._core.types.named(change.new.field_type.target)
            except ValueError:
                return False
        return change.old.is_known and change.new.is_known

    def _steps(self, key: Key, field_id: str | None = None) -> Steps:
        for change in self._conversions(self._catalogue(key)):
            if field_id in (None, change.old.id):
                yield from self._converting(key, change)
        # Read again, since the end of a conversion leaves a slot to sweep.
        catalogue = self._catalogue(key)
        for slot, manner in catalogue.sweeping.items():
            if field_id in (None, catalogue.former[slot].id):
                yield from self._sweeping(key, slot, hidden=manner == "hidden")

    def _converting(self, key: Key, change: TypeChange) -> Steps:
        definition = change.new.definition

        def wanted(catalogue: Catalogue) -> bool:
            return catalogue.converting.get(definition.id) == definition

        misfits: list[Misfit] = []
        for batch in self._batches(change.old.slot):
            convert = partial(self._convert, change, batch, write=True)
            misfits = self._commit_if(key, wanted, convert) or []
            if misfits:
                break
            yield []
        ended = ConversionEnded(field=definition, converted=not misfits)
        context: dict[str, object] = {}
        for id, tenant, _, (reason, *_) in misfits[:1]:
            context["gave_up"] = {"id": id, "tenant": tenant}
            logger.warning("%r keeps its type: %r does not fit: %s", definition.name, id, reason)
        with self._core.call_context.context(None, context):
            self._commit_if(key, wanted, partial(self._fire, key, ended))
        yield misfits

    def _convert(self, change: TypeChange, keys: list[Key], *, write: bool) -> list[Misfit]:
        """Fill the new type's slot and leave the old one. Returns what would not convert."""
        old, new = change
        misfits = []
        for key, values in self._core.get_many(ValuesRecord, keys).items():
            if old.slot not in values.slots or new.slot in values.slots:
                continue
            atoms = values.slots[old.slot]
            try:
                converted = new.converted(atoms, old, self._stored.place(values.scope))
                if write:
                    self._stored.write_slots(key, values, {new.slot: converted}, [new.slot])
            except (StoreError, RebuildRequired, TransactionFull):
                raise
            except Exception as error:
                if not self._stored.without_deleted([key]):
                    continue
                # Whatever else goes wrong would do so again, and keep the field locked for good.
                why = reasons(error) if isinstance(error, ValueError) else [described(error)]
                misfits.append(Misfit(owner_of(key.id).id, values.tenant, old.read(atoms), why))
        return misfits

    def _sweeping(self, key: Key, slot: str, *, hidden: bool) -> Steps:
        def wanted(catalogue: Catalogue) -> bool:
            return slot in catalogue.sweeping

        def sweep(batch: list[Key]) -> None:
            for holder, values in self._core.get_many(ValuesRecord, batch).items():
                self._stored.write_slots(holder, values, {slot: MISSING}, [slot] if hidden else [])

        for batch in self._batches(slot):
            self._commit_if(key, wanted, partial(sweep, batch))
            yield []
        self._commit_if(key, wanted, partial(self._fire, key, SlotSwept(slot=slot)))
        yield []

    def _batches(self, slot: str) -> Iterator[list[Key]]:
        """The values that have something in a slot, as many at a time as can be loaded."""
        for keys in self._stored.keys_in_slot(slot):
            yield from self._core.portions(ValuesRecord, keys)

    def _commit_if(
        self, key: Key, wanted: Callable[[Catalogue], bool], work: Callable[[], T]
    ) -> T | None:
        """One commit, which happens only while the catalogue still asks for it."""

        def if_wanted(_: UnitOfWork) -> T | None:
            return work() if wanted(self._catalogue(key)) else None

        return self._core.atomically(if_wanted)

    def _fire(self, key: Key, event: Event) -> None:
        with self._core.call_context.using(scope=self._catalogue(key).scope):
            self._core.fire(Catalogue, key.id, event)

    def _catalogue(self, key: Key) -> Catalogue:
        return self._core.get_many(Catalogue, [key])[key]
