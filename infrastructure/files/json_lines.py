"""JSON Lines: an object on each line, and a column for every key that any of them has."""

import json
from collections.abc import Iterator
from itertools import pairwise

import orjson

from erstwhile.domain.errors import InvalidInput
from erstwhile.infrastructure.files.messages import quoted
from erstwhile.infrastructure.files.table_file import NumberedRow, TableFile, check_width
from erstwhile.infrastructure.files.text_file import TextFile


def read_json_lines(text: TextFile) -> TableFile:
    """Read the file once for its keys. Null and an absent key are blank cells."""
    keys: dict[str, object] = {}
    for _, record in _records(text):
        keys.update(record)
        check_width(len(keys))
    names = list(keys)

    def rows() -> Iterator[NumberedRow]:
        for line, record in _records(text):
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
_decode = json.JSONDecoder(
    object_pairs_hook=_without_repeated_keys,
    parse_int=orjson.Fragment,
    parse_float=orjson.Fragment,
    parse_constant=orjson.Fragment,
).decode


def _cell(value: object) -> str:
    if isinstance(value, str):
        return value
    return "" if value is None else orjson.dumps(value).decode()


def _records(text: TextFile) -> Iterator[tuple[int, dict[str, str]]]:
    with text.open() as stream:
        for line, content in enumerate(stream, 1):
            if content.isspace():
                continue
            try:
                record = _record(content)
            except (ValueError, RecursionError, orjson.JSONEncodeError) as error:
                reason = error.msg if isinstance(error, json.JSONDecodeError) else error
                raise InvalidInput(f"line {line} is not one JSON object: {reason}") from error
            yield line, record


def _record(content: str) -> dict[str, str]:
    value = _decode(content)
    if not isinstance(value, dict):
        raise ValueError(f"found {quoted(content.strip())}")
    record = {key: _cell(item) for key, item in value.items()}
    # Escapes can spell what is not text: NUL, and half a surrogate pair, which will not encode.
    if "\\u" in content and b"\0" in "".join([*record, *record.values()]).encode():
        raise ValueError("it has a NUL character")
    return record
