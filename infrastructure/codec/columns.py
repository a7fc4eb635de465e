"""A record's fields as the columns of its state row, which is what queries read."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from decimal import Decimal
from enum import Enum
from functools import partial
from itertools import chain, count
from operator import attrgetter
from typing import Any, NamedTuple

from erstwhile.domain.model.aggregate import ENGINE_FIELDS, Aggregate
from erstwhile.domain.model.fields import ModelField, fields_of, require_indexable
from erstwhile.domain.model.lifecycle import Lifecycle
from erstwhile.domain.values.values import INDEX
from erstwhile.infrastructure.codec import scalars
from erstwhile.infrastructure.codec.scalars import MARK, Scalar, escaped, for_search
from erstwhile.infrastructure.store.rows import Row
from erstwhile.infrastructure.store.state_tables import Shape, Shown

# A list is one text, with a separator around each element. A mapping is a list of entries.
SEPARATOR = MARK + "\x02"
TEXT_OF_KEY, NUMBER_OF_KEY = MARK + "\x03", MARK + "\x04"
# With a leading zero it is a code.
NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,39})(\.[0-9]{1,40})?")

# A row of PostgreSQL must fit a page, where a value that is kept elsewhere still takes 18 bytes.
_MOST_COLUMNS = 350
_MOST_SHOWN = 1000
_LONGEST_NAME = 63
ENGINE_COLUMNS = {"updated_at": "at", "state_since": "since"}
_MANY = {"": "text", "_folded": "text"}


class Stored(NamedTuple):
    """One field, and its columns."""

    field: ModelField
    scalar: Scalar
    columns: Mapping[str, str]  # their kinds, by name
    encode: Callable[[Any], Row]  # from the whole record


class Columns:
    """The columns of one type. They are named by number, since a field may have any name."""

    def __init__(self, cls: type[Aggregate]) -> None:
        require_indexable(cls, cls.__indexed__)
        self._cls = cls
        self._indexed = {name for index in cls.__indexed__ for name in index}
        self._declared = fields_of(cls)
        own = [field for field in self._declared.values() if field.name not in ENGINE_FIELDS]
        self.fields = {
            field.name: self._stored(field, f"f{number}")
            for number, field in enumerate(sorted(own, key=self._rank))
        }
        self.keys = {
            name: _keys(cls.lifecycle, name, f"k{number}")
            for number, name in enumerate(sorted(set(cls.lifecycle.lookups) - {INDEX}))
        }
        self.searches = {name: _search(self._declared[name]) for name in _SEARCHABLE}
        # What has no room in the table is worked out from the records, when a query names it.
        self._kept = _first([*self.fields.values(), *self.keys.values()], _MOST_COLUMNS)
        self._kept.append(self.searches["id"])
        self._encoders = [each.encode for each in self._kept]
        self.shape = self._shape()

    def _rank(self, field: ModelField) -> tuple[Any, ...]:
        """A scan reaches the first columns soonest, so the small and the wanted go there."""
        is_long = field.scalar is str
        order = (field.shape != "scalar", len(field.path), is_long, field.path)
        return field.name not in self._indexed, *order

    def _stored(self, field: ModelField, column: str) -> Stored:
        scalar = scalars.BY_TYPE[field.scalar]
        if scalar is scalars.TEXT and field.name in self._indexed:
            scalar = scalars.INDEXED_TEXT
        encode: Callable[[Any], Row]
        if field.shape == "scalar":
            kinds, encode = scalar.columns, scalar.encode
        elif field.shape == "opaque":
            kinds, encode = scalar.columns, lambda value: (1,)
        elif field.shape == "list":
            kinds, encode = _MANY, partial(encode_list, field, scalar)
        else:
            kinds, encode = _MANY, _encode_mapping
        columns = {column + ending: kind for ending, kind in kinds.items()}
        return Stored(field, scalar, columns, _encoder(_getter(field), encode, len(columns)))

    def values(self, record: Aggregate) -> Row:
        """A record's columns, in the order of `shape.fields`."""
        row: Row = ()
        for encode in self._encoders:
            row += encode(record)
        return row

    def is_kept(self, name: str) -> bool:
        """Whether everything about a field can be answered from the table."""
        stored = self.fields.get(name) or self.searches.get(name)
        return name == "version" or stored in self._kept

    def _shape(self) -> Shape:
        indexed = [self.fields[name] for name in self.fields if name in self._indexed]
        return Shape(
            fields={name: f"{kind}?" for each in self._kept for name, kind in each.columns.items()},
            past_fields=tuple(name for each in indexed for name in each.columns),
            indexes=tuple(map(self._index, self._cls.__indexed__)),
            is_shared=not self._cls.__scoped__,
        )

    def _index(self, names: tuple[str, ...]) -> tuple[str, ...]:
        columns: list[str] = []
        for name in names:
            if stored := self.fields.get(name):
                columns += list(stored.columns)[: stored.scalar.keys]
            else:
                columns.append(ENGINE_COLUMNS.get(name, name))
        return tuple(columns)

    def shown(self) -> list[Shown]:
        """The columns of the type's view."""
        shown = [
            Shown("id", "text", "id"),
            Shown("tenant", "text", "tenant"),
            Shown("workspace", "text", "workspace"),
            Shown("version", "count", "version"),
            Shown("state", "text", "state"),
            Shown("created_at", "time", "created_at"),
            Shown("updated_at", "time", "at"),
            Shown("state_since", "time", "since"),
        ]
        shown = [each for each in shown if each.name in ENGINE_FIELDS or not self._has(each.name)]
        for name in self._cls.model_fields:
            if name not in ENGINE_FIELDS:
                shown += self._shown(name)
        return _told_apart(shown[:_MOST_SHOWN])

    def _has(self, name: str) -> bool:
        return name in self._cls.model_fields

    def _shown(self, name: str) -> Iterable[Shown]:
        inside = [each for each in self._declared.values() if each.path[0] == name]
        if name not in self._declared:
            yield Shown(name, "json", path=(name,))
        for field in inside:
            stored, label = self.fields[field.name], "__".join(field.path)
            column, *_ = stored.columns
            if field.shape == "scalar" and column in self.shape.fields:
                yield Shown(label, stored.scalar.kind, column)
            else:
                yield Shown(label, "json", path=field.path)


