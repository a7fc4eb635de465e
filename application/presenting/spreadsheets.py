"""CSV in which no cell can become a formula."""

import csv
import json
import tempfile
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TextIO

from erstwhile.domain.values.types.structured import JsonString
from erstwhile.infrastructure.files.tables import guarded
from erstwhile.presenting.views import flattened


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, str):
        return value
    return _json(value)


def _json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def write_csv(
    out: TextIO,
    columns: Sequence[str],
    rows: Iterable[dict[str, Any]],
    shown: Callable[[str], str] = str,
) -> None:
    """Rows, under `columns` and whichever other keys any of them has."""

    def cell(value: Any) -> str:
        return shown(guarded(_text(value)))

    names = dict.fromkeys(columns)
    # Through a file, because the last row may bring a new column.
    with tempfile.TemporaryFile("w+") as buffer:
        for row in rows:
            names |= dict.fromkeys(row)
            buffer.write(json.dumps(row) + "\n")
        buffer.seek(0)
        # Every cell is quoted, so that a spreadsheet that splits on semicolons starts no new one.
        writer = csv.writer(out, quoting=csv.QUOTE_ALL, lineterminator="\n")
        writer.writerow(map(cell, names))
        for row in map(json.loads, buffer):
            writer.writerow([cell(row.get(name)) for name in names])


def csv_row(view: dict[str, Any]) -> dict[str, Any]:
    """A view with its data and values in columns of their own."""
    row = {name: value for name, value in view.items() if name not in ("data", "values")}
    for group in ("data", "values"):
        for name, value in flattened(view.get(group, {})).items():
            if value != {}:
                column = f"{group}.{name}" if name in row else name
                row[column] = value
    # Spread over columns, or as bare text, JSON would not import back as it is.
    for name, value in view.get("values", {}).items():
        if isinstance(value, JsonString):
            row[f"values.{name}" if f"values.{name}" in row else name] = _json(value)
        elif isinstance(value, dict) and not _is_money(value):
            row[f"values.{name}" if name in row else name] = value
    return row


def _is_money(value: dict[str, Any]) -> bool:
    return value.keys() == {"amount", "currency"} and isinstance(value["amount"], str)
