"""Makes the import jobs of one engine."""

from collections.abc import Mapping
from dataclasses import dataclass

from erstwhile.core import Core
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.infrastructure.files import TableFile
from erstwhile.infrastructure.files.formats import Formats
from erstwhile.infrastructure.files.sorted_log import SortedLog
from erstwhile.infrastructure.store.database import Database
from erstwhile.operations.importing.events import EventMapper
from erstwhile.operations.importing.logs import LogImport
from erstwhile.operations.importing.values import ValueImport
from erstwhile.runtime.doors import closed
from erstwhile.values.services import ValueServices
from erstwhile.writing.transactions import Transactions
from erstwhile.writing.writer import Writer


@dataclass
class Imports:
    """What the command line's imports use of an engine."""

    _db: Database
    _core: Core
    _transactions: Transactions
    _writer: Writer
    _values: ValueServices

    def of_log(
        self,
        cls: type[Aggregate],
        rows: SortedLog,
        mapper: EventMapper,
        *,
        time_column: str,
        timers: bool,
        as_system: bool,
    ) -> LogImport:
        """The import of a status history."""
        if cls in self._core.types.doors:
            raise closed(cls)
        return LogImport(
            db=self._db,
            core=self._core,
            transactions=self._transactions,
            writer=self._writer,
            cls=cls,
            rows=rows,
            mapper=mapper,
            time_column=time_column,
            timers=timers,
            as_system=as_system,
        )

    def of_values(
        self,
        cls: type[Aggregate],
        table: TableFile,
        *,
        id_column: str | None,
        field_types: Mapping[str, str],
        formats: Formats,
    ) -> ValueImport:
        """The import of a table's columns into custom fields."""
        return ValueImport(
            core=self._core,
            transactions=self._transactions,
            custom=self._values,
            cls=cls,
            table=table,
            id_column=id_column,
            field_types=field_types,
            formats=formats,
        )
