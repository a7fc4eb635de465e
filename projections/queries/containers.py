"""Terms for lists of scalars, for the keys of claims and indexes, and for a mapping's entries."""

from decimal import Decimal
from functools import reduce
from typing import Any

from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.model.filters import Condition, lacks
from erstwhile.domain.model.lifecycle import lookup_key
from erstwhile.domain.model.times import Moment
from erstwhile.domain.values import matching
from erstwhile.domain.values.field_type import EQUALITY, MEMBERSHIP, SEARCH
from erstwhile.infrastructure.codec.columns import (
    NUMBER,
    NUMBER_OF_KEY,
    SEPARATOR,
    TEXT_OF_KEY,
    Stored,
    encode_list,
)
from erstwhile.infrastructure.codec.scalars import (
    UNROUNDED,
    escaped,
    from_spelled,
    spelled_out,
    unescaped,
)
from erstwhile.infrastructure.store.database import Database, packed
from erstwhile.infrastructure.store.rows import Row
from erstwhile.infrastructure.store.schema import LOOKUPS
from erstwhile.projections.queries.own_fields import cast, member
from erstwhile.projections.queries.terms import (
    NEVER,
    Parameters,
    Range,
    Ranked,
    Reading,
    Single,
    Sum,
    Term,
    among,
    invalid_operand,
    search,
)
from erstwhile.projections.state.lookups import held

_MOST_INLINE = 20


class ListField(Term):
    """A record meets a condition if any of its elements does. `==` takes a whole list."""

    kind = "list"
    stored: Stored

    def __init__(self, db: Database, params: Parameters, stored: Stored) -> None:
        self._db, self._params = db, params
        self.name, self.stored = stored.field.name, stored
        self._column, self._folded = (f"s.{column}" for column in stored.columns)

    def condition(self, condition: Condition) -> str:
        searches = SEARCH if self.stored.field.scalar is str else ()
        operators = [*EQUALITY, *MEMBERSHIP, "is_in", *searches, *matching.NULL_TESTS]
        if condition.op not in operators:
            raise lacks(condition, self.kind, operators)
        op, value = condition.op, condition.value
        if op in matching.NULL_TESTS or (op in EQUALITY and value is None):
            return f"{self._column} IS {'' if op in ('is_null', 'eq') else 'NOT '}NULL"
        try:
            if op in SEARCH:
                return self._search(op, escaped(matching.needle(value)))
            if op in EQUALITY:
                sql = self._equals(value)
                return sql if op == "eq" else f"({sql}) IS NOT TRUE"
            return self._holds_any(condition.elements() if op == "is_in" else [value])
        except ValueError as error:
            raise invalid_operand(self.name, error) from None

    def _search(self, op: str, needle: str) -> str:
        text = f"coalesce({self._folded}, {self._column})"
        if not needle:
            has_any = f"length({self._column}) > {len(SEPARATOR)}"
            return f"NOT {has_any}" if op == "not_contains" else has_any
        needle = {"starts_with": SEPARATOR + needle, "ends_with": needle + SEPARATOR}.get(
            op, needle
        )
        op = op if op == "not_contains" else "contains"
        return search(self._db, self._params, text, op, needle)

    def _equals(self, raw: Any) -> str:
        if not isinstance(raw, list | tuple | set | frozenset):
            raise InvalidInput("== takes a whole list: use any_eq for one element")
        values = [cast(self.stored.field, each) for each in raw]
        text, _ = encode_list(self.stored.field, self.stored.scalar, values)
        return f"{self._column} = {self._params.add(text)}"

    def _holds_any(self, raws: list[Any]) -> str:
        field, scalar = self.stored.field, self.stored.scalar
        sought = [SEPARATOR + scalar.element(cast(field, raw)) + SEPARATOR for raw in raws]
        found = f"{self._db.sql.locator}({self._column}, {{}}) > 0"
        if len(sought) <= _MOST_INLINE:
            return " OR ".join(found.format(self._params.text(each)) for each in sought) or NEVER
        listed = self._db.sql.listed({"c": "text"}, self._params.add(packed(list(zip(sought)))))
        return f"EXISTS (SELECT 1 FROM ({listed}) sought WHERE {found.format('sought.c')})"

    def grouping(self, *, careful: bool) -> Reading:
        field, scalar = self.stored.field, self.stored.scalar

        def read(text: str | None) -> list[Ranked | None]:
            keys = map(scalar.key_of_element, set((text or "").split(SEPARATOR)[1:-1]))
            return [Ranked(key, _shortest(member(field, scalar.decode(*key)))) for key in keys] or [
                None
            ]

        return Reading([self._column], read)


def _shortest(value: Any) -> Any:
    """A list does not keep the number of places that its decimals were written with."""
    if isinstance(value, Decimal) and value.is_finite():
        return Decimal(f"{UNROUNDED.normalize(value):f}")
    return value


