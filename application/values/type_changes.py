"""Converts a field's stored values to another type, or only tries to."""

from typing import NamedTuple

from erstwhile.core import Core, Key
from erstwhile.domain.errors import RebuildRequired, StoreError, TransactionFull, described
from erstwhile.domain.values.field import Rules, reasons
from erstwhile.domain.values.values import Values, owner_of
from erstwhile.projections.queries.value_index import ValueIndex
from erstwhile.values.keys import keys_holding, without_deleted
from erstwhile.values.writing import ValueWriter


class TypeChange(NamedTuple):
    """A field as it is, and as it is to be."""

    old: Rules
    new: Rules


class Misfit(NamedTuple):
    """A value that a new type would refuse."""

    id: str
    tenant: str | None
    value: object
    reasons: list[str]


class Converter:
    """A converted value goes to the new type's slot, and the old one stays where it is."""

    def __init__(self, core: Core, writer: ValueWriter, index: ValueIndex) -> None:
        self._core = core
        self._writer = writer
        self._index = index

    def preview(self, change: TypeChange) -> list[Misfit]:
        """Every value that would not convert."""
        by_record = {}
        for keys in keys_holding(self._core, self._index, change.old.slot):
            for misfit in self._convert(change, keys, write=False):
                by_record[misfit.tenant, misfit.id] = misfit
        return list(by_record.values())

    def convert(self, change: TypeChange, keys: list[Key]) -> list[Misfit]:
        """In a transaction, convert these values. Returns those that would not convert."""
        return self._convert(change, keys, write=True)

    def _convert(self, change: TypeChange, keys: list[Key], *, write: bool) -> list[Misfit]:
        old, new = change
        misfits = []
        for key, values in self._core.get_many(Values, keys).items():
            if old.slot not in values.slots or new.slot in values.slots:
                continue
            atoms = values.slots[old.slot]
            try:
                converted = new.converted(atoms, old, self._writer.place(values.scope))
                if write:
                    self._writer.write_slot(key, values, new.slot, converted, hidden=True)
            except (StoreError, RebuildRequired, TransactionFull):
                raise
            except Exception as error:
                if not without_deleted(self._core, [key]):
                    continue
                # Whatever else goes wrong would do so again, and keep the field locked for good.
                why = reasons(error) if isinstance(error, ValueError) else [described(error)]
                misfits.append(Misfit(owner_of(key.id).id, values.tenant, old.read(atoms), why))
        return misfits
