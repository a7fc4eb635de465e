"""An event's stored form once its marked parts are replaced.

All else stays as it was stored, even what this code cannot see, and so does its version where it
can, since an older version of the application may still have to read it.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple

import orjson
from pydantic_core import to_json

from erstwhile.domain.erasure.erasures import KnownMark
from erstwhile.domain.erasure.personal import Path
from erstwhile.domain.errors import InvalidInput, UnreadableEvent
from erstwhile.domain.model.aggregate import Adopted
from erstwhile.domain.model.events import Event, topic
from erstwhile.infrastructure.codec import adopting, marks
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store.rows import EventRow

View = Callable[[Any], Any]
"""From an event's stored JSON to the JSON that a later version, or today's class, makes of it."""


class _Marks(NamedTuple):
    """Those that bear on one stored version of an event."""

    foreign: list[KnownMark]  # those that this code does not declare
    whole: list[KnownMark]  # its own on lists and objects, which may hold more than it sees
    replacements: list[Any]


class Rewriter:
    """Erases from one type's events: by `change`, and by the `known` marks that this code lacks."""

    def __init__(
        self, codec: Codec[Any], known: Sequence[KnownMark], change: Callable[[Any], Event]
    ) -> None:
        self._codec, self._change = codec, change
        self._own, self._known = marks.declared(codec), known
        self._by_topic: dict[str, _Marks] = {}

    def rewritten(self, row: EventRow) -> EventRow:
        """The row as the erasure leaves it. If that cannot be done exactly, it is refused."""
        event = self._read(row)
        cls, new = type(event), row
        if row.event not in self._by_topic:
            self._by_topic[row.event] = _sorted_out(cls, _version(row), self._own, self._known)
        foreign, whole, replacements = self._by_topic[row.event]
        for mark in (each for each in foreign if each.version > cls.__version__):
            raise InvalidInput(
                f"version {mark.version} of {cls.__stored_name__} marks {mark}, and this code has "
                f"version {cls.__version__}: erase with the newer code, or erase the whole record"
            )
        for view, due in _by_version(cls, row, [*foreign, *whole]):
            stored = json.loads(new.data)
            new = self._in_place(new, view, marks.replaced(view(stored), due)) or new
        new = self._changed(new, event if new is row else self._read(new), replacements)
        for view, due in _by_version(cls, new, foreign):
            data = view(json.loads(new.data))
            for mark in (each for each in due if marks.is_left(data, each, replacements)):
                raise InvalidInput(
                    f"other code has marked {mark} as personal, and this code cannot replace it "
                    "without that mark: declare it here too, or erase the whole record"
                )
        return row if new is row or json.loads(new.data) == json.loads(row.data) else new

    def _read(self, row: EventRow) -> Event:
        event = self._codec.decode(row.id, row.version, row.event, row.data, row.extra)
        if isinstance(event, Adopted):
            try:
                return adopting.as_read(self._codec.cls, row.id, event)
            except ValueError as error:
                raise UnreadableEvent(f"the fields adopted for {row.id!r} do not fit") from error
        return event

    def _encoded(self, event: Event) -> tuple[Any, list[Any]]:
        text, _, notes = self._codec.encode(event)
        return json.loads(text), orjson.loads(orjson.dumps(notes, default=tuple))

    def _changed(self, row: EventRow, old: Event, replacements: list[Any]) -> EventRow:
        """By this code's own classes, which also find what no path leads to."""

        def view(data: Any) -> Any:
            return self._encoded(self._read(row._replace(data=_text(data))))[0]

        try:
            if (new := self._change(old)) is old:
                return row
            (before, had), (after, notes) = self._encoded(old), self._encoded(new)
        except InvalidInput as error:
            raise InvalidInput(f"a replacement does not do: {error}") from error
        stored, cls = json.loads(row.data), type(old)
        data = _pulled_back(stored, view, before, after)
        # Its other notes are about what this code cannot see.
        unseen = [note for note in _notes_beside(row, data) if note not in had]
        for kept in (unseen + notes, _notes_beside(row, data)):
            with suppress(UnreadableEvent):
                patched = _with(row, data, kept)
                if self._encoded(self._read(patched)) == (after, notes):
                    return patched
        for path in _unseen(stored, view, before, replacements):
            raise InvalidInput(
                f"{row.event} would have to be stored anew, and lose {'.'.join(map(str, path))}, "
                "which is not marked and which this code does not read: keep that field in its "
                "class and its upcasters, or erase the whole record"
            )
        return _with(row, after, notes)._replace(event=topic(cls.__stored_name__, cls.__version__))

    def _in_place(self, row: EventRow, view: View, after: Any) -> EventRow | None:
        """The row in its own version, if it can be made to look like that."""
        stored = json.loads(row.data)
        if (before := view(stored)) == after:
            return row
        data = _pulled_back(stored, view, before, after)
        patched = _with(row, data, _notes_beside(row, data))
        with suppress(UnreadableEvent):
            self._read(patched)
            return patched if view(data) == after else None
        return None


