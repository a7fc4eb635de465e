"""Prints for people and for programs. Stored text is never taken for markup or control codes."""

import logging
import re
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime, tzinfo
from io import TextIOWrapper
from itertools import chain, islice
from typing import Any

from pydantic_core import to_json
from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TaskID
from rich.table import Table
from rich.text import Text

from erstwhile.cli.options import Shared
from erstwhile.presenting.views import flattened, write_csv

_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_MOST_WRAPPED_ROWS = 1000
_MOST_PADDING = 60
_MOST_IN_MEMORY = 2**20


def safe(value: object) -> str:
    """A value on one line, with its control characters spelt out."""
    if value is None:
        return ""
    text = to_json(value).decode() if isinstance(value, dict | list) else str(value)
    return _CONTROLS.sub(lambda match: ascii(match.group())[1:-1], text)


def abridged(data: dict[str, Any]) -> str:
    """The start of some data, for one cell of a table."""
    pairs = []
    for name, value in flattened(data).items():
        _, _, inner_name = name.partition(".")
        pairs.append(f"{inner_name or name}={safe(value)}")
    text = ", ".join(pairs)
    return text if len(text) <= 70 else text[:67] + "..."


def when(time: datetime, zone: tzinfo) -> str:
    """A time for people."""
    with suppress(OverflowError):  # At the very edge of the calendar it stays in UTC.
        time = time.astimezone(zone)
    return time.isoformat(" ", "seconds").replace("+00:00", "Z")


def escape_what_cannot_be_shown() -> None:
    """Where a stream lacks a character, as a redirect on Windows may, spell it as an escape."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def print_csv(columns: Sequence[str], rows: Iterable[dict[str, Any]]) -> None:
    """CSV has no escapes, so it is in UTF-8, whatever the system's code page."""
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    write_csv(sys.stdout, columns, rows, shown=safe if sys.stdout.isatty() else str)


def say(text: str = "", style: str = "") -> None:
    """A line on standard output."""
    if style:
        Console().print(Text(safe(text), style), soft_wrap=True)
    else:
        print(safe(text))


def note(text: str) -> None:
    """A line on standard error."""
    print(safe(text), file=sys.stderr)


def _json(value: object) -> str:
    text = to_json(value, inf_nan_mode="strings", ensure_ascii=True).decode()
    return text.replace("\x7f", "\\u007f")


def print_json(value: object) -> None:
    """Plain JSON. An iterator is printed as a list, as it goes."""
    if isinstance(value, Iterator):
        opening = "["
        for item in value:
            sys.stdout.write(opening + _json(item))
            opening = ",\n"
        print("[]" if opening == "[" else "]")
    else:
        print(_json(value))


def print_table(headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A table of any length, in flat memory. Into a pipe, lines are never wrapped."""
    rest = iter(rows)
    first = list(islice(rest, _MOST_WRAPPED_ROWS + 1))
    if sys.stdout.isatty() and len(first) <= _MOST_WRAPPED_ROWS:
        _print_wrapped(headers, first)
    else:
        _print_padded(headers, chain(first, rest))


def _print_wrapped(headers: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, header in enumerate(headers):
        numeric = bool(rows) and all(type(row[index]) is int for row in rows)
        table.add_column(
            Text(safe(header)), justify="right" if numeric else "left", overflow="fold"
        )
    for row in rows:
        table.add_row(*(Text(safe(cell)) for cell in row))
    Console().print(table)


def _print_padded(headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    widths = [0] * len(headers)
    # Through a file once it is large, because the last row may widen a column.
    with tempfile.SpooledTemporaryFile(_MOST_IN_MEMORY, "w+", encoding="utf-8") as buffer:
        for row in chain([headers], rows):
            cells = [safe(cell) for cell in row]
            widths = [max(width, len(cell)) for width, cell in zip(widths, cells, strict=True)]
            buffer.write("\t".join(cells) + "\n")  # A safe cell holds no tab or line break.
        widths = [min(width, _MOST_PADDING) for width in widths]
        buffer.seek(0)
        for line in buffer:
            cells = line.removesuffix("\n").split("\t")
            print("  ".join(map(str.ljust, cells, widths)).rstrip())


def print_rows(shared: Shared, rows: Iterable[dict[str, Any]]) -> None:
    """Rows with the same keys, as JSON or as a table."""
    if shared.json:
        return print_json(iter(rows))
    found = list(rows)
    zone = shared.zone()

    def cell(value: Any) -> Any:
        if isinstance(value, list) and all(isinstance(item, str) for item in value):
            return ", ".join(value)
        return when(value, zone) if isinstance(value, datetime) else value

    if found:
        print_table(list(found[0]), (list(map(cell, row.values())) for row in found))
    else:
        say("none")


@contextmanager
def bars(*, hidden: bool) -> Iterator[Callable[[str, int, int], None]]:
    """Progress bars on standard error, and the function that sets one: title, done, total."""
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    tasks: dict[str, TaskID] = {}
    disable = hidden or not console.is_terminal
    with Progress(*columns, console=console, transient=True, disable=disable) as progress:

        def show(title: str, done: int, total: int) -> None:
            if title not in tasks:
                tasks[title] = progress.add_task(title)
            progress.update(tasks[title], completed=done, total=total)

        yield show


class LogHandler(logging.Handler):
    """Sends the engine's log lines to standard error."""

    def emit(self, record: logging.LogRecord) -> None:
        note(f"{record.levelname.lower()}: {record.getMessage()}")
