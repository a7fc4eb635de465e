"""Adopts a table's rows. With a column of times, they are the versions of their records."""

from dataclasses import dataclass
from typing import Any

from erstwhile.infrastructure.files.sorted_log import LogRow
from erstwhile.operations.importing.logs import LogImport
from erstwhile.runtime.unit_of_work import UnitOfWork
from erstwhile.writing.adopter import Adopter, Adoption


@dataclass(kw_only=True)
class TableAdoption(LogImport):
    """It checks, resumes and reports as the import of a status history does."""

    adopter: Adopter

    def _add(self, rows: list[LogRow], unit: UnitOfWork) -> int:
        with self._importing(unit):
            return self.adopter.stage(self.cls, list(map(self._adoption, rows)), unit)

    def _fire(self, unit: UnitOfWork, row: LogRow) -> None:
        self._add([row], unit)

    def _new_rows(self, unit: UnitOfWork, rows: list[LogRow]) -> list[LogRow]:
        new = super()._new_rows(unit, rows)  # It also loads the records, all at once.
        return new if self.time_column else rows

    def _adoption(self, row: LogRow) -> Adoption:
        options: dict[str, Any] = self._options(row) if self.time_column else {"actor": row.actor}
        given = {"id": row.id, **dict(self.mapper.event(row)), **options}
        return self.adopter.checked(self.cls, given)
