"""Reads JSON Lines, and a JSON array of objects, one object at a time."""

import json
import re
import sys
from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import partial
from itertools import chain, islice, pairwise
from json.encoder import encode_basestring
from pathlib import Path
from typing import Any, TextIO

import ijson
import orjson

from erstwhile.domain.errors import InvalidInput, LimitExceeded
from erstwhile.infrastructure.files.cells import NumberCell, StringCell, quoted
from erstwhile.infrastructure.files.sources import TextFile
from erstwhile.infrastructure.files.tables import (
    MAX_LINE,
    NumberedRow,
    TableFile,
    check_filling,
    check_width,
    count_named,
)

_Objects = Iterator[tuple[int, str]]  # each with its line, as JSON text
_MOST_VALUES = 1_000_000
_ADVICE = "a table is an array of objects, or one object on each line"
_PIECE = 2**18
_OPENING = {"start_map": "{", "start_array": "["}
_CLOSING = {"end_map": "}", "end_array": "]"}
_ESCAPE = re.compile(r"(?i)\\\\|\\ud[89ab]..\\ud[c-f]..|(?P<half_pair>\\ud[89a-f])")


def read_json_lines(text: TextFile, scratch: Path, columns: Sequence[str]) -> TableFile:
    """One object on each line."""
    text.check()
    if text.start.partition("\n")[0].rstrip().endswith(("{", "[", ",")) and "\n" in text.start:
        raise InvalidInput(f"{text.name} is one JSON object over several lines; {_ADVICE}")
    with text.open() as stream:
        objects = ((line, each) for line, each in enumerate(stream, 1) if not each.isspace())
        table = _table(text.name, objects, scratch)
    if count_named(table.headers, columns) < len(columns):
        _refuse_a_wrapper(text.name, table)
    return table


def read_json_array(text: TextFile, scratch: Path) -> TableFile:
    """Where objects share a line, each counts as one more line."""
    text.check(long_lines=True)
    with text.open() as stream:
        return _table(text.name, _objects_in_array(text.name, stream), scratch)


def _refuse_a_wrapper(name: str, table: TableFile) -> None:
    rows = list(islice(table.rows(), 2))
    for _, cells in rows if len(rows) == 1 else ():
        for key, cell in zip(table.headers, cells, strict=True):
            if cell.startswith("[{"):
                raise InvalidInput(
                    f"{name} is one JSON object, with an array under {quoted(key)}; {_ADVICE}"
                )


def _table(name: str, objects: _Objects, scratch: Path) -> TableFile:
    """Parse the objects once, into a file under `scratch`: the last one may bring a new key."""
    copy = scratch / "objects"
    keys: dict[str, None] = {}
    filled = 0
    with copy.open("wb") as out:
        for height, (line, content) in enumerate(objects, 1):
            record = _record(line, content)
            keys |= dict.fromkeys(record)
            filled += len(record)
            check_width(len(keys))
            check_filling(height * len(keys), filled)
            out.write(orjson.dumps((line, record), option=orjson.OPT_APPEND_NEWLINE))
    if not keys:
        raise InvalidInput(f"{name} is empty")

    def rows() -> Iterator[NumberedRow]:
        with copy.open("rb") as stream:
            for line, record in map(orjson.loads, stream):
                cells = [_cell(record.get(key)) for key in keys]
                if "".join(cells).strip():
                    yield line, cells

    return TableFile(list(keys), rows)


def _record(line: int, content: str) -> dict[str, Any]:
    """An object whose values are strings, None, or else a list that holds their JSON text."""
    if len(content) > _MOST_VALUES and sum(map(content.count, ",[{")) > _MOST_VALUES:
        raise LimitExceeded(f"line {line} has an object of over {_MOST_VALUES:,} values")
    try:
        found = _decoder.decode(content)
        if not isinstance(found, dict):
            raise ValueError(f"found {quoted(content.strip())}")
        record = {
            key: value if value is None or type(value) is str else [orjson.dumps(value).decode()]
            for key, value in found.items()
        }
        # Escapes can spell what is not text: NUL, and half a surrogate pair, which will not encode.
        if "\\u" in content:
            texts = [each for each in (*record, *record.values()) if type(each) is str]
            if b"\0" in "".join(texts).encode():
                raise ValueError("it has a NUL character")
    except (ValueError, RecursionError, orjson.JSONEncodeError) as error:
        reason = error.msg if isinstance(error, json.JSONDecodeError) else error
        raise InvalidInput(f"line {line} is not one JSON object: {reason}") from error
    return record