class LookupKeys(ListField):
    """The keys of a claim or an index. A known key is found in the look-ups, now or in the past."""

    kind = "keys"

    def __init__(
        self, db: Database, params: Parameters, stored: Stored, generation: int, moment: Moment
    ) -> None:
        super().__init__(db, params, stored)
        self._generation, self._moment = generation, moment

    def _sought(self, condition: Condition | None) -> list[str] | None:
        if condition is None or condition.value is None:
            return None
        if condition.op not in (*EQUALITY, "any_eq", "is_in"):
            return None
        keys = condition.elements() if condition.op == "is_in" else [condition.value]
        return [lookup_key(self.name, key) for key in keys if key != ""]

    def columns(self, condition: Condition | None = None) -> set[str]:
        return super().columns() if self._sought(condition) is None else set()

    def condition(self, condition: Condition) -> str:
        if (keys := self._sought(condition)) is None:
            return super().condition(condition)
        params = self._params
        is_sought = among(self._db, params, ["l.key"], ["text"], set(zip(keys)))
        probe = (
            f"SELECT 1 FROM {LOOKUPS} l WHERE l.generation = {params.add(self._generation)} "
            f"AND l.name = {params.add(self.name)} AND {held(self._moment, 'l.')} "
            f"AND {is_sought} AND l.tenant = s.tenant AND l.id = s.id LIMIT 1"
        )
        return f"({probe}) IS {'' if condition.op == 'ne' else 'NOT '}NULL"

    def ranges(self, condition: Condition) -> list[Range] | None:
        if (keys := self._sought(condition)) is None or condition.op == "ne":
            return None
        return [Range(self._generation, self.name, key, key + "\x01") for key in keys]

    def sort_key(self) -> list[str]:
        return [self._column]

    def key_of(self, record: Any) -> Row | None:
        return self.stored.encode(record)[:1]


class MappingEntry(Single):
    """One key of a mapping. Text that is written as a number is also compared as one."""

    key_kinds = ("text",)
    stored: Stored

    def __init__(
        self, db: Database, params: Parameters, stored: Stored, name: str, key: str
    ) -> None:
        super().__init__(db, params)
        self.name, self.stored, self._key = name, stored, escaped(key)
        self._scalar = stored.field.scalar
        self.kind = "text" if self._scalar is str else "number"
        self.zero = Decimal(0) if self._scalar is str else self._scalar()
        column, folded = (f"s.{column}" for column in stored.columns)
        self._text, self._number = (self._entry(column, of) for of in (TEXT_OF_KEY, NUMBER_OF_KEY))
        self.keys = [self._text if self._scalar is str else self._number]
        if self._scalar is str:
            self.searched = f"coalesce({self._entry(folded, TEXT_OF_KEY)}, {self._text})"
        # A number's text starts with a character below 4, so numbers come first.
        self._order = f"coalesce({self._number}, '4' || {self._text})"

    def _entry(self, column: str, mark: str) -> str:
        start, locate = SEPARATOR + self._key + mark, self._db.sql.locator
        place = f"{locate}({column}, {self._params.text(start)})"
        rest = f"substr({column}, {place} + {len(start)})"
        end = f"{locate}({rest}, {self._params.text(SEPARATOR)})"
        return f"CASE WHEN {place} > 0 THEN substr({rest}, 1, {end} - 1) END"

    def _as_number(self, raw: Any) -> Decimal | None:
        if isinstance(raw, int | float | Decimal) or NUMBER.fullmatch(str(raw)):
            return cast(self.stored.field._replace(declared=Decimal), raw)  # type: ignore[no-any-return]
        return None

    def operand(self, raw: Any) -> Row:
        """A number is known by its place in the order, and other text by itself."""
        number = self._as_number(raw)
        if number is None and self._scalar is not str:
            number = cast(self.stored.field._replace(declared=Decimal), raw)
        return (escaped(cast(self.stored.field, raw)) if number is None else spelled_out(number),)

    def _among(self, raws: list[Any]) -> str:
        keys: dict[str, set[Row]] = {self._number: set(), self._text: set()}
        for raw in raws:
            keys[self._text if self._as_number(raw) is None else self._number].add(
                self.operand(raw)
            )
        each = (
            among(self._db, self._params, [sql], ["text"], found) for sql, found in keys.items()
        )
        return " OR ".join(each)

    def _compared(self, sign: str, raw: Any) -> str:
        if (number := self._as_number(raw)) is None:
            return super()._compared(sign, raw)
        return f"{self._number} {sign} {self._params.add(spelled_out(number))}"

    def sort_key(self) -> list[str]:
        return [self._order]

    def key_of(self, record: Any) -> Row | None:
        entries = (self.stored.encode(record)[0] or "").split(SEPARATOR)
        for mark, prefix in ((NUMBER_OF_KEY, ""), (TEXT_OF_KEY, "4")):
            for entry in entries:
                if entry.startswith(self._key + mark):
                    return (prefix + entry.removeprefix(self._key + mark),)
        return (None,)

    def _value(self, number: Decimal) -> Any:
        if self._scalar in (int, float):
            return self._scalar(number)
        return _shortest(number)

    def _ranked(self, key: str | None) -> Ranked | None:
        if key is None:
            return None
        is_text = key.startswith("4")
        return Ranked((key,), unescaped(key[1:]) if is_text else self._value(from_spelled(key)))

    def grouping(self, *, careful: bool) -> Reading:
        if self._scalar is not str:
            return Reading([self._number], lambda key: [self._ranked(key)])

        def read(text: str | None) -> list[Ranked | None]:
            if text is None:
                return [None]
            order = spelled_out(Decimal(text)) if NUMBER.fullmatch(text) else "4"
            return [Ranked((order, text), unescaped(text))]

        return Reading([self._text], read)

    def extreme(self, op: str, *, careful: bool) -> Reading:
        return Reading([f"{op}({self._order})"], self._ranked)

    def sum(self, count: str, *, careful: bool) -> Reading:
        def read(listed: str | None) -> Sum:
            numbers = [from_spelled(each) for each in listed.split(",")] if listed else []
            return Sum(self._value(reduce(UNROUNDED.add, numbers, Decimal(0))), len(numbers))

        return Reading([f"{self._db.sql.joiner}({self._number}, ',')"], read)
