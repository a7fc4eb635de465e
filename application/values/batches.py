"""Work on every value of a field, in resumable batches: changing its type, and destroying it.

A conversion fills a hidden slot while writes go to both, and then one event puts that slot in
force. So reads and filters are right at every position, and a failure leaves the field as it was.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from erstwhile.core import Core, Key, OpenTransaction
from erstwhile.domain.model.actors import SYSTEM
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.scope import EVERYTHING, Scope
from erstwhile.domain.values.catalogue import Catalogue, ConversionEnded, SlotSwept, catalogue_key
from erstwhile.domain.values.field import Rules, reasons
from erstwhile.domain.values.values import Values
from erstwhile.projections.queries.custom_fields import ValueIndex
from erstwhile.values.definitions import Definitions
from erstwhile.values.writing import UNSET, ValueWriter

BATCH = 500


class Misfit(NamedTuple):
    """A value that a new type would refuse."""

    id: str
    tenant: str | None
    value: object
    reasons: list[str]


class Batches:
    """What is left to do is in the catalogue, so any process can finish it, and several may try."""

    def __init__(
        self, core: Core, definitions: Definitions, writer: ValueWriter, index: ValueIndex
    ) -> None:
        self._index = index
        self._core, self._definitions, self._writer = core, definitions, writer
        self._running: dict[Key, Iterator[list[Misfit]]] = {}
        core.add_job("fields", self._step, pause=1)

    def _step(self, upto: int) -> bool:
        with self._core.ambient.using(scope=EVERYTHING, actor=SYSTEM):
            for catalogue in self._core.lookup(Catalogue, "unfinished", "yes"):
                key = Key(*catalogue_key(catalogue.type, catalogue.scope))
                # Taken out while it runs, so that a failure starts it afresh.
                steps = self._running.pop(key, None) or self.finishing(key)
                if next(steps, None) is not None:
                    self._running[key] = steps
                return True
        return False

    def _catalogue(self, key: Key) -> Catalogue:
        return self._core.get_many(Catalogue, [key])[key]

    def _pages(self, slot: str) -> Iterator[list[Key]]:
        after = None
        while rows := self._index.holders(slot, after, BATCH):
            yield list(
                dict.fromkeys(Key(Values.__stored_name__, row.tenant, row.id) for row in rows)
            )
            after = rows[-1]

    def _convert(self, old: Rules, new: Rules, keys: list[Key], write: bool) -> list[Misfit]:
        misfits = []
        for key, held in self._core.get_many(Values, keys).items():
            if old.slot in held.slots and new.slot not in held.slots:
                scope, atoms = Scope(key[1], held.workspace or ""), held.slots[old.slot]
                try:
                    after = {new.slot: new.converted(atoms, old, self._writer.site(scope))}
                except ValueError as error:
                    id = key[2].partition("/")[2]
                    misfits.append(Misfit(id, held.tenant, old.read(atoms), reasons(error)))
                    continue
                if write:
                    self._writer.fire(key, scope, held.slots, after, [new.slot])
        return misfits

    def preview(self, old: Rules, new: Rules) -> list[Misfit]:
        """Every value that would not convert."""
        pages = (self._convert(old, new, keys, write=False) for keys in self._pages(old.slot))
        return list({misfit[:2]: misfit for page in pages for misfit in page}.values())

    def finishing(self, key: Key) -> Iterator[list[Misfit]]:
        """Do a catalogue's unfinished work, a commit at a time, yielding what would not convert."""
        for old in self._definitions.live(self._catalogue(key)):
            if (new := old.next) is None:
                continue

            def current(catalogue: Catalogue, new: Rules = new) -> bool:
                return catalogue.converting.get(new.id) == new.definition

            misfits: list[Misfit] = []
            for keys in self._pages(old.slot):
                misfits = self._if(key, current, partial(self._convert, old, new, keys, True))
                if misfits:
                    break
                yield []
            self._end(key, current, ConversionEnded(field=new.definition, converted=not misfits))
            yield misfits
        for slot, manner in self._catalogue(key).sweeping.items():

            def unswept(catalogue: Catalogue, slot: str = slot) -> bool:
                return slot in catalogue.sweeping

            for keys in self._pages(slot):
                yield self._if(key, unswept, partial(self._sweep, slot, manner == "hidden", keys))
            yield self._end(key, unswept, SlotSwept(slot=slot))

    def _sweep(self, slot: str, hidden: bool, keys: list[Key]) -> list[Misfit]:
        for key, held in self._core.get_many(Values, keys).items():
            scope = Scope(key[1], held.workspace or "")
            self._writer.fire(key, scope, held.slots, {slot: UNSET}, [slot] * hidden)
        return []

    def _end(self, key: Key, still: Callable[[Catalogue], bool], event: Event) -> list[Misfit]:
        def fire() -> list[Misfit]:
            with self._core.ambient.using(scope=self._catalogue(key).scope):
                self._core.fire(Catalogue, key[2], event)
            return []

        return self._if(key, still, fire)

    def _if(
        self, key: Key, still: Callable[[Catalogue], bool], work: Callable[[], list[Misfit]]
    ) -> list[Misfit]:
        """One commit, which happens only while the catalogue still asks for it."""

        def inside(_: OpenTransaction) -> list[Misfit]:
            return work() if still(self._catalogue(key)) else []

        return self._core.atomically(inside)
