"""A projection's table: its columns and its rows."""

import re
from collections.abc import Iterable, Mapping, Sequence
from copy import copy as shallow_copy
from datetime import UTC, datetime
from itertools import count
from typing import Any, Generic, NamedTuple

import orjson
from pydantic import BaseModel

from erstwhile.domain.errors import DefinitionError, InvalidInput, unknown, why
from erstwhile.domain.model.fields import sortable
from erstwhile.domain.model.storable import is_plain, shown
from erstwhile.infrastructure.codec.notes import Inexact, Inspector, Note, Notes, restore
from erstwhile.infrastructure.store.database import Database, packed
from erstwhile.infrastructure.store.rows import Row
from erstwhile.infrastructure.store.schema import Index, Table, public_table, quoted
from erstwhile.projections.queries.columns import Column
from erstwhile.projections.queries.row_fields import RowField
from erstwhile.projections.queries.terms import Parameters, Term
from erstwhile.projections.read_models.projection import Projection, R

_OURS = {"_tenant": "text", "_key": "text", "_workspace": "text?"}
_NOTES = "_notes"
_LARGEST_TENANT = 264
_SHORTENED = 50


class StoredRow(NamedTuple, Generic[R]):
    """A projection's row, with its key and who may see it."""

    tenant: str
    key: str
    workspace: str | None  # None for a row that only the whole tenant sees
    row: R


class Layout(Generic[R]):
    """Where the database has no exact numbers, each decimal gets a second column to sort by.

    A row that holds more than scalars also gets a column for notes on what JSON drops.
    """

    def __init__(self, projection: Projection[R], db: Database) -> None:
        _check(projection)
        self._model = model = projection.row
        indexes = [(i,) if isinstance(i, str) else tuple(i) for i in projection.indexes]
        indexed = {name for index in indexes for name in index}
        self._columns = {
            name: Column(name, field.annotation, indexed=name in indexed)
            for name, field in model.model_fields.items()
        }
        if missing := indexed - set(self._columns):
            raise DefinitionError(f"projection {projection.name} has no field {min(missing)!r}")
        self._scalars = {name: each for name, each in self._columns.items() if each.comparable}
        has_more = bool(model.__private_attributes__) or model.model_config.get("extra") == "allow"
        self._has_notes = has_more or self._scalars != self._columns
        self._inspector = Inspector(model, is_state=True)

        decimals = [name for name, column in self._columns.items() if column.kind == "decimal"]
        self._sorted = [] if db.sql.exact_numbers else decimals
        sorting = [f"_sort_{name}" for name in self._sorted]
        self._names = _column_names(db, [*self._columns, *sorting], taken=[*_OURS, _NOTES])
        columns = {self._names[name]: f"{each.kind}?" for name, each in self._columns.items()}
        columns |= {_NOTES: "text?"} if self._has_notes else {}
        columns |= {self._names[name]: "text?" for name in sorting}

        tenant = ["_tenant"] if any(cls.__scoped__ for cls in projection.types) else []
        sizes = {self._compared(name): each.largest for name, each in self._columns.items()}
        sizes["_tenant"] = _LARGEST_TENANT
        wanted = ([*tenant, *map(self._compared, index)] for index in indexes)
        fitting = (_indexable(db, index, sizes) for index in wanted)
        self.table = Table(
            public_table(projection.name),
            _OURS | columns,
            ("_tenant", "_key"),
            tuple(dict.fromkeys(Index(quoted(*index)) for index in fitting if index != tenant)),
        )

    def _compared(self, name: str) -> str:
        return self._names[f"_sort_{name}" if name in self._sorted else name]

    def has_stored_scalars(self, row: R) -> bool:
        """Whether each scalar is just as its column would give it back, as a time in UTC is."""
        fields = vars(row)
        return type(row) is self._model and all(
            column.keeps(fields.get(name)) for name, column in self._scalars.items()
        )

    def write(self, given: StoredRow[R]) -> Row:
        """A row as it is stored, which must read back equal."""
        tenant, key, workspace, row = given
        values = [column.write(getattr(row, name)) for name, column in self._columns.items()]
        copy = self._from_values(key, values)
        for name in self._scalars:
            ours, theirs = getattr(row, name), getattr(copy, name)
            if ours != theirs and not _is_same_instant(ours, theirs):
                raise InvalidInput(
                    f"{name} is {shown(ours)} and would read back as {shown(theirs)}"
                )
        if self._has_notes:
            values.append(self._notes(row, copy))
        numbers = (getattr(row, name) for name in self._sorted)
        return (
            tenant,
            key,
            workspace,
            *values,
            *(n if n is None else sortable(n) for n in numbers),
        )

    def _notes(self, row: R, copy: R) -> str | None:
        with_stored_scalars = shallow_copy(row)
        vars(with_stored_scalars).update({name: getattr(copy, name) for name in self._scalars})
        extra = []
        if row.model_extra and is_plain(row.model_extra):
            extra.append(Note((), "extra", row.model_extra))
        restore(copy, extra)
        try:
            notes = self._inspector.notes(with_stored_scalars, copy)
        except Inexact as error:
            raise InvalidInput(str(error).removeprefix(".")) from None
        notes.for_all.extend(extra)
        return packed(notes) if any(notes) else None

    def read(self, stored: Row, *, to_fold: bool = False) -> StoredRow[R]:
        """A stored row."""
        tenant, key, workspace, *values = stored
        row = self._from_values(key, values)
        if self._has_notes and (text := values[len(self._columns)]):
            notes = Notes(*orjson.loads(text))
            restore(row, [*notes.for_all, *notes.for_apply] if to_fold else notes.for_all)
        return StoredRow(tenant, key, workspace, row)

    def _from_values(self, key: str, stored: list[Any]) -> R:
        try:
            pairs = zip(self._columns.items(), stored, strict=False)
            values = {name: column.read(value) for (name, column), value in pairs}
            given = values["root"] if self._model.__pydantic_root_model__ else values
            return self._model.model_validate(given, by_alias=False, by_name=True)
        except (ValueError, TypeError, ArithmeticError) as error:
            problem = why(error) if isinstance(error, ValueError) else repr(error)
            raise InvalidInput(f"row {key!r} does not fit its class: {problem}") from None

    def term(self, db: Database, params: Parameters, name: str) -> Term:
        """What a name in a query stands for."""
        if name not in self._columns:
            raise unknown("field", name, self._columns)
        return RowField(db, params, self._columns[name], self._names[name], self._compared(name))