def _cell(value: str | list[str] | None) -> str:
    """Null and an absent key are blank cells."""
    if isinstance(value, str):
        return StringCell(value)
    [text] = value or [""]
    return NumberCell(text) if text[-1:].isdigit() else text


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


def _objects_in_array(name: str, stream: TextIO) -> _Objects:
    """Spell each element as JSON text again, so that it is judged as a line of JSON Lines is."""
    parts: list[str] = []
    depth = start = size = 0
    for line, length, events in _events(stream):
        size += length
        if size > MAX_LINE or len(parts) > 4 * _MOST_VALUES:
            raise LimitExceeded(
                f"line {line} has an object of over {MAX_LINE:,} characters "
                f"or {_MOST_VALUES:,} values"
            )
        for event, value in events:
            if depth == 1 and event != "end_array":
                if event != "start_map" and not start:
                    kind = "arrays" if event == "start_array" else "plain values"
                    raise InvalidInput(f"{name} is a JSON array of {kind}; {_ADVICE}")
                start, parts = max(start + 1, line), []
            if event == "map_key":
                parts += (encode_basestring(value), ":")
            elif event == "string":
                parts += (encode_basestring(value), ",")
            elif event in _OPENING:
                depth += 1
                parts.append(_OPENING[event])
            elif event in _CLOSING:
                depth -= 1
                if parts[-1] == ",":
                    parts.pop()
                parts += (_CLOSING[event], ",")
            else:
                parts += (_scalar_text(value), ",")
            if depth == 1 and parts[-1] == ",":
                yield start, "".join(parts[:-1])
                size = 0


def _scalar_text(value: Decimal | int | bool | None) -> str:
    if isinstance(value, Decimal):
        # `str` would give 0.0000001 an exponent.
        return f"{value:f}" if -100 < value.adjusted() < 0 else str(value)
    return json.dumps(value)


def _events(stream: TextIO) -> Iterator[tuple[int, int, list[tuple[str, Any]]]]:
    """For each piece of the text: its line, its length, and what the parser finds in it."""
    events = ijson.sendable_list()
    parser = ijson.basic_parse_coro(events)
    line, held = 1, ""
    try:
        for text in chain(iter(partial(stream.readline, _PIECE), ""), " "):
            # What may be the start of an escape or a number waits for its end.
            if whole := text.rstrip("\\u0123456789abcdefABCDEF"):
                _require_parsable(line, held + whole)
                parser.send((held + whole).encode())
                held = ""
            held += text[len(whole) :]
            yield line, len(text), events
            events.clear()
            line += text.endswith(("\n", "\r"))
        parser.close()
    except ijson.JSONError as error:
        reason, *_ = str(error).splitlines()
        raise InvalidInput(
            f"line {line}: the array is cut off or not strict JSON: {reason}"
        ) from None
    except ArithmeticError:
        raise InvalidInput(f"line {line} has a number whose exponent is too large") from None


def _require_parsable(line: int, text: str) -> None:
    """ijson turns half a surrogate pair into "?", and crashes on an integer that Python refuses."""
    if "\\u" in text and any(each["half_pair"] for each in _ESCAPE.finditer(text)):
        raise InvalidInput(f"line {line} has half a surrogate pair, which is not text")
    most = sys.get_int_max_str_digits()
    if len(text) > most > 0 and re.search(rf"[0-9](?<![0-9]{{2}})[0-9]{{{most}}}", text):
        raise LimitExceeded(f"line {line} has more than {most:,} digits in a row")