def _sorted_out(
    cls: type[Event], stored: int, own: Sequence[KnownMark], known: Sequence[KnownMark]
) -> _Marks:
    names = (cls.__stored_name__, *cls.__aliases__)
    own, known = ([mark for mark in each if mark.event in names] for each in (own, known))

    def stands_for(ours: KnownMark, mark: KnownMark) -> bool:
        if mark.version > cls.__version__:
            return False
        if (ours.path, ours.within) == (mark.path, mark.within) and mark.within:
            return True
        if stored <= mark.version < cls.__version__:
            return False  # An upcaster may have moved the value since.
        is_around = not ours.within and mark.path[: len(ours.path)] == ours.path
        # A later version may have split the field, and marked the parts that are personal.
        is_finer = mark.version < stored and ours.path[: len(mark.path)] == mark.path
        # Its class may have become one of several, whose other fields of that name are not meant.
        is_an_arm = not mark.within and mark.path == (*ours.path, ours.key)
        return is_around or is_finer or is_an_arm

    foreign = [mark for mark in known if not any(stands_for(ours, mark) for ours in own)]
    whole = [mark for mark in own if mark.replacement.startswith(("[", "{"))]
    return _Marks(foreign, whole, [json.loads(mark.replacement) for mark in (*own, *known)])


def _by_version(
    cls: type[Event], row: EventRow, among: list[KnownMark]
) -> Iterator[tuple[View, list[KnownMark]]]:
    """Each version from the row's own on that has marks. A field keeps its mark in later ones."""
    stored = _version(row)
    versions: dict[int, list[KnownMark]] = defaultdict(list)
    for mark in among:
        versions[max(mark.version, stored)].append(mark)
    for version in sorted(versions):
        yield partial(_upcast, cls, range(stored, version)), versions[version]


def _version(row: EventRow) -> int:
    name, _, number = row.event.rpartition("@")
    return int(number) if name and number.isdecimal() else 1


def _upcast(cls: type[Event], versions: range, data: Any) -> Any:
    for version in versions:
        data = cls.__upcasters__[version](deepcopy(data))
    return json.loads(to_json(data, bytes_mode="base64")) if versions else data


def with_extra(extra: str | None, **changes: Any) -> str | None:
    """The column `extra` with some entries set, or where they are empty, removed."""
    before = orjson.loads(extra or "{}")
    after = {
        name: value for name, value in (before | changes).items() if value or name not in changes
    }
    if after == before:
        return extra
    return orjson.dumps(after, default=tuple).decode() if after else None


def _text(data: Any) -> str:
    return json.dumps(data, ensure_ascii=False, separators=(",", ":"))


def _with(row: EventRow, data: Any, notes: list[Any]) -> EventRow:
    return row._replace(data=_text(data), extra=with_extra(row.extra, notes=notes, erased=True))


