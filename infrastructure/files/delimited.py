"""CSV, TSV and their kin."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from erstwhile.domain.errors import InvalidInput, LimitExceeded
from erstwhile.infrastructure.files.header import SAMPLE_ROWS, count_named, find_header, title_notes
from erstwhile.infrastructure.files.messages import shown
from erstwhile.infrastructure.files.table import Row, Table
from erstwhile.infrastructure.files.text import MAX_LINE, Text

_DELIMITERS = ",;\t|"
_SPELLED_OUT = {"tab": "\t", "\\t": "\t"}


@dataclass(frozen=True)
class _Dialect:
    delimiter: str
    skip_lines: int = 0
    spaced: bool = False


@dataclass(frozen=True)
class _Trial:
    """The start of a file, read in one dialect."""

    dialect: _Dialect
    sample: list[Row]
    header: int

    @property
    def names(self) -> list[str]:
        return self.sample[self.header][1]

    @property
    def body(self) -> list[list[str]]:
        return [cells for _, cells in self.sample[self.header + 1 :]]

    def merit(self, columns: Sequence[str]) -> tuple[int, ...]:
        width, body = len(self.names), self.body
        fitting = sum(not any(cells[width:] or self.names[len(cells) :]) for cells in body)
        return (
            count_named(self.names, columns),
            width > 1,
            fitting * 2 >= len(body),
            -self.sample[self.header][0],
            fitting == len(body),
            width,
        )


def read_delimited(text: Text, columns: Sequence[str], delimiter: str | None) -> Table:
    """Find the delimiter and the header."""
    # The limit is the whole process's, so it is only ever raised.
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))
    trial = _best_trial(text, columns, _dialects(text, delimiter))
    names, body = trial.names, trial.body
    # Some programs end only the header, or only the rows, with a delimiter. It must then be so
    # on every row: on a single one, it is more likely a cell that was split in two.
    written = len(names)
    if len(widths := set(map(len, body))) == 1:
        usual = widths.pop()
        if not any(any(cells[min(usual, written) :]) for cells in [names, *body]):
            names, written = names[:usual], usual
    header_line = trial.sample[trial.header][0]
    rows = partial(_rows, text, trial.dialect, header_line, len(names), written)
    return Table(names, rows, text.notes + title_notes(trial.sample, trial.header))


def _dialects(text: Text, delimiter: str | None) -> list[_Dialect]:
    with text.open() as stream:
        declared = re.fullmatch(r'"?sep=([^"\r\n])"?[,;\t]*\s*', stream.readline(), re.IGNORECASE)
    if delimiter is None:
        delimiters = declared[1] if declared else _DELIMITERS
    else:
        delimiters = _SPELLED_OUT.get(delimiter.lower(), delimiter)
        if len(delimiters) != 1 or delimiters in '"\r\n\0':
            raise InvalidInput(f"--delimiter takes one character or 'tab', not {shown(delimiter)}")
    return [_Dialect(each, 1 if declared else 0) for each in delimiters]


def _best_trial(text: Text, columns: Sequence[str], dialects: list[_Dialect]) -> _Trial:
    trials = [trial for dialect in dialects if (trial := _try(text, columns, dialect))]
    if len(trials) < len(dialects) and all(len(trial.names) == 1 for trial in trials):
        # A malformed header must not pass for a single column under another delimiter.
        for dialect in dialects:
            next(_records(text, dialect), None)
    if not trials:
        raise InvalidInput(f"{text.name} is empty")
    best, *others = sorted(trials, key=lambda trial: trial.merit(columns), reverse=True)
    if others and len(best.names) > 1 and others[0].merit(columns) == best.merit(columns):
        raise InvalidInput(
            f"line {best.sample[best.header][0]}: the delimiter could be "
            f"{best.dialect.delimiter!r} or {others[0].dialect.delimiter!r}; "
            "name it with --delimiter"
        )
    return best


def _try(text: Text, columns: Sequence[str], dialect: _Dialect) -> _Trial | None:
    sample: list[Row] = []
    try:
        for row in _records(text, dialect):
            sample.append(row)
            if len(sample) == SAMPLE_ROWS:
                break
    except InvalidInput:
        pass  # The wrong delimiter, or a fault that reading the rows will report.
    if not sample:
        return None
    trial = _Trial(dialect, sample, find_header(sample, columns))
    later = trial.names[1:]
    # In "a, b, c" the space belongs to the delimiter, and a quote may follow it.
    if later and not dialect.spaced and all(name.startswith(" ") for name in later):
        return _try(text, columns, _Dialect(dialect.delimiter, dialect.skip_lines, spaced=True))
    return trial


def _records(text: Text, dialect: _Dialect) -> Iterator[Row]:
    with text.open() as stream:
        for _ in range(dialect.skip_lines):
            stream.readline()
        reader = csv.reader(
            stream, delimiter=dialect.delimiter, skipinitialspace=dialect.spaced, strict=True
        )
        line = first = dialect.skip_lines + 1
        try:
            for cells in reader:
                # Ctrl-Z is the end-of-file mark that some Windows tools still write.
                if cells and (cells[0].strip() or "".join(cells).strip()) and cells != ["\x1a"]:
                    yield line, cells
                line = first + reader.line_num
        except csv.Error as error:
            if "field limit" in str(error):
                raise LimitExceeded(
                    f"line {line} has an unclosed quote, or a cell of over {MAX_LINE:,} characters"
                ) from error
            raise InvalidInput(
                f"line {line} has an unclosed quote, or text after a closing one; "
                'inside a quoted cell, a quote is written ""'
            ) from error


def _rows(
    text: Text, dialect: _Dialect, header_line: int, width: int, written: int
) -> Iterator[Row]:
    for row in _records(text, dialect):
        line, cells = row
        if line <= header_line:
            continue
        if len(cells) == width == written:
            yield row
        elif len(cells) == written and not any(cells[width:]):
            yield line, cells[:width]
        else:
            advice = (
                f"put quotes around a cell that holds {dialect.delimiter!r}"
                if len(cells) > width
                else "add the missing ones, even if blank, or remove the line"
            )
            count = "1 cell" if len(cells) == 1 else f"{len(cells)} cells"
            expected = f"the header has {width}"
            if written > width:
                expected += f" and other rows end in {dialect.delimiter!r}"
            raise InvalidInput(
                f"line {line} has {count} but {expected}: {advice} "
                f"(or name another --delimiter than {dialect.delimiter!r})"
            )
