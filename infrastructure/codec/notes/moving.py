"""An upcaster may move a value, and its notes must move with it."""

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from pydantic import RootModel

from erstwhile.infrastructure.codec.notes.restoring import Note, Path


class _Noted(NamedTuple):
    note: Note
    node: Any  # the part of the JSON data that it is about
    items: dict[str, Any] | None  # those of an object, before the upcaster has changed any


class Tracker:
    """It is made before the upcasters run, and knows each part of the data by its identity."""

    def __init__(self, data: Any, notes: Iterable[Note]) -> None:
        self._originals = {id(node): node for node in _nodes(data)}
        self._noted = []
        for note in notes:
            with suppress(LookupError, TypeError):
                node = _node_at(data, note.path)
                self._noted.append(_Noted(note, node, dict(node) if type(node) is dict else None))

    def notes_for(self, value: Any, data: Any) -> Iterator[Note]:
        """The notes for a `value` that was read from what the upcasters made of the data."""
        paths_of: dict[int, list[Path]] = {}
        made: dict[Path, Any] = {}
        places = dict(_places(value, data, ()))
        for path, node in places.items():
            if id(node) in self._originals:
                paths_of.setdefault(id(node), []).append(path)
            else:
                made[path] = node
        for noted in self._noted:
            for path in paths_of.get(id(noted.node)) or _successor(noted, made):
                yield _moved(noted, path, places[path])


def _moved(noted: _Noted, path: Path, node: Any) -> Note:
    """A field that was unset stays so only if the upcaster has left its value alone."""
    _, kind, detail = noted.note
    if kind == "unset" and noted.items is not None and isinstance(node, dict):
        detail = [name for name in detail if node.get(name) == noted.items.get(name)]
    return Note(path, kind, detail)


def _successor(noted: _Noted, made: dict[Path, Any]) -> list[Path]:
    """Of the parts that an upcaster made: the one copy, or else whatever has the old place."""
    path = tuple(noted.note.path)
    if noted.items is not None and not _is_copy(made.get(path), noted.items):
        copies = [each for each, node in made.items() if _is_copy(node, noted.items)]
        if len(copies) == 1:
            return copies
    return [path] if path in made else []


def _is_copy(node: Any, items: dict[str, Any]) -> bool:
    return isinstance(node, dict) and items.items() <= node.items()


def _nodes(data: Any) -> Iterator[Any]:
    if isinstance(data, dict | list | str):
        yield data
    if isinstance(data, dict | list):
        for inner in data.values() if isinstance(data, dict) else data:
            yield from _nodes(inner)


def _node_at(data: Any, path: Path) -> Any:
    for step in path:
        if isinstance(step, int):
            data = list(data.values())[step] if isinstance(data, dict) else data[step]
        elif step != "root" or (isinstance(data, dict) and step in data):
            data = data[step]  # A root model has no level of its own in JSON.
    return data


def _places(value: Any, data: Any, path: Path) -> Iterator[tuple[Path, Any]]:
    """Each part of the data, with the path of what was read from it."""
    yield path, data
    if isinstance(value, RootModel):
        yield from _places(value.root, data, (*path, "root"))
    elif isinstance(value, dict) and isinstance(data, dict):
        for position, (key, node) in enumerate(zip(value, data.values(), strict=False)):
            if type(key) is str:
                yield from _places(value[key], data.get(key), (*path, key))
            else:
                yield from _places(value[key], node, (*path, position))
    elif isinstance(data, dict):
        for name, node in data.items():
            yield from _places(getattr(value, str(name), None), node, (*path, name))
    elif isinstance(value, list | tuple | deque) and isinstance(data, list | tuple):
        for position, (inner, node) in enumerate(zip(value, data, strict=False)):
            yield from _places(inner, node, (*path, position))
