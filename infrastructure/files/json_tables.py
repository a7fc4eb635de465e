"""Reads JSON Lines, and a JSON array of objects, one object at a time."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import islice, pairwise
from typing import NoReturn, TextIO

import orjson

from erstwhile.domain.errors import InvalidInput, LimitExceeded
from erstwhile.infrastructure.files.cells import Number, Quoted
from erstwhile.infrastructure.files.header import count_named
from erstwhile.infrastructure.files.messages import quoted
from erstwhile.infrastructure.files.table_file import (
    NumberedRow,
    TableFile,
    check_filling,
    check_width,
)
from erstwhile.infrastructure.files.text_file import MAX_LINE, TextFile

_Records = Iterator[tuple[int, dict[str, str]]]
_MOST_VALUES = 1_000_000
_ADVICE = "a table is an array of objects, or one object on each line"
_SPACE = re.compile(r"[ \t\r\n]*")


def read_json_lines(text: TextFile, columns: Sequence[str]) -> TableFile:
    """One object on each line."""
    table = _table(text, _lines)
    if count_named(table.headers, columns) < len(columns):
        _refuse_a_wrapper(text.name, table)
    return table


def read_json_array(text: TextFile) -> TableFile:
    """Where objects share a line, each counts as one more line."""
    return _table(text, _items)


def _refuse_a_wrapper(name: str, table: TableFile) -> None:
    rows = list(islice(table.rows(), 2))
    for _, cells in rows if len(rows) == 1 else ():
        for key, cell in zip(table.headers, cells, strict=True):
            if cell.startswith("[{"):
                raise InvalidInput(
                    f"{name} is one JSON object, with an array under {quoted(key)}; {_ADVICE}"
                )


def _table(text: TextFile, records: Callable[[TextFile], _Records]) -> TableFile:
    """Read the file once for its keys. Null and an absent key are blank cells."""
    keys: dict[str, None] = {}
    filled = 0
    for height, (_, record) in enumerate(records(text), 1):
        keys |= dict.fromkeys(record)
        filled += len(record)
        check_width(len(keys))
        check_filling(height * len(keys), filled)
    if not keys:
        raise InvalidInput(f"{text.name} is empty")
    names = list(keys)

    def rows() -> Iterator[NumberedRow]:
        for line, record in records(text):
            cells = [record.get(name, "") for name in names]
            if "".join(cells).strip():
                yield line, cells

    return TableFile(names, rows, text.notes)


def _without_repeated_keys(pairs: list[tuple[str, object]]) -> dict[str, object]:
    record = dict(pairs)
    if len(record) < len(pairs):
        keys = sorted(key for key, _ in pairs)
        repeated = next(key for key, after in pairwise(keys) if key == after)
        raise ValueError(f"the key {quoted(repeated)} appears twice")
    return record


# The standard decoder, unlike orjson's, can keep a number's digits as they were written.
_decoder = json.JSONDecoder(
    object_pairs_hook=_without_repeated_keys,
    parse_int=orjson.Fragment,
    parse_float=orjson.Fragment,
    parse_constant=orjson.Fragment,
)
_ERRORS = (ValueError, RecursionError, orjson.JSONEncodeError)


def _cell(value: object) -> str:
    if isinstance(value, str):
        return Quoted(value)
    text = "" if value is None else orjson.dumps(value).decode()
    return Number(text) if isinstance(value, orjson.Fragment) and text[-1].isdigit() else text


def _lines(text: TextFile) -> _Records:
    with text.open() as stream:
        is_first = True
        for line, content in enumerate(stream, 1):
            if content.isspace():
                continue
            _require_few_values(line, content)
            try:
                record = _record(_decoder.decode(content), content)
            except _ERRORS as error:
                if is_first and content.rstrip().endswith(("{", "[", ",")):
                    problem = f"{text.name} is one JSON object over several lines"
                    raise InvalidInput(f"{problem}; {_ADVICE}") from error
                _refuse(line, error)
            is_first = False
            yield line, record


class _Window:
    """The part of a file that is being parsed."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._text, self._at = "", 0
        self.line = 1

    def peek(self) -> str:
        """The next character that is no space, or "" at the end."""
        while True:
            self._move_to(_SPACE.match(self._text, self._at).end())  # type: ignore[union-attr]
            if self._at < len(self._text) or not self._read_more():
                return self._text[self._at : self._at + 1]

    def take(self) -> str:
        """The same, and move past it."""
        character = self.peek()
        self._at += len(character)
        return character

    def record(self) -> dict[str, str]:
        """The object that starts here."""
        while True:
            try:
                value, end = _decoder.raw_decode(self._text, self._at)
                break
            except json.JSONDecodeError as error:
                may_be_cut_off = "Unterminated" in error.msg or len(self._text) - error.pos < 20
                if not (may_be_cut_off and self._read_more()):
                    raise
        content = self._text[self._at : end]
        self._move_to(end)
        return _record(value, content)

    def _move_to(self, end: int) -> None:
        self.line += self._text.count("\n", self._at, end)
        self._at = end

    def _read_more(self) -> bool:
        held = self._text[self._at :]
        if len(held) > MAX_LINE:
            raise LimitExceeded(f"line {self.line} has an object of over {MAX_LINE:,} characters")
        _require_few_values(self.line, held)
        more = self._stream.read(max(2**16, len(held) // 2))
        self._text, self._at = held + more, 0
        return bool(more)


def _items(text: TextFile) -> _Records:
    with text.open() as stream:
        window, line = _Window(stream), 0
        window.take()
        mark = window.take() if window.peek() == "]" else ","
        while mark == ",":
            start = window.peek()
            if not line and start != "{":
                kind = "arrays" if start == "[" else "plain values"
                raise InvalidInput(f"{text.name} is a JSON array of {kind}; {_ADVICE}")
            line = max(line + 1, window.line)
            try:
                record = window.record()
            except LimitExceeded:
                raise
            except _ERRORS as error:
                _refuse(line, error)
            yield line, record
            mark = window.take()
        if mark != "]" or window.peek():
            problem = "is cut off" if not mark else "is followed by other text, or lacks a comma"
            raise InvalidInput(f"line {window.line}: the JSON array {problem}")


def _require_few_values(line: int, content: str) -> None:
    if len(content) > _MOST_VALUES and sum(map(content.count, ",[{")) > _MOST_VALUES:
        raise LimitExceeded(f"line {line} has an object of over {_MOST_VALUES:,} values")


def _refuse(line: int, error: Exception) -> NoReturn:
    reason = error.msg if isinstance(error, json.JSONDecodeError) else error
    raise InvalidInput(f"line {line} is not one JSON object: {reason}") from error


def _record(value: object, content: str) -> dict[str, str]:
    if not isinstance(value, dict):
        raise ValueError(f"found {quoted(content.strip())}")
    record = {key: _cell(item) for key, item in value.items()}
    # Escapes can spell what is not text: NUL, and half a surrogate pair, which will not encode.
    if "\\u" in content and b"\0" in "".join([*record, *record.values()]).encode():
        raise ValueError("it has a NUL character")
    return record
