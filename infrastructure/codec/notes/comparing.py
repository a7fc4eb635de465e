"""Compares a value with the copy that its JSON gives, at every depth, and notes what differs."""

from collections import defaultdict, deque
from collections.abc import Collection, Iterable
from copy import copy as shallow_copy
from dataclasses import is_dataclass
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from functools import cached_property
from itertools import chain
from operator import attrgetter, eq
from types import NoneType
from typing import Any, NoReturn
from uuid import UUID
from zoneinfo import ZoneInfo

from pydantic import BaseModel
from pydantic_core import TzInfo

from erstwhile.domain.model.storable import is_plain, same, shown
from erstwhile.infrastructure.codec import defaults
from erstwhile.infrastructure.codec.models import parts_of
from erstwhile.infrastructure.codec.notes import classes, factories
from erstwhile.infrastructure.codec.notes.restoring import Note, Notes, Path, members_of

ATOMS = frozenset({str, int, bool, NoneType, float, Decimal, date, timedelta, UUID, bytes})
"""Two equal values of one of these classes cannot be told apart."""

_FIXED_OFFSETS = (NoneType, timezone, TzInfo)
_LONG = 3
_fields_set = attrgetter("__pydantic_fields_set__")


class Inexact(Exception):
    """A value would not read back as it is."""

    def __init__(self, path: Path, problem: str) -> None:
        steps = (f".{step}" if str(step).isidentifier() else f"[{step!r}]" for step in path)
        super().__init__(f"{''.join(steps)} {problem}")


class Inspector:
    """Finds the notes for the instances of one model.

    An event's `apply` gets the copy, now and in a replay. But a state passes through JSON only
    between live events, so much more can set its two histories apart.
    """

    def __init__(self, model: type[BaseModel], *, is_state: bool) -> None:
        self._model, self.is_state = model, is_state

    @cached_property
    def future_fields(self) -> set[tuple[type, str]]:
        """Those that are valid only while their time lies ahead."""
        parts = parts_of(self._model)
        return {(cls, name) for schema, cls, name in parts if schema.get("now_op") == "future"}

    @cached_property
    def varying(self) -> defaults.Suspects:
        """The fields whose defaults may vary."""
        return defaults.suspects(self._model)

    def notes(self, given: BaseModel, copy: BaseModel) -> Notes:
        """What must be done to `copy` to make it `given`. Raises `Inexact` if nothing can."""
        comparison = _Comparison(self)
        comparison.attributes(given, copy, ())
        return comparison.notes


