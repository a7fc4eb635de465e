"""Imports a table's columns into custom fields."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from erstwhile.core import Core, Key
from erstwhile.domain.cases import ActivityRecorded, Case
from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.text import checked
from erstwhile.domain.values.field import Rules
from erstwhile.infrastructure.files import Table
from erstwhile.infrastructure.files.formats import Formats, loose
from erstwhile.operations.importing.faults import Fault
from erstwhile.runtime.unit_of_work import UnitOfWork
from erstwhile.values.rows import RowMapper
from erstwhile.values.services import ValueServices
from erstwhile.writing.transactions import Transactions

BATCH = 1000


class _Row(NamedTuple):
    id: str
    values: dict[str, Any]
    exists: bool
    faults: list[Fault]


class ValueImport:
    """A row with any fault is left out whole."""

    def __init__(
        self,
        core: Core,
        transactions: Transactions,
        custom: ValueServices,
        cls: type[Aggregate],
        table: Table,
        id: str | None,
        wanted: Mapping[str, str],
        formats: Formats,
    ) -> None:
        self._core, self._transactions, self._custom = core, transactions, custom
        self._cls, self._table = cls, table
        if id is None and cls is not Case:
            raise InvalidInput(
                f"--id must name the column that says which {cls.__stored_name__} a row is"
            )
        self._id = None if id is None else table.column(id)
        self._scope = self._core.ambient.over(cls)
        self._definitions, self._writer = custom.definitions, custom.writer
        fields = self._definitions.by_scope(self._core.types[cls].name, [self._scope])[self._scope]
        self.new = dict(self._undefined(fields, wanted))
        self._mapper = RowMapper(table.headers, fields | self.new, formats)
        self._mapper.study(table.rows())
        self.unused = [
            name for name in self._mapper.unused if id is None or table.column(name) != self._id
        ]

    def _undefined(
        self, fields: Mapping[str, Rules], wanted: Mapping[str, str]
    ) -> Iterator[tuple[str, Rules]]:
        alike = {loose(name): rules for name, rules in fields.items()}
        for column, type in wanted.items():
            self._table.column(column)
            if (found := fields.get(column) or alike.get(loose(column))) is None:
                with self._core.ambient.using(scope=self._scope):
                    editor = self._custom.fields._editor(self._transactions.unit(), self._cls)
                yield column, editor.build(type, {"name": column}, {}, None)
            elif found.definition.type != type:
                raise InvalidInput(
                    f"the field {found.name!r} is {found.definition.type}, not {type}"
                )

    def _batches(self) -> Iterator[list[_Row]]:
        rows = enumerate(self._table.rows(), 1)
        column = None if self._id is None else self._table.headers[self._id]
        while batch := list(islice(rows, BATCH)):
            ids = [
                str(n) if self._id is None else cells[self._id].strip() for n, (_, cells) in batch
            ]
            problems = {id: problem for id in ids if (problem := _problem(id))}
            scopes = self._core.scopes_of(self._cls, [*set(ids) - set(problems)], required=False)
            fields = self._definitions.by_scope(
                self._core.types[self._cls].name, [self._scope, *scopes.values()]
            )
            found = []
            for id, (_, (line, cells)) in zip(ids, batch, strict=True):
                values, errors = self._mapper.map(line, cells)
                scope = scopes.get(id, self._scope)
                errors |= self._writer.check(
                    self.new | fields[scope], {}, values, self._writer.site(scope)
                )[2]
                faults = [
                    Fault(line, self._mapper.header(n), id, "; ".join(e)) for n, e in errors.items()
                ]
                if id in problems or (id not in scopes and self._cls is not Case):
                    missing = f"there is no {self._cls.__stored_name__} {id!r}"
                    faults.append(Fault(line, column, id, problems.get(id, missing)))
                found.append(_Row(id, values, id in scopes, faults))
            yield found

    def check(self) -> Iterator[Fault]:
        """Every fault in the file. Nothing is stored."""
        return (fault for rows in self._batches() for row in rows for fault in row.faults)

    def run(
        self, progress: Callable[[int], None], skipped: Callable[[Fault], None]
    ) -> dict[str, int]:
        """Define the missing fields, write in batches, and count what was done."""
        with self._core.ambient.using(scope=self._scope), self._transactions.block():
            for name, rules in self.new.items():
                self._custom.fields.define(self._cls, name, rules.definition.type)
        done = dict.fromkeys(("rows", "created", "changed", "skipped"), 0)
        for rows in self._batches():
            good = [row for row in rows if not row.faults]
            for fault in (fault for row in rows for fault in row.faults):
                skipped(fault)
            counts = (
                len(rows),
                *self._transactions.atomically(partial(self._write, good)),
                len(rows) - len(good),
            )
            done = {
                name: total + count
                for (name, total), count in zip(done.items(), counts, strict=True)
            }
            progress(done["rows"])
        return done

    def _write(self, rows: list[_Row], unit: UnitOfWork) -> tuple[int, int]:
        merged: dict[str, dict[str, Any]] = {}
        for row in rows:
            merged.setdefault(row.id, {}).update(row.values)
        codec, created = self._core.types[self._cls], 0
        keys = dict.fromkeys(
            Key(codec.name, self._scope.tenant, row.id) for row in rows if not row.exists
        )
        unit.load(codec, keys)
        with self._core.ambient.using(importing=True, timers=False):
            for key in keys:
                if unit.heads[key] is None:
                    created += bool(self._core.fire(Case, key[2], ActivityRecorded(activity="new")))
            return created, len(self._custom.values.set_many(self._cls, merged).changed)


def _problem(id: str) -> str | None:
    try:
        checked("the id", id)
    except InvalidInput as error:
        return str(error)
    return None
