"""Makes the import jobs of one engine."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial

from erstwhile.core import Core
from erstwhile.domain.cases import Case, Endings, FinalStatesNamed
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.identity import Scope
from erstwhile.infrastructure.files.columns import Formats
from erstwhile.infrastructure.files.sorted_log import SortedLog
from erstwhile.infrastructure.files.tables import TableFile
from erstwhile.infrastructure.store.database import Database
from erstwhile.operations.importing.events import AdoptionMapper, EventMapper
from erstwhile.operations.importing.logs import LogImport, TableAdoption
from erstwhile.operations.importing.values import ValueImport
from erstwhile.runtime.registry import built_in_refusal
from erstwhile.values.stored_values import StoredValues
from erstwhile.writing.adopter import Adopter
from erstwhile.writing.transactions import Transactions
from erstwhile.writing.writer import Writer


@dataclass
class Imports:
    """What the command line's imports use of an engine."""

    _db: Database
    _core: Core
    _transactions: Transactions
    _writer: Writer
    _adopter: Adopter
    _values: StoredValues

    def of_log(
        self,
        cls: type[Aggregate],
        rows: SortedLog,
        mapper: EventMapper,
        *,
        time_column: str | None,
        timers: bool,
        as_system: bool,
        made_up_ids: Collection[str],
    ) -> LogImport:
        """The import of a status history, or with an `AdoptionMapper`, of rows as they stand."""
        if cls in self._core.types.service_handlers:
            raise built_in_refusal(cls)
        adopts = isinstance(mapper, AdoptionMapper)
        return (partial(TableAdoption, adopter=self._adopter) if adopts else LogImport)(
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
            made_up_ids=made_up_ids,
        )

    def name_final_states(self, states: Collection[str]) -> None:
        """Say in which states this tenant's cases are over, unless that is already so."""
        core, id = self._core, Case.__stored_name__
        with core.call_context.using(scope=Scope(core.call_context.over(Case).tenant)):
            named = core.get_or_none(Endings, id)
            if named is None or named.states != sorted(states):
                core.fire(Endings, id, FinalStatesNamed(states=sorted(states)))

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
            stored=self._values,
            cls=cls,
            table=table,
            id_column=id_column,
            field_types=field_types,
            formats=formats,
        )
