"""Checks values without writing them: `validate` and `from_row`."""

from collections.abc import Mapping
from typing import Any

from erstwhile.core import Core
from erstwhile.domain.errors import InvalidInput, InvalidValue
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.infrastructure.files.columns import Formats
from erstwhile.values.definitions import Definitions
from erstwhile.values.reading import RecordValues, ValueReader
from erstwhile.values.rows import RowMapper
from erstwhile.values.uploads import with_files_read
from erstwhile.values.writing import Errors, Given, ValueWriter


class Validator:
    """It asks the writer, so that a check and a write cannot disagree."""

    def __init__(
        self, core: Core, definitions: Definitions, reader: ValueReader, writer: ValueWriter
    ) -> None:
        self._core = core
        self._definitions = definitions
        self._reader = reader
        self._writer = writer

    def validate(self, cls: type[Aggregate], id: str | None, values: Given | None) -> Errors:
        """As `Values.validate`."""
        record = self._new_record(cls) if id is None else self._reader.read_one(cls, id)
        given = with_files_read({} if values is None else values)
        whole = dict(given)
        for name, rules in record.fields.items():
            held = record.slots.get(rules.slot)
            if name in given:
                if rules.is_held(given[name], held):
                    del whole[name]  # A write of it would pass, and change nothing.
            elif not rules.is_known:
                continue
            elif rules.slot in record.slots:
                whole[name] = rules.stored_as_input(held, rules)
            elif id is None and rules.definition.default is not None:
                whole[name] = rules.default_as_input()  # as `initialize` would
            elif rules.definition.required:
                whole[name] = None
        place = self._writer.place(record.scope)
        return self._writer.check(record.fields, record.slots, whole, place, rechecks=True).errors

    def _new_record(self, cls: type[Aggregate]) -> RecordValues:
        type, scope = self._core.types[cls].name, self._core.ambient.over(cls)
        return RecordValues("", scope, self._definitions.in_scope(type, scope), {})

    def from_row(
        self, cls: type[Aggregate], row: Mapping[str, str], formats: Formats
    ) -> dict[str, Any]:
        """As `Values.from_row`."""
        if not isinstance(row, Mapping) or not all(isinstance(header, str) for header in row):
            raise InvalidInput("a row is a mapping from headers to text")
        scope = self._core.ambient.over(self._core.types[cls].cls)
        cells = ["" if cell is None else str(cell) for cell in row.values()]
        fields = self._definitions.in_scope(self._core.types[cls].name, scope)
        mapper = RowMapper(list(row), fields, formats)
        line = 1
        mapper.study(lambda: [(line, cells)])
        given, unreadable = mapper.map(line, cells)
        checked = self._writer.check(fields, {}, given, self._writer.place(scope))
        if unreadable or checked.errors:
            raise InvalidValue(unreadable | checked.errors)
        return {name: fields[name].read(checked.after[fields[name].slot]) for name in given}