def _notes_beside(row: EventRow, data: Any) -> list[Any]:
    """A row's notes, but for those on values that `data` replaces, such as a time's zone."""
    notes = orjson.loads(row.extra or "{}").get("notes", [])
    changed = {path for path, _, _ in _differences(json.loads(row.data), data)} if notes else set()
    return [
        note
        for note in notes
        if changed.isdisjoint(tuple(note[0][:end]) for end in range(len(note[0]) + 1))
    ]


def _differences(before: Any, after: Any, path: Path = ()) -> Iterator[tuple[Path, Any, Any]]:
    if isinstance(before, dict) and isinstance(after, dict) and before.keys() == after.keys():
        for name in before:
            yield from _differences(before[name], after[name], (*path, name))
    elif isinstance(before, list) and isinstance(after, list) and len(before) == len(after):
        for index, pair in enumerate(zip(before, after, strict=True)):
            yield from _differences(*pair, (*path, index))
    elif before != after:
        yield path, before, after


def _pulled_back(stored: Any, view: View, before: Any, after: Any) -> Any:
    """The stored JSON with the changes that are to turn its view from `before` into `after`.

    A value is mostly in the same place. If an upcaster has moved it, it is found by what it is.
    """
    differences, held = list(_differences(before, after)), dict(marks.parts(stored))
    moved = [each for each in differences if each[0] not in held or held[each[0]] != each[1]]
    changes = {path: new for path, old, new in differences if path in held and held[path] == old}
    by_value, wanted = defaultdict(list), Counter(_text(old) for _, old, _ in moved)
    for path in held.keys() - changes.keys() if moved else ():
        by_value[_text(held[path])].append(path)
    meant = {path for path, _, _ in differences}
    for path, old, new in moved:
        found = by_value.pop(_text(old), [])
        if len(found) > wanted[_text(old)]:  # Some are equal to it by chance.
            found = [each for each in found if _feeds(stored, view, before, each, new, meant)]
        # A validator may have changed its spelling, but it must hold nothing that is out of view.
        is_same = path in held and not (_is_nested(held[path]) and _beyond(held[path], old))
        changes |= dict.fromkeys(found or ([path] if is_same else []), new)
    return _set(stored, changes)


def _feeds(stored: Any, view: View, before: Any, path: Path, new: Any, meant: set[Path]) -> bool:
    """Whether a new value in one place changes some of what is meant, and nothing else."""
    changed = _effects(stored, view, before, path, new)
    return bool(changed) and changed <= meant


def _unseen(stored: Any, view: View, before: Any, harmless: list[Any]) -> Iterator[Path]:
    """The places whose values have no part in what the view shows."""
    missing = _beyond(stored, before)
    for path, value in marks.parts(stored):
        if not _is_nested(value) and _text(value) in missing and value not in (None, "", *harmless):
            other = (
                f"x{value}" if isinstance(value, str) else not value if value is True else value + 1
            )
            if not _effects(stored, view, before, path, other):
                yield path


def _effects(stored: Any, view: View, before: Any, path: Path, value: Any) -> set[Path]:
    """Where the view changes if one stored place gets another value."""
    try:
        return {each for each, _, _ in _differences(before, view(_set(stored, {path: value})))}
    except Exception:
        return {()}  # The application's code has looked at it, and will not have it.


def _set(data: Any, changes: dict[Path, Any]) -> Any:
    root = [deepcopy(data)]
    for path, value in changes.items():
        for holder, step in marks.places(root, (0, *path)):
            holder[step] = value
    [data] = root
    return data


def _is_nested(value: Any) -> bool:
    return isinstance(value, dict | list)


def _beyond(these: Any, those: Any) -> Counter[str]:
    """The plain values that some JSON has more of than other JSON."""
    ours, theirs = (
        Counter(_text(value) for _, value in marks.parts(each) if not _is_nested(value))
        for each in (these, those)
    )
    return ours - theirs
