"""Scalars as columns of whole numbers and text, which both databases compare exactly and alike.

Each kind of scalar has one or more columns. The first `keys` of them sort as the values do.
"""

import struct
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from datetime import UTC, date, datetime, time, timedelta
from decimal import MAX_EMAX, MAX_PREC, MIN_EMIN, ROUND_FLOOR, Context, Decimal
from hashlib import sha256
from math import isfinite
from typing import Any, ClassVar
from uuid import UUID

from erstwhile.domain.model.fields import MAX_DIGITS, sortable
from erstwhile.domain.model.times import MICROSECOND, from_micros
from erstwhile.domain.values.cells import folded
from erstwhile.infrastructure.store.rows import Row

UNROUNDED = Context(prec=MAX_PREC, Emax=MAX_EMAX, Emin=MIN_EMIN)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_FIRST_DAY = _EPOCH.toordinal()


class Scalar(ABC):
    """One kind of scalar."""

    columns: ClassVar[Mapping[str, str]] = {"": "int"}  # the kind of each, by its name's ending
    keys = 1
    kind: str  # as messages and views call it

    @abstractmethod
    def encode(self, value: Any) -> Row:
        """A value as its columns."""

    @abstractmethod
    def decode(self, *stored: Any) -> Any:
        """A value from its keys."""

    def key(self, value: Any) -> Row:
        """The columns that a value is compared by."""
        return self.encode(value)[: self.keys]

    def element(self, value: Any) -> str:
        """A value as text, which is equal only for equal values."""
        return " ".join(map(str, self.key(value)))

    def key_of_element(self, element: str) -> Row:
        """The key that `element` was made from."""
        number, *rest = element.split(" ", 1)
        return (int(number), *rest)


class Ordinal(Scalar):
    """What a 64-bit number stands for."""

    def __init__(
        self, kind: str, to_number: Callable[[Any], int], from_number: Callable[[int], Any]
    ) -> None:
        self.kind, self._to_number, self._from_number = kind, to_number, from_number

    def encode(self, value: Any) -> Row:
        return (self._to_number(value),)

    def decode(self, *stored: Any) -> Any:
        return self._from_number(*stored)


# Text

MARK = "\x01"
"""In stored text, it only ever stands before one of the characters 2 to 6."""

MAX_KEY_BYTES = 320
_CUT = MARK + "\x04"
_DIGEST_LENGTH = 20


def escaped(text: str) -> str:
    """PostgreSQL has no NUL. The order is kept."""
    if "\0" in text or MARK in text:
        return text.replace(MARK, MARK + "\x06").replace("\0", MARK + "\x05")
    return text


def need_no_escape(values: Collection[Any]) -> bool:
    """Whether all are plain texts that are stored as they are. It is quick on a long list."""
    if set(map(type, values)) != {str}:
        return False
    text = "".join(values)
    return "\0" not in text and MARK not in text


def unescaped(text: str) -> str:
    """The reverse of `escaped`."""
    if MARK in text:
        return text.replace(MARK + "\x05", "\0").replace(MARK + "\x06", MARK)
    return text


def for_search(stored: str) -> str | None:
    """Text without its case, or None where the database can ignore the case by itself."""
    return None if stored.isascii() else folded(stored)


class TextScalar(Scalar):
    """Text in the order of its code points."""

    columns: ClassVar[Mapping[str, str]] = {"": "text", "_folded": "text"}
    kind = "text"

    def encode(self, value: Any) -> Row:
        text = escaped(value if type(value) is str else str(value))
        return text, None if text.isascii() else folded(text)

    def decode(self, *stored: Any) -> Any:
        return unescaped(*stored)

    def element(self, value: Any) -> str:
        return escaped(str(value))

    def key_of_element(self, element: str) -> Row:
        return (element,)


class IndexedText(TextScalar):
    """An index entry has a limit, so long text is known by its start and its digest."""

    columns: ClassVar[Mapping[str, str]] = {**TextScalar.columns, "_whole": "text"}

    def encode(self, value: Any) -> Row:
        text = escaped(value if type(value) is str else str(value))
        if len(text) <= MAX_KEY_BYTES // 4 or len(raw := text.encode()) <= MAX_KEY_BYTES:
            return text, None if text.isascii() else folded(text), None
        start = raw[:MAX_KEY_BYTES].decode(errors="ignore").removesuffix(MARK)
        return start + _CUT + sha256(raw).hexdigest()[:_DIGEST_LENGTH], folded(text), text

    @staticmethod
    def is_cut(key: str) -> bool:
        """Whether a key is only the start of its text."""
        return _CUT in key


class Identifier(TextScalar):
    """A UUID, as its text."""

    kind = "uuid"

    def decode(self, *stored: Any) -> Any:
        return UUID(*stored)


# Numbers

MAX_EXACT_DIGITS = 100
_ROUNDING = Context(prec=MAX_EXACT_DIGITS, Emax=MAX_DIGITS, Emin=MAX_EXACT_DIGITS - MAX_DIGITS)
_ROUNDING.clear_traps()
_LIMIT = 2**61


def spelled_out(number: Decimal | int) -> str:
    """Text that sorts as the number does, then a space, and then the number as one writes it."""
    number = _ROUNDING.normalize(number) or Decimal(0)
    if number.is_infinite():
        return f"{'3' if number > 0 else '/'} {number}"
    return f"{sortable(number)} {number}"


