"""Marks as places in JSON, which is how code that lacks them can follow them."""

import json
from collections.abc import Iterable, Iterator, Sequence
from copy import deepcopy
from itertools import product
from typing import Any

from pydantic_core import to_json

from erstwhile.domain.erasure.erasures import KnownMark
from erstwhile.domain.erasure.personal import Mark, Path, marks_in
from erstwhile.domain.model.aggregate import Adopted
from erstwhile.infrastructure.codec import adopting
from erstwhile.infrastructure.codec.codec import Codec


def declared(codec: Codec[Any]) -> list[KnownMark]:
    """This code's marks, under every name by which other code may know the type and its events."""
    cls, own = codec.cls, marks_in(codec.cls)
    found = [("", 1, mark) for mark in own]
    for event in codec.lifecycle.events:
        names = (event.__stored_name__, *event.__aliases__)
        found += product(names, [event.__version__], marks_in(event))
    for mark in (*own, *codec.marks):
        for names_had in (adopting.names_of(cls, name) for name in cls.model_fields):
            first, *rest = mark.place.path or [None]
            for name in sorted(names_had) if first in names_had else ():
                place = mark.place._replace(path=("fields", name, *rest))
                found.append((Adopted.__stored_name__, 1, mark._replace(place=place)))
    types = (cls.__stored_name__, *cls.__aliases__)
    return list(dict.fromkeys(_known(type, *each) for type in types for each in found))


def _known(type: str, event: str, version: int, mark: Mark) -> KnownMark:
    replacement, default = (
        to_json(value, by_alias=False, bytes_mode="base64", fallback=str).decode()
        for value in (mark.replacement, mark.place.default)
    )
    path, within, key, _ = mark.place
    return KnownMark(
        type=type,
        event=event,
        version=version,
        path=path,
        within=within,
        key=key or "",
        replacement=replacement,
        default=default,
    )


def replaced(data: Any, marks: Iterable[KnownMark]) -> Any:
    """A copy of some JSON, with the replacement of each mark whose path leads all the way."""
    data = deepcopy(data)
    for mark in (each for each in marks if not each.within):
        left = (None, json.loads(mark.default))
        for holder, step in places(data, mark.path):
            if holder[step] not in left:
                holder[step] = json.loads(mark.replacement)
    return data


def is_left(data: Any, mark: KnownMark, replacements: Sequence[Any]) -> bool:
    """Whether some JSON may still have a value that a mark means."""
    harmless = [None, json.loads(mark.default), *replacements]

    def says_something(value: Any) -> bool:
        if value in harmless or value == {}:
            return False
        return not isinstance(value, list) or any(map(says_something, value))

    found = [holder[step] for holder, step in places([data], (0, *mark.path))]
    if mark.key:
        found = [value for path, value in parts(found) if path[-1:] == (mark.key,)]
    return any(map(says_something, found))


def places(data: Any, path: Path) -> Iterator[tuple[Any, Any]]:
    """Each list or object in which a path ends, with its last step."""
    first, *rest = path
    steps = _steps(data)
    for step in list(steps) if first is None else [first] if first in steps else ():
        yield from places(data[step], tuple(rest)) if rest else [(data, step)]


def parts(data: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """Some JSON and all that it holds, at any depth, each after its path."""
    yield path, data
    for step in _steps(data):
        yield from parts(data[step], (*path, step))


def _steps(data: Any) -> Any:
    if isinstance(data, dict):
        return data.keys()
    return range(len(data) if isinstance(data, list) else 0)
