"""Makes the import jobs of one engine."""

from collections.abc import Mapping
from dataclasses import dataclass

from erstwhile.core import Core
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.infrastructure.files import Table
from erstwhile.infrastructure.files.formats import Formats
from erstwhile.infrastructure.files.spool import Spool
from erstwhile.infrastructure.store.database import Database
from erstwhile.operations.importing.events import Source
from erstwhile.operations.importing.logs import LogImport
from erstwhile.operations.importing.values import ValueImport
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
        spool: Spool,
        source: Source,
        *,
        time_column: str,
        timers: bool,
        as_system: bool,
    ) -> LogImport:
        """The import of a status history."""
        return LogImport(
            self._db,
            self._core,
            self._transactions,
            self._writer,
            cls,
            spool,
            source,
            time_column,
            timers,
            as_system,
        )

    def of_values(
        self,
        cls: type[Aggregate],
        table: Table,
        id: str | None,
        wanted: Mapping[str, str],
        formats: Formats,
    ) -> ValueImport:
        """The import of a table's columns into custom fields."""
        return ValueImport(
            self._core, self._transactions, self._values, cls, table, id, wanted, formats
        )