_SEARCHABLE = ("id", "state", "tenant", "workspace")


def _told_apart(columns: list[Shown]) -> list[Shown]:
    """SQLite ignores the case of a name, and PostgreSQL its end. A later one gets a number."""
    found: dict[str, Shown] = {}
    for column in columns:
        for ending in chain([""], (f"_{number}" for number in count(2))):
            start = column.name.encode()[: _LONGEST_NAME - len(ending)].decode(errors="ignore")
            if (start + ending).lower() not in found:
                found[(start + ending).lower()] = column._replace(name=start + ending)
                break
    return list(found.values())


def _search(field: ModelField) -> Stored:
    """The engine's own text has a column already, and lacks only its form without case."""
    read = attrgetter(field.name)
    columns = {f"{field.name}_folded": "text"}
    return Stored(field, scalars.TEXT, columns, lambda record: (for_search(read(record) or ""),))


def _keys(lifecycle: Lifecycle, name: str, column: str) -> Stored:
    def held(record: Aggregate) -> list[str] | None:
        return sorted(lifecycle.keys_under(name, record)) or None

    field = ModelField((name,), "list", str, str, optional=True)
    columns = {column + ending: kind for ending, kind in _MANY.items()}
    encode = _encoder(held, partial(encode_list, field, scalars.TEXT), len(columns))
    return Stored(field, scalars.TEXT, columns, encode)


def _first(fields: list[Stored], room: int) -> list[Stored]:
    kept = []
    for stored in fields:
        room -= len(stored.columns)
        if room >= 0:
            kept.append(stored)
    return kept


def _getter(field: ModelField) -> Callable[[Any], Any]:
    is_enum = isinstance(field.declared, type) and issubclass(field.declared, Enum)
    if len(field.path) == 1 and not is_enum:
        return attrgetter(field.name)

    def get(value: Any) -> Any:
        for name in field.path:
            if value is not None:
                value = value.get(name) if isinstance(value, dict) else getattr(value, name)
        return plain(value)

    return get


def plain(value: Any) -> Any:
    """A member of an enumeration is stored as its value."""
    return value.value if isinstance(value, Enum) else value


def _encoder(
    get: Callable[[Any], Any], encode: Callable[[Any], Row], width: int
) -> Callable[[Any], Row]:
    empty = (None,) * width

    def columns(record: Any) -> Row:
        try:
            value = get(record)
            return empty if value is None else encode(value)
        except (TypeError, ValueError, AttributeError, ArithmeticError):
            # A validator may give a field a value of another type. That is no reason to refuse it.
            return empty

    return columns


def encode_list(field: ModelField, scalar: Scalar, values: Collection[Any]) -> Row:
    """The columns of a list. An element that is None is left out."""
    if isinstance(scalar, scalars.TextScalar) and scalars.need_no_escape(values):
        elements = list(values)
    else:
        elements = [scalar.element(plain(value)) for value in values if value is not None]
    if field.is_unordered:
        elements.sort()
    return _joined(elements)


def _encode_mapping(mapping: Mapping[str, Any]) -> Row:
    entries, searched = [], []
    for key, value in sorted(mapping.items()):
        if value is not None:
            key, text = escaped(key), escaped(str(value))
            entries.append(key + TEXT_OF_KEY + text)
            if not text.isascii():
                searched.append(key + TEXT_OF_KEY + str(for_search(text)))
            if NUMBER.fullmatch(text) or not (isinstance(value, str) or value != value):
                entries.append(key + NUMBER_OF_KEY + scalars.spelled_out(Decimal(text)))
    return _listed(entries), _listed(searched) if searched else None


def _joined(elements: list[str]) -> Row:
    text = _listed(elements)
    return text, for_search(text)


def _listed(elements: list[str]) -> str:
    return SEPARATOR.join(["", *elements, ""])
