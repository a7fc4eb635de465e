"""CSV in which no cell can become a formula."""

import csv
import json
import re
import sys
import tempfile
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from erstwhile.cli.output import safe
from erstwhile.presenting.views import flattened

_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, str):
        return value
    return json.dumps(value, ensure_ascii=False)


def _cell(value: Any) -> str:
    text = _text(value)
    first = unicodedata.normalize("NFKC", text.lstrip()[:1])
    like_a_formula = first in ("=", "+", "-", "@") or text.startswith(("\t", "\r", "\n"))
    if like_a_formula and not _NEGATIVE_NUMBER.fullmatch(text):
        text = f"'{text}"
    return safe(text) if sys.stdout.isatty() else text


def print_csv(columns: Sequence[str], rows: Iterable[dict[str, Any]]) -> None:
    """Rows, under `columns` and whichever other keys any of them has."""
    names = dict.fromkeys(columns)
    # Through a file, because the last row may bring a new column.
    with tempfile.TemporaryFile("w+") as buffer:
        for row in rows:
            names |= dict.fromkeys(row)
            buffer.write(json.dumps(row) + "\n")
        buffer.seek(0)
        # Every cell is quoted, so that a spreadsheet that splits on semicolons starts no new one.
        writer = csv.writer(sys.stdout, quoting=csv.QUOTE_ALL, lineterminator="\n")
        writer.writerow(map(_cell, names))
        for row in map(json.loads, buffer):
            writer.writerow([_cell(row.get(name)) for name in names])


def csv_row(view: dict[str, Any]) -> dict[str, Any]:
    """A view with its data and values in columns of their own."""
    row = {name: value for name, value in view.items() if name not in ("data", "values")}
    for group in ("data", "values"):
        for name, value in flattened(view.get(group, {})).items():
            if value != {}:
                column = f"{group}.{name}" if name in row else name
                row[column] = value
    return row
