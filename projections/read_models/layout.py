"""A projection's table: its columns and its rows."""

import re
from typing import Any, Generic, NamedTuple

from pydantic import BaseModel

from erstwhile.domain.errors import DefinitionError, InvalidInput, unknown, why
from erstwhile.domain.model.exact import shown
from erstwhile.domain.model.sortable import sortable
from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.rows import Row
from erstwhile.infrastructure.store.schema import public_table
from erstwhile.infrastructure.store.table import Index, Table, quoted
from erstwhile.projections.queries.columns import Column
from erstwhile.projections.queries.conditions import Parameters
from erstwhile.projections.queries.row_fields import RowField
from erstwhile.projections.queries.terms import Term
from erstwhile.projections.read_models.projection import Projection, R

_OURS = {"_tenant": "text", "_key": "text", "_workspace": "text?"}


class StoredRow(NamedTuple, Generic[R]):
    """A projection's row, with its key and who may see it."""

    tenant: str
    key: str
    workspace: str | None  # None for a row that only the whole tenant sees
    row: R


class Layout(Generic[R]):
    """Where the database has no exact numbers, each decimal gets a second column to sort by."""

    def __init__(self, projection: Projection[R], *, exact_numbers: bool) -> None:
        _check(projection)
        self._model = projection.row
        indexes = [(i,) if isinstance(i, str) else tuple(i) for i in projection.indexes]
        indexed = {name for index in indexes for name in index}
        self._columns = {
            name: Column(name, field.annotation, indexed=name in indexed)
            for name, field in projection.row.model_fields.items()
        }
        if missing := indexed - set(self._columns):
            raise DefinitionError(f"projection {projection.name} has no field {min(missing)!r}")
        kinds = {name: f"{column.kind}?" for name, column in self._columns.items()}
        self._sorted = [n for n, kind in kinds.items() if kind == "decimal?" and not exact_numbers]
        self._times = [name for name, kind in kinds.items() if kind == "time?"]
        tenant = ["_tenant"] if any(cls.__scoped__ for cls in projection.types) else []
        self.table = Table(
            public_table(projection.name),
            _OURS | kinds | {self._compared(name): "text?" for name in self._sorted},
            ("_tenant", "_key"),
            tuple(Index(quoted(*tenant, *map(self._compared, index))) for index in indexes),
        )

    def _compared(self, name: str) -> str:
        return f"_sort_{name}" if name in self._sorted else name

    def has_local_time(self, row: R) -> bool:
        """Whether any of a row's times is not in UTC."""
        return any((time := getattr(row, name)) and time.utcoffset() for name in self._times)

    def write(self, given: StoredRow[R]) -> Row:
        """A row as it is stored, which must read back equal."""
        tenant, key, workspace, row = given
        values = [column.write(getattr(row, name)) for name, column in self._columns.items()]
        stored = (tenant, key, workspace, *values)
        copy = self.read(stored).row
        for name in self._columns:
            if getattr(copy, name) != getattr(row, name):
                raise InvalidInput(
                    f"{name} is {shown(getattr(row, name))} and would read back as "
                    f"{shown(getattr(copy, name))}"
                )
        numbers = (getattr(row, name) for name in self._sorted)
        return (*stored, *(None if number is None else sortable(number) for number in numbers))

    def read(self, stored: Row) -> StoredRow[R]:
        """A stored row."""
        tenant, key, workspace, *columns = stored
        try:
            pairs = zip(self._columns.items(), columns, strict=False)
            values = {name: column.read(value) for (name, column), value in pairs}
            row = self._model.model_validate(values, by_alias=False, by_name=True)
        except (ValueError, TypeError, ArithmeticError) as error:
            problem = why(error) if isinstance(error, ValueError) else repr(error)
            raise InvalidInput(f"row {key!r} does not fit its class: {problem}") from None
        return StoredRow(tenant, key, workspace, row)

    def term(self, db: Database, params: Parameters, name: str) -> Term:
        """What a name in a query stands for."""
        if name not in self._columns:
            raise unknown("field", name, self._columns)
        return RowField(db, params, self._columns[name], self._compared(name))


def _check(projection: Projection[Any]) -> None:
    what = f"projection {type(projection).__name__}"
    name, row = getattr(projection, "name", None), getattr(projection, "row", None)
    if not isinstance(name, str) or not re.fullmatch("[a-z][a-z0-9_]{0,47}", name):
        raise DefinitionError(f"{what} needs a name of at most 48 lower-case letters, digits and _")
    if not (isinstance(row, type) and issubclass(row, BaseModel)):
        raise DefinitionError(f"{what} needs a pydantic model as its row")
    if len({bool(cls.__scoped__) for cls in projection.types}) > 1:
        raise DefinitionError(f"{what} mixes scoped types with shared ones, which have no tenant")