def from_spelled(text: str) -> Decimal:
    """The reverse of `spelled_out`."""
    _, _, written = text.partition(" ")
    return Decimal(written)


class Whole(Scalar):
    """An integer, as twice its count of units.

    A number that is no whole count, or too large a one, gets the odd number that lies between its
    neighbours, and is spelled out beside that. So the first column alone can tell any number from
    an ordinary one.
    """

    columns: ClassVar[Mapping[str, str]] = {"": "int", "_rest": "text"}
    keys = 2
    kind = "int"
    places = 0  # of a unit

    def encode(self, value: Any) -> Row:
        if type(value) is int and -_LIMIT < value < _LIMIT:
            return 2 * value, ""
        return self._split(Decimal(value))

    def _split(self, number: Decimal) -> tuple[int, str]:
        number = _ROUNDING.plus(number)
        exact = UNROUNDED.scaleb(number, self.places)
        units = int(
            max(Decimal(-_LIMIT), min(exact.to_integral_value(ROUND_FLOOR), Decimal(_LIMIT)))
        )
        if abs(units) < _LIMIT and units == exact:
            return 2 * units, ""
        return 2 * units + 1, spelled_out(number)

    def halves(self, number: Decimal) -> int:
        """A number's first column."""
        halves, _ = self._split(number)
        return halves

    def amount(self, halves: int) -> Decimal:
        """What an even first column stands for."""
        return UNROUNDED.scaleb(halves // 2, -self.places)

    def written(self, halves: int, places: int = 0) -> Any:
        """The same as a value of this kind, which has so many decimal places."""
        return self.value(self.amount(halves))

    def decode(self, *stored: Any) -> Any:
        halves, rest = stored
        return self.value(from_spelled(rest) if rest else self.amount(halves))

    def value(self, number: Decimal) -> Any:
        """A number as a value of this kind."""
        return int(number) if number.is_finite() else number


class Duration(Whole):
    """A timedelta, in microseconds."""

    kind = "duration"

    def encode(self, value: Any) -> Row:
        return super().encode(value // MICROSECOND)

    def value(self, number: Decimal) -> Any:
        return MICROSECOND * round(number)


class Exact(Whole):
    """A decimal, whose unit is a millionth, with the number of places that it was written with."""

    columns: ClassVar[Mapping[str, str]] = {**Whole.columns, "_places": "int"}
    kind = "decimal"
    places = 6

    def encode(self, value: Any) -> Row:
        text = str(value)
        whole, _, fraction = text.partition(".")
        is_plain = text[-1].isdigit() and "E" not in text and "e" not in text
        if is_plain and len(whole) <= 12 and len(fraction) <= 6:
            return 2 * int(whole + fraction.ljust(6, "0")), "", len(fraction)
        number = Decimal(text)
        if number.is_nan():
            return None, None, None
        exponent = number.as_tuple().exponent
        places = -exponent if isinstance(exponent, int) else 0
        return (*self._split(number), max(0, min(places, MAX_DIGITS)))

    def value(self, number: Decimal) -> Any:
        return number

    def written(self, halves: int, places: int = 0) -> Any:
        return Decimal(f"{halves * 10**places // (2 * 10**self.places)}E-{places}")


def with_places(number: Decimal, places: int) -> Decimal:
    """A number that has no more than so many decimal places, written with that many."""
    return UNROUNDED.quantize(number, _unit(places)) if number.is_finite() else number


def _unit(places: int) -> Decimal:
    return Decimal((0, (1,), -places))


_DOUBLE, _BITS = struct.Struct(">d"), struct.Struct(">q")


class Real(Scalar):
    """A float. It is compared by its bits, which no conversion to text can round."""

    columns: ClassVar[Mapping[str, str]] = {"": "int", "_real": "real"}
    kind = "real"

    def encode(self, value: Any) -> Row:
        number = float(value)
        if number != number:
            return None, None
        [bits] = _BITS.unpack(_DOUBLE.pack(abs(number)))
        return -bits if number < 0 else bits, number if isfinite(number) else None

    def decode(self, *stored: Any) -> Any:
        [bits] = stored
        [size] = _DOUBLE.unpack(_BITS.pack(abs(bits)))
        return -size if bits < 0 else size


# Times


def _micros(moment: datetime) -> int:
    aware = moment.replace(tzinfo=UTC) if moment.utcoffset() is None else moment
    return (aware - _EPOCH) // MICROSECOND


def _since_midnight(clock: time) -> int:
    return _micros(datetime.combine(_EPOCH, clock.replace(tzinfo=None)))


def day_number(day: date) -> int:
    """Days since 1970."""
    return day.toordinal() - _FIRST_DAY


def numbered_day(number: int) -> date:
    """The reverse of `day_number`."""
    return date.fromordinal(number + _FIRST_DAY)


TEXT, INDEXED_TEXT = TextScalar(), IndexedText()
TIME = Ordinal("time", _micros, from_micros)
COUNTER = Ordinal("int", int, int)
BY_TYPE: Mapping[type, Scalar] = {
    str: TEXT,
    UUID: Identifier(),
    bool: Ordinal("bool", int, bool),
    int: Whole(),
    Decimal: Exact(),
    float: Real(),
    timedelta: Duration(),
    datetime: TIME,
    date: Ordinal("date", day_number, numbered_day),
    time: Ordinal("time of day", _since_midnight, lambda micros: from_micros(micros).time()),
}
