"""CSV, TSV and their kin."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, TextIO

from erstwhile.domain.errors import InvalidInput, LimitExceeded
from erstwhile.infrastructure.files.cells import quoted
from erstwhile.infrastructure.files.sources import TextFile
from erstwhile.infrastructure.files.tables import (
    MAX_COLUMNS,
    MAX_LINE,
    Header,
    NumberedRow,
    TableFile,
    count_named,
    find_header,
    sampled,
    without_footer,
)

_DELIMITERS = ",;\t|"
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t"}
_SEP_LINE = re.compile(r'"?sep=(?P<delimiter>[^"\r\n])"?[,;\t]*\s*', re.IGNORECASE)


@dataclass(frozen=True)
class _Dialect:
    delimiter: str
    skip_lines: int = 0
    space_after_delimiter: bool = False


class _Score(NamedTuple):
    """How well a dialect fits. Higher is better, and an earlier field outweighs the later ones."""

    wanted_columns: int
    has_several_columns: bool
    most_rows_fit: bool
    header_earliness: int
    all_rows_fit: bool
    width: int


@dataclass(frozen=True)
class _Trial:
    """The start of a file, read in one dialect."""

    dialect: _Dialect
    header: Header
    body: list[list[str]]

    def score(self, columns: Sequence[str]) -> _Score:
        names = self.header.names
        width = len(names)
        fitting = sum(not any(cells[width:] or names[len(cells) :]) for cells in self.body)
        return _Score(
            wanted_columns=count_named(names, columns),
            has_several_columns=width > 1,
            most_rows_fit=fitting * 2 >= len(self.body),
            header_earliness=-self.header.line,
            all_rows_fit=fitting == len(self.body),
            width=width,
        )


def read_delimited(text: TextFile, columns: Sequence[str], delimiter: str | None) -> TableFile:
    """Find the delimiter and the header."""
    text.check()
    # The limit is the whole process's, so it is only ever raised.
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))
    trial = _best_trial(text, columns, _dialects(text, delimiter))
    cells_per_row = _cells_per_row(trial)
    names = trial.header.names[:cells_per_row]

    def rows() -> Iterator[NumberedRow]:
        records = _records(text, trial.dialect)
        body = ((line, cells) for line, cells in records if line > trial.header.line)
        body_alone = without_footer(body, width=len(names), note=table.note)
        return _even(body_alone, trial.dialect, width=len(names), cells_per_row=cells_per_row)

    table = TableFile(names, rows, notes=trial.header.notes())
    return table


def _cells_per_row(trial: _Trial) -> int:
    """Some programs end only the header, or only the rows, with a delimiter.

    It must then be so on every row: on a single one, it is more likely a cell split in two.
    """
    names = trial.header.names
    widths = set(map(len, trial.body))
    if len(widths) != 1:
        return len(names)
    [row_width] = widths
    common_width = min(row_width, len(names))
    if any(any(cells[common_width:]) for cells in [names, *trial.body]):
        return len(names)
    return row_width


def _dialects(text: TextFile, delimiter: str | None) -> list[_Dialect]:
    with text.open() as stream:
        sep_line = _SEP_LINE.fullmatch(stream.readline())
    if delimiter is None:
        delimiters = sep_line["delimiter"] if sep_line else _DELIMITERS
    else:
        delimiters = _DELIMITER_NAMES.get(delimiter.lower(), delimiter)
        if len(delimiters) != 1 or delimiters in '"\r\n\0':
            raise InvalidInput(f"--delimiter takes one character or 'tab', not {quoted(delimiter)}")
    skip_lines = 1 if sep_line else 0
    return [_Dialect(each, skip_lines) for each in delimiters]


def _best_trial(text: TextFile, columns: Sequence[str], dialects: list[_Dialect]) -> _Trial:
    trials = [trial for dialect in dialects if (trial := _try(text, columns, dialect))]
    if len(trials) < len(dialects) and all(len(trial.header.names) == 1 for trial in trials):
        # A malformed header must not pass for a single column under another delimiter.
        for dialect in dialects:
            next(_records(text, dialect), None)
    if not trials:
        raise InvalidInput(f"{text.name} is empty")
    best, *others = sorted(trials, key=lambda trial: trial.score(columns), reverse=True)
    if others and len(best.header.names) > 1:
        runner_up = others[0]
        if runner_up.score(columns) == best.score(columns):
            raise InvalidInput(
                f"line {best.header.line}: the delimiter could be "
                f"{best.dialect.delimiter!r} or {runner_up.dialect.delimiter!r}; "
                "name it with --delimiter"
            )
    return best


def _try(text: TextFile, columns: Sequence[str], dialect: _Dialect) -> _Trial | None:
    sample: list[NumberedRow] = []
    # An error comes of the wrong delimiter, or is one that reading the rows will report.
    with suppress(InvalidInput):
        for row in sampled(_records(text, dialect)):
            sample.append(row)
    if not sample:
        return None
    header = find_header(sample, columns)
    later = header.names[1:]
    # In "a, b, c" the space belongs to the delimiter, and a quote may follow it.
    if later and not dialect.space_after_delimiter and all(name.startswith(" ") for name in later):
        return _try(text, columns, replace(dialect, space_after_delimiter=True))
    below = iter(sample[header.rows_above + 1 :])
    body = [cells for _, cells in without_footer(below, width=len(header.names), note=_ignore)]
    return _Trial(dialect, header, body)


def _ignore(note: str) -> None:
    pass


class _BoundedLines:
    """Refuses a row that is too long or too wide, before the reader has made a list of it."""

    def __init__(self, stream: TextIO, delimiter: str) -> None:
        self._stream, self._delimiter = stream, delimiter
        mark = re.escape(delimiter)
        self._parts = re.compile(rf'(?:\A|(?<={mark})) *"(?:[^"]++|"")*+"?|(?P<mark>{mark})')
        self.start_row(1)

    def start_row(self, line: int) -> None:
        self._line, self._characters, self._cells = line, 0, 1

    def __iter__(self) -> Iterator[str]:
        for text in self._stream:
            is_continued = self._characters > 0
            self._characters += len(text)
            if is_continued or len(text) > MAX_COLUMNS:
                self._check(f'"{text}' if is_continued else text)
            yield text

    def _check(self, text: str) -> None:
        if self._characters > MAX_LINE:
            raise LimitExceeded(
                f"line {self._line} has an unclosed quote, or a row of over {MAX_LINE:,} characters"
            )
        for part in self._parts.finditer(text) if self._delimiter in text else ():
            self._cells += part["mark"] is not None
            if self._cells > MAX_COLUMNS + 1:  # A row may end in a delimiter.
                raise LimitExceeded(f"line {self._line} has more than {MAX_COLUMNS:,} columns")


def _records(text: TextFile, dialect: _Dialect) -> Iterator[NumberedRow]:
    with text.open() as stream:
        for _ in range(dialect.skip_lines):
            stream.readline()
        lines = _BoundedLines(stream, dialect.delimiter)
        reader = csv.reader(
            lines,
            delimiter=dialect.delimiter,
            skipinitialspace=dialect.space_after_delimiter,
            strict=True,
        )
        first_line = dialect.skip_lines + 1
        line = first_line
        try:
            for cells in reader:
                # Ctrl-Z is the end-of-file mark that some Windows tools still write.
                if cells and (cells[0].strip() or "".join(cells).strip()) and cells != ["\x1a"]:
                    yield line, cells
                line = first_line + reader.line_num
                lines.start_row(line)
        except csv.Error as error:
            raise InvalidInput(
                f"line {line} has an unclosed quote, or text after a closing one; "
                'inside a quoted cell, a quote is written ""'
            ) from error


def _even(
    rows: Iterator[NumberedRow], dialect: _Dialect, *, width: int, cells_per_row: int
) -> Iterator[NumberedRow]:
    for row in rows:
        line, cells = row
        if len(cells) == width == cells_per_row:
            yield row
        elif len(cells) == cells_per_row and not any(cells[width:]):
            yield line, cells[:width]
        else:
            raise _wrong_width(
                line,
                dialect.delimiter,
                found=len(cells),
                width=width,
                trailing_delimiter=cells_per_row > width,
            )


def _wrong_width(
    line: int, delimiter: str, *, found: int, width: int, trailing_delimiter: bool
) -> InvalidInput:
    count = "1 cell" if found == 1 else f"{found} cells"
    expected = f"the header has {width}"
    if trailing_delimiter:
        expected += f" and other rows end in {delimiter!r}"
    if found > width:
        advice = f"put quotes around a cell that holds {delimiter!r}"
    else:
        advice = "add the missing ones, even if blank, or remove the line"
    return InvalidInput(
        f"line {line} has {count} but {expected}: {advice} "
        f"(or name another --delimiter than {delimiter!r})"
    )
