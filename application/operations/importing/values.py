"""Imports a table's columns into custom fields."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from hashlib import sha256
from typing import Any, NamedTuple

import orjson

from erstwhile.core import Core, Key
from erstwhile.core.roles import TypeRoles
from erstwhile.domain.cases import ActivityRecorded, Case
from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.identity import checked
from erstwhile.domain.values.field import Rules
from erstwhile.infrastructure.files.cells import RowFault
from erstwhile.infrastructure.files.columns import Formats
from erstwhile.infrastructure.files.tables import TableFile, loose
from erstwhile.infrastructure.store import budget
from erstwhile.runtime.unit_of_work import UnitOfWork
from erstwhile.values.editing import Editor
from erstwhile.values.rows import RowMapper, headers_for
from erstwhile.values.stored_values import StoredValues
from erstwhile.writing.transactions import Transactions

BATCH = 1000


class _Row(NamedTuple):
    id: str
    values: dict[str, Any]
    exists: bool
    faults: list[RowFault]


@dataclass
class RowCounts:
    """How many rows were read and skipped, and how many records were created and changed."""

    rows: int = 0
    created: int = 0
    changed: int = 0
    skipped: int = 0


class ValueImport:
    """A row with any fault is left out whole.

    `field_types` maps a column to the type of its field, which is defined if it is missing.
    """

    def __init__(
        self,
        *,
        core: Core,
        transactions: Transactions,
        stored: StoredValues,
        cls: type[Aggregate],
        table: TableFile,
        id_column: str | None,
        field_types: Mapping[str, str],
        formats: Formats,
    ) -> None:
        self._core = core
        self._transactions = transactions
        self._stored = stored
        self._cls = cls
        self._table = table
        if id_column is None and cls is not Case:
            raise InvalidInput(
                f"--id must name the column that says which {cls.__stored_name__} a row is"
            )
        self._id_index = None if id_column is None else table.column(id_column)
        self._id_header = None if self._id_index is None else table.headers[self._id_index]
        self._scope = self._core.call_context.over(cls)
        self._definitions = stored.definitions
        fields = self._definitions.by_scope(self._core.types[cls].name, [self._scope])[self._scope]
        self.new = dict(self._undefined(fields, field_types))
        self._mapper = RowMapper(table.headers, fields | self.new, formats.of(table))
        self._mapper.study(table.rows)
        self.unused = [name for name in self._mapper.unused if name != self._id_header]

    def _undefined(
        self, fields: Mapping[str, Rules], field_types: Mapping[str, str]
    ) -> Iterator[tuple[str, Rules]]:
        alike = {loose(name): rules for name, rules in fields.items()}
        for column, type in field_types.items():
            if set(headers_for(column, is_money=type == "currency")).isdisjoint(
                self._table.headers
            ):
                self._table.column(column)  # Raises if the file has no such column.
            found = fields.get(column) or alike.get(loose(column))
            if found is None:
                with self._core.call_context.using(scope=self._scope):
                    editor = Editor(self._core, self._stored, self._transactions.unit(), self._cls)
                yield column, editor.build(type, {"name": column}, {}, None)
            elif found.definition.type != type:
                raise InvalidInput(
                    f"the field {found.name!r} is {found.definition.type}, not {type}"
                )

    def _rows_with_ids(self) -> Iterator[tuple[str, int, list[str]]]:
        for number, (line, cells) in enumerate(self._table.rows(), 1):
            id = str(number) if self._id_index is None else cells[self._id_index].strip()
            yield id, line, cells

    def _batches(self) -> Iterator[list[_Row]]:
        for batch in budget.portions(self._rows_with_ids(), _bytes_of, most=BATCH):
            ids = {id for id, _, _ in batch}
            id_problems = {id: problem for id in ids if (problem := _id_problem(id))}
            valid_ids = list(ids.difference(id_problems))
            scopes = self._core.scopes_of(self._cls, valid_ids, required=False)
            fields = self._definitions.by_scope(
                self._core.types[self._cls].name, [self._scope, *scopes.values()]
            )
            found = []
            for id, line, cells in batch:
                values, errors = self._mapper.map(line, cells)
                scope = scopes.get(id, self._scope)
                errors |= self._stored.check(
                    self.new | fields[scope], {}, values, self._stored.place(scope)
                ).errors
                faults = []
                for name, reasons in errors.items():
                    header = self._mapper.header(name)
                    faults.append(RowFault(line, column=header, id=id, reason="; ".join(reasons)))
                exists = id in scopes
                if id in id_problems:
                    faults.append(
                        RowFault(line, column=self._id_header, id=id, reason=id_problems[id])
                    )
                elif not exists and self._cls is not Case:
                    reason = f"there is no {self._cls.__stored_name__} {id!r}"
                    faults.append(RowFault(line, column=self._id_header, id=id, reason=reason))
                found.append(_Row(id, values, exists, faults))
            yield found

    def require_allowed(self) -> None:
        """Refuse the whole file, before any of it is stored, for what is no one row's fault."""
        for batch in budget.portions(self._rows_with_ids(), _bytes_of, most=BATCH):
            ids = [id for id, _, _ in batch if not _id_problem(id)]
            with self._core.call_context.using(unit=(unit := self._transactions.unit())):
                self._require_own_cases(ids, unit)
                scopes = self._core.scopes_of(self._cls, ids, required=False)
                TypeRoles(self._core, self._cls).require_editor(scopes)

    @cached_property
    def _file_key(self) -> str:
        """The idempotency key with which this file creates the cases that it numbers."""
        digest = sha256(orjson.dumps(list(map(loose, self._table.headers))))
        for _, cells in self._table.rows():
            digest.update(orjson.dumps(cells))
        return f"file:{digest.hexdigest()[:32]}"

    def _require_own_cases(self, ids: list[str], unit: UnitOfWork) -> None:
        """A row's number says which case it is only within its own file."""
        if self._id_index is not None:
            return
        codec = self._core.types[self._cls]
        keys = [Key(codec.name, self._scope.tenant, id) for id in ids]
        unit.load(codec, keys)
        existing = [key for key in keys if unit.heads[key] or key in unit.erased]
        unit.load_keyed([(key, self._file_key) for key in existing])
        for key in existing:
            if not unit.keyed(key, self._file_key):
                raise InvalidInput(
                    f"without --id rows are numbered from 1, and case {key.id!r} did not come from "
                    "this very file: give the file a column of ids, and name it with --id"
                )

    def check(self) -> Iterator[RowFault]:
        """Every fault in the file. Nothing is stored."""
        for rows in self._batches():
            for row in rows:
                yield from row.faults

    def run(
        self, *, progress: Callable[[int], None], on_skip: Callable[[RowFault], None]
    ) -> RowCounts:
        """Define the missing fields, write in batches, and count what was done."""
        with self._core.call_context.using(scope=self._scope):
            self._transactions.atomically(self._define_new)
        counts = RowCounts()
        for rows in self._batches():
            for row in rows:
                for fault in row.faults:
                    on_skip(fault)
            good = [row for row in rows if not row.faults]
            created, changed = self._transactions.atomically(partial(self._write, good))
            counts.rows += len(rows)
            counts.created += created
            counts.changed += changed
            counts.skipped += len(rows) - len(good)
            progress(counts.rows)
        return counts

    def _define_new(self, unit: UnitOfWork) -> None:
        for name, rules in self.new.items():
            editor = Editor(self._core, self._stored, unit, self._cls)
            editor.save(editor.build(rules.definition.type, {"name": name}, {}, None), None)

    def _write(self, rows: list[_Row], unit: UnitOfWork) -> tuple[int, int]:
        merged: dict[str, dict[str, Any]] = {}
        for row in rows:
            merged.setdefault(row.id, {}).update(row.values)
        codec = self._core.types[self._cls]
        keys = dict.fromkeys(
            Key(codec.name, self._scope.tenant, row.id) for row in rows if not row.exists
        )
        unit.load(codec, keys)
        self._require_own_cases(list(merged), unit)  # Another import may have begun since.
        options = {"key": self._file_key} if self._id_index is None else {}
        event = ActivityRecorded(activity="new")
        new = [(key.id, event, options) for key in keys if not unit.heads[key]]
        with self._core.call_context.using(importing=True, timers=False):
            self._core.fire_many(Case, new)
            written = self._stored.write(
                self._cls, list(merged), lambda record: merged[record.id], actor=None
            )
        return len(new), len(written.changed)


def _bytes_of(row: tuple[str, int, list[str]]) -> int:
    *_, cells = row
    return sum(map(len, cells))


def _id_problem(id: str) -> str | None:
    try:
        checked("the id", id)
    except InvalidInput as error:
        return str(error)
    return None