def _is_same_instant(one: object, other: object) -> bool:
    """`==` across zones is False in a repeated hour."""
    are_times = isinstance(one, datetime) and isinstance(other, datetime)
    return are_times and one.astimezone(UTC) == other  # type: ignore[attr-defined]


def _check(projection: Projection[Any]) -> None:
    what = f"projection {type(projection).__name__}"
    name, row = getattr(projection, "name", None), getattr(projection, "row", None)
    if not isinstance(name, str) or not re.fullmatch("[a-z][a-z0-9_]{0,47}", name):
        raise DefinitionError(f"{what} needs a name of at most 48 lower-case letters, digits and _")
    if not (isinstance(row, type) and issubclass(row, BaseModel)):
        raise DefinitionError(f"{what} needs a pydantic model as its row")
    if len({bool(cls.__scoped__) for cls in projection.types}) > 1:
        raise DefinitionError(f"{what} mixes scoped types with shared ones, which have no tenant")


def _column_names(db: Database, fields: Iterable[str], taken: Iterable[str]) -> dict[str, str]:
    """A field's own name, unless the database keeps it for itself or confuses it with another."""
    used = {*db.sql.reserved_columns, *map(db.sql.identity_of, taken)}
    names: dict[str, str] = {}
    for field in fields:
        names[field] = "" if db.sql.identity_of(field) in used else field
        used.add(db.sql.identity_of(field))
    for field in [field for field, name in names.items() if not name]:
        start = field.encode()[:_SHORTENED].decode(errors="ignore")
        candidates = (f"{start}_{number if number > 1 else ''}" for number in count(1))
        names[field] = next(name for name in candidates if db.sql.identity_of(name) not in used)
        used.add(db.sql.identity_of(names[field]))
    return names


def _indexable(db: Database, columns: Sequence[str], sizes: Mapping[str, float]) -> list[str]:
    """The first of an index's columns, as far as their longest values would fit in one entry.

    A shorter index gives the same answers, and one that a row does not fit refuses that row.
    """
    fitting, total = [], 0.0
    for column in columns:
        total += sizes[column]
        if total > db.sql.largest_index_entry:
            break
        fitting.append(column)
    return fitting