class _Comparison:
    def __init__(self, inspector: Inspector) -> None:
        self._inspector, self._is_state = inspector, inspector.is_state
        self.notes = Notes([], [])
        self._first_seen_at: dict[int, Path] = {}

    def values(self, given: Any, copy: Any, path: Path) -> None:
        notes = self.notes.for_all
        if type(given) is not type(copy):
            copy = self._converted(given, copy, path)
            notes = self.notes.for_apply

        if isinstance(given, datetime | time):
            return self._times(given, copy, path)
        if isinstance(given, BaseModel):
            self.attributes(given, copy, path)
            self._fields_set(given, copy, path)
        elif isinstance(given, list | tuple | deque):
            self.items(given, copy, path)
            if isinstance(given, deque) and given.maxlen != copy.maxlen:
                notes.append(Note(path, "maxlen", given.maxlen))
        elif isinstance(given, dict):
            self._dicts(given, copy, path)
            if isinstance(given, defaultdict):
                notes += _factory_notes(given, copy, path)
        elif isinstance(given, set | frozenset):
            if given != copy:
                _differs(given, copy, path)
            self._members(given, copy, path)
        elif is_dataclass(given):
            self.attributes(given, copy, path)
        elif given != copy:
            _differs(given, copy, path)

        if self._is_state and _can_change(given):
            first = self._first_seen_at.setdefault(id(given), path)
            if first is not path:
                self.notes.for_apply.append(Note(path, "same", first))

    def _converted(self, given: Any, copy: Any, path: Path) -> Any:
        """The field's type has turned the value into an equal one of another class."""
        if self._is_state:
            name = classes.name_of(type(given))
            try:
                converted = classes.converted(copy, classes.named(name))
                is_equal = given == copy
            except (ValueError, TypeError, AttributeError, ArithmeticError):
                is_equal = False
            if is_equal:
                self.notes.for_apply.append(Note(path, "class", name))
                return converted
        _differs(given, copy, path)

    def _times(self, given: Any, copy: Any, path: Path) -> None:
        zone = given.tzinfo
        if isinstance(zone, _FIXED_OFFSETS):
            if given != copy or given.utcoffset() != copy.utcoffset():
                _differs(given, copy, path)
        elif given.isoformat() != copy.isoformat():  # `==` is False in a repeated hour.
            _differs(given, copy, path)
        key = zone.key if isinstance(zone, ZoneInfo) else None
        if key is None and self._is_state and _has_seasons(given):
            raise Inexact(path, f"is in {shown(zone)}, which cannot be stored; use a ZoneInfo")
        if key != getattr(copy.tzinfo, "key", None) or given.fold != copy.fold:
            self.notes.for_all.append(Note(path, "zone", (key, given.fold)))

    def items(self, given: Any, copy: Any, path: Path) -> None:
        if len(given) != len(copy):
            _differs(given, copy, path)
        if not (_are_same_atoms(given, copy) or self._are_same_rows(given, copy, path)):
            for position, (ours, theirs) in enumerate(zip(given, copy, strict=True)):
                self.values(ours, theirs, (*path, position))

    def _are_same_rows(self, given: Any, copy: Any, path: Path) -> bool:
        """Whether a long list holds flat models that need no notes. It looks at all at once."""
        if len(given) < _LONG or self._inspector.future_fields:
            return False
        cls, *others = {*map(type, given), *map(type, copy)}
        if others or not issubclass(cls, BaseModel):
            return False
        if cls.__private_attributes__ or cls.model_config.get("extra") == "allow":
            return False
        ours, theirs = list(map(vars, given)), list(map(vars, copy))
        return (
            ours == theirs
            and _have_same_atom_classes(ours, theirs)
            and all(map(eq, map(_fields_set, given), map(_fields_set, copy)))
            and (
                bool(cls.model_config.get("frozen"))
                or self._are_first_seen(given, range(len(given)), path)
            )
        )

    def _are_same_lists(self, given: dict[Any, Any], copy: dict[Any, Any], path: Path) -> bool:
        """The same for a dict from texts to lists of atoms."""
        ours, theirs = given.values(), copy.values()
        return (
            {*map(type, ours), *map(type, theirs)} == {list}
            and set(map(type, given)) == {str}
            and given == copy
            and _are_same_atoms(list(chain(*ours)), list(chain(*theirs)))
            and self._are_first_seen(ours, given, path)
        )

    def _are_first_seen(self, values: Collection[Any], steps: Iterable[Any], path: Path) -> bool:
        """Note where mutable values are, unless any of them is in another place too."""
        if not self._is_state:
            return True
        places = {id(value): (*path, step) for value, step in zip(values, steps, strict=True)}
        if len(places) < len(values) or not self._first_seen_at.keys().isdisjoint(places):
            return False
        self._first_seen_at |= places
        return True

    def _dicts(self, given: dict[Any, Any], copy: dict[Any, Any], path: Path) -> None:
        keys, values = list(given), list(given.values())
        if len(given) != len(copy):
            _differs(given, copy, path)
        if keys != list(copy) and given.keys() == copy.keys():
            positions = {key: position for position, key in enumerate(copy)}
            order = [positions[key] for key in keys]
            self.notes.for_all.append(Note(path, "order", order))
            items = list(copy.items())
            copy = dict(items[position] for position in order)
        if not _are_same_atoms(keys, list(copy)):
            self._note_members(keys, list(copy), path)
        if not (
            _are_same_atoms(values, list(copy.values())) or self._are_same_lists(given, copy, path)
        ):
            for position, (key, theirs) in enumerate(copy.items()):
                step = key if type(key) is str else position
                self.values(values[position], theirs, (*path, step))

    def _members(self, given: Any, copy: Any, path: Path) -> None:
        kinds = set(map(type, given))
        if len(kinds) > 1 or not kinds <= ATOMS or kinds != set(map(type, copy)):
            ours, theirs = {each: each for each in given}, members_of(copy)
            self._note_members([ours[each] for each in theirs], theirs, path)

    def _note_members(self, given: list[Any], copy: list[Any], path: Path) -> None:
        """Keys and members are changed all at once, since each change may move them."""
        inner = _Comparison(self._inspector)
        try:
            inner.items(given, copy, ())
        except Inexact as error:
            raise Inexact(path, f"has a member that cannot be stored: {error}") from None
        for notes, found in zip(self.notes, inner.notes, strict=True):
            if found:
                notes.append(Note(path, "members", found))

    def attributes(self, given: Any, copy: Any, path: Path) -> None:
        """Those of a model or a dataclass."""
        cls = type(given)
        declared = (
            cls.__pydantic_fields__ if isinstance(given, BaseModel) else cls.__dataclass_fields__
        )
        ours, theirs = _attributes(given), _attributes(copy)
        future = self._inspector.future_fields
        for name, value in ours.items():
            if name not in declared:
                self._undeclared(name, value, copy, path)
                continue
            other = theirs.get(name, ...)
            if future and value and (cls, name) in future:
                problem = "would be unreadable once its time has passed; use a guard"
                raise Inexact((*path, name), problem)
            if type(value) not in ATOMS or type(value) is not type(other) or value != other:
                self.values(value, other, (*path, name))
        if isinstance(given, BaseModel):
            if given.__pydantic_extra__ or copy.__pydantic_extra__:
                self._extra(given.__pydantic_extra__ or {}, copy.__pydantic_extra__ or {}, path)
            if given.__pydantic_private__:
                self._private(given.__pydantic_private__, copy.__pydantic_private__, path)

    def _undeclared(self, name: str, value: Any, copy: Any, path: Path) -> None:
        if not self._is_state or name == "__orig_class__":
            return
        if isinstance(getattr(type(copy), name, None), cached_property):
            if not _are_alike(value, getattr(shallow_copy(copy), name)):
                raise Inexact((*path, name), "is a cached property that is stale; use @property")
            self.notes.for_apply.append(Note(path, "cached", name))
        elif not _are_alike(value, getattr(copy, name, ...)):
            raise Inexact((*path, name), "is not a field, so it would be lost; declare it")

    def _extra(self, given: dict[str, Any], copy: dict[str, Any], path: Path) -> None:
        for name in {*given, *copy}.difference({*given} & {*copy}):
            raise Inexact((*path, name), "is not a field, so it would be lost; declare it")
        for name, value in given.items():
            self.values(value, copy[name], (*path, name))

    def _private(self, given: dict[str, Any], copy: Any, path: Path) -> None:
        lost = {name: v for name, v in given.items() if not _are_alike(v, copy.get(name, ...))}
        for name, value in lost.items():
            # What its author meant to keep out of JSON must not get into the log.
            if not self._is_state or not is_plain(value):
                raise Inexact((*path, name), "is private, so it would be lost; make it a field")
        if lost:
            self.notes.for_all.append(Note(path, "private", lost))

    def _fields_set(self, given: BaseModel, copy: BaseModel, path: Path) -> None:
        unset = copy.__pydantic_fields_set__ - given.__pydantic_fields_set__
        if not unset or not (unset := unset & type(given).__pydantic_fields__.keys()):
            return
        for name in sorted(unset) if self._inspector.varying else ():
            suspects = self._inspector.varying.get((type(given), name), ())
            if any(each.varies(vars(given)) for each in suspects):
                if self._is_state:
                    problem = "has a default that varies, so a replay would differ"
                    raise Inexact((*path, name), f"{problem}; put the value in an event")
                unset.remove(name)  # The event has fixed its value.
        if unset:
            self.notes.for_all.append(Note(path, "unset", sorted(unset)))


def _differs(given: Any, copy: Any, path: Path) -> NoReturn:
    problem = f"is {shown(given)} and would read back as {shown(copy)}"
    raise Inexact(path, f"{problem}; give the field a type that holds it")


def _factory_notes(given: Any, copy: Any, path: Path) -> list[Note]:
    try:
        if factories.are_alike(given.default_factory, copy.default_factory):
            return []
        return [Note(path, "factory", factories.described(given.default_factory))]
    except (ValueError, TypeError):
        problem = "is a defaultdict whose factory cannot be stored; use a dict and setdefault"
        raise Inexact(path, problem) from None


def _attributes(value: Any) -> dict[str, Any]:
    if hasattr(value, "__dict__"):
        return vars(value)  # type: ignore[no-any-return]
    return {name: getattr(value, name, ...) for name in value.__dataclass_fields__}


def _are_same_atoms(given: Any, copy: Any) -> bool:
    kinds = list(map(type, given))
    return ATOMS.issuperset(kinds) and kinds == list(map(type, copy)) and given == copy


def _have_same_atom_classes(ours: list[Any], theirs: list[Any]) -> bool:
    our_classes, their_classes = (
        list(map(type, chain.from_iterable(map(dict.values, rows)))) for rows in (ours, theirs)
    )
    return our_classes == their_classes and ATOMS.issuperset(our_classes)


def _are_alike(one: Any, other: Any) -> bool:
    """Objects that have no equality of their own, as a lock has none, go by their attributes."""
    equality: object = type(one).__eq__
    if type(one) is type(other) and equality is object.__eq__ and one is not other:
        return same(getattr(one, "__dict__", None), getattr(other, "__dict__", None))
    return same(one, other)


def _can_change(value: Any) -> bool:
    if isinstance(value, BaseModel):
        return not value.model_config.get("frozen")
    if is_dataclass(value):
        return not value.__dataclass_params__.frozen  # type: ignore[union-attr]
    return isinstance(value, list | dict | set | deque | bytearray)


def _has_seasons(value: datetime | time) -> bool:
    """Whether arithmetic in a time's zone could differ from that at its present offset."""
    if isinstance(value.tzinfo, _FIXED_OFFSETS) or not isinstance(value, datetime):
        return False
    months = (value.replace(month=month, day=1) for month in range(1, 13))
    return any(each.utcoffset() != value.utcoffset() for each in months)
