"""Reads what people type, on the command line and in the console: times, filters and events."""

import json
import re
from collections import deque
from collections.abc import Collection
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal
from typing import Any
from zoneinfo import ZoneInfo

import orjson
from pydantic import ValidationError

from erstwhile.domain.errors import InvalidInput, LimitExceeded, why
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.filters import MAX_DEPTH, Condition, Filter, Group, Where
from erstwhile.infrastructure.files.times import TimeColumn
from erstwhile.runtime.registry import RESERVED, built_in_refusal

_UNITS = {"w": "weeks", "d": "days", "h": "hours", "m": "minutes", "s": "seconds"}
_TOKEN = re.compile(r"""\s*("[^"]*"|'[^']*'|[<>=!]+|[()]|[^\s()<>=!"']+)""")
_SYMBOLS = {
    "=": "eq",
    "==": "eq",
    "!=": "ne",
    "<>": "ne",
    "<": "lt",
    "<=": "lte",
    ">": "gt",
    ">=": "gte",
}


def parse_time(text: str, zone: tzinfo) -> datetime:
    """A time in any format that can mean only one."""
    column = TimeColumn("time", zone=zone)
    try:
        column.observe(1, text)
        column.settle()
        return column.parse(1, text)
    except InvalidInput:
        raise InvalidInput(
            f"{text!r} is not one clear time; write it as 2024-03-31T09:30:00+02:00"
        ) from None


def parse_zone(option: str, text: str) -> tzinfo:
    """A zone's name or an offset, which was given as `option`."""
    try:
        if text.startswith(("+", "-")):
            return datetime.strptime(text, "%z").tzinfo or UTC
        return UTC if text.upper() in ("UTC", "Z") else ZoneInfo(text)
    except (KeyError, ValueError, OSError):
        raise InvalidInput(
            f"{option} {text!r} is not a time zone, such as Europe/Rome or +02:00"
        ) from None


def parse_duration(text: str) -> timedelta:
    """A duration such as 7d or 1h30m."""
    if not re.fullmatch(r"(\d{1,7}(\.\d+)?[wdhms]){1,5}", text):
        raise InvalidInput(f"{text!r} is not a duration, such as 7d, 12h or 1h30m")
    duration = timedelta(0)
    for number, unit in re.findall(r"([\d.]+)(.)", text):
        duration += timedelta(**{_UNITS[unit]: float(number)})
    return duration


def parse_filter(text: str) -> Where:
    """A filter such as `age > 30 and not city contains port`, or one in JSON.

    Operands stay text, for the field's type to cast.
    """
    if not text.strip():
        return []
    if text.lstrip().startswith(("{", "[")):
        try:
            data: Where = orjson.loads(text)
        except ValueError as error:
            raise InvalidInput(f"the filter is not valid JSON: {error}") from None
        return data
    if _TOKEN.sub("", text).strip():
        raise InvalidInput(f"the filter {text!r} has a quote that is not closed")
    parser = _FilterParser(_TOKEN.findall(text))
    found = parser.parse_or(depth=0)
    if parser.tokens:
        raise InvalidInput(
            f"the filter: expected `and` or `or` before {parser.tokens[0]!r}; quote text "
            f"with spaces"
        )
    return found


class _FilterParser:
    """`tokens` are those not yet read. `not` binds tightest, then `and`, then `or`."""

    def __init__(self, tokens: list[str]) -> None:
        self.tokens = deque(tokens)

    def _accept(self, *words: str) -> bool:
        """Pass over the next token if it is one of `words`, and say whether it was."""
        if self.tokens and self.tokens[0].lower() in words:
            self.tokens.popleft()
            return True
        return False

    def _next_text(self, what: str) -> str:
        if not self.tokens:
            raise InvalidInput(f"the filter ends where {what} should come")
        token = self.tokens.popleft()
        return token[1:-1] if token.startswith(('"', "'")) else token

    def _expect(self, word: str) -> None:
        if not self._accept(word):
            raise InvalidInput(f"the filter: expected {word!r}")

    def parse_or(self, depth: int) -> Filter:
        found = self._parse_and(depth)
        while self._accept("or", "|"):
            found |= self._parse_and(depth)
        return found

    def _parse_and(self, depth: int) -> Filter:
        found = self._parse_term(depth)
        while self._accept("and", "&"):
            found &= self._parse_term(depth)
        return found

    def _parse_term(self, depth: int) -> Filter:
        if depth > MAX_DEPTH:
            raise LimitExceeded(f"a filter may be {MAX_DEPTH} levels deep")
        if self._accept("not", "~"):
            return ~self._parse_term(depth + 1)
        if self._accept("("):
            found = self.parse_or(depth + 1)
            self._expect(")")
            return found
        return self._parse_condition()

    def _parse_condition(self) -> Filter:
        name = self._next_text("a field")
        written = self._next_text("an operator").lower()
        operator = _SYMBOLS.get(written, written)
        if operator == "is":
            return self._parse_null_test(name)
        if operator in ("in", "is_in"):
            return Condition(name, "is_in", self._parse_list())
        if operator == "not":
            self._expect("in")
            return ~Condition(name, "is_in", self._parse_list())
        if operator in ("eq", "ne") and self._accept("null"):
            return Condition(name, operator, None)
        value = self._next_text("a value")
        if operator == "between":
            self._expect("and")
            return Condition(name, operator, (value, self._next_text("a value")))
        if operator == "all_eq":
            return Condition(name, operator, value.split(","))
        return Condition(name, operator, value)

    def _parse_list(self) -> list[str | None]:
        """The values of `(a, "b c", null)`."""
        if not self._accept("("):
            raise InvalidInput("the filter: `in` takes a list in brackets, such as (a, b)")
        values: list[str | None] = []
        while not self._accept(")"):
            self._split_at_commas()
            if not self.tokens:
                raise InvalidInput("the filter ends where the `)` of a list should come")
            if values and not self._accept(","):
                raise InvalidInput(
                    f"the filter: expected `,` or `)` before {self.tokens[0]!r}; quote text "
                    f"with spaces"
                )
            self._split_at_commas()
            if self._accept(",", "(", ")"):
                raise InvalidInput("the filter: a list lacks a value beside a comma or a bracket")
            values.append(None if self._accept("null") else self._next_text("a value"))
        return values

    def _split_at_commas(self) -> None:
        """Only in a list does a comma end a word. Elsewhere it is a part of the text."""
        if self.tokens and not self.tokens[0].startswith(('"', "'")):
            parts = re.findall(",|[^,]+", self.tokens.popleft())
            self.tokens.extendleft(reversed(parts))

    def _parse_null_test(self, name: str) -> Filter:
        negated = self._accept("not")
        include_missing = self._accept("empty")
        if not include_missing:
            self._expect("null")
        if negated:
            # A present value is neither null nor missing, so this is the complement of `is empty`.
            return Condition(name, "is_not_null")
        return Condition(name, "is_null", include_missing)


def in_zone(where: Filter, time_fields: Collection[str], zone: tzinfo) -> Filter:
    """The same filter, with `zone` on each time that has no offset."""
    match where:
        case Group():
            return Group(where.kind, (in_zone(part, time_fields, zone) for part in where.parts))
        case Condition() if where.name in time_fields:
            return Condition(where.name, where.op, _with_offset(where.value, zone))
    return where


def _with_offset(operand: Any, zone: tzinfo) -> Any:
    """Anything but an ISO time without an offset is left for the field to read or refuse."""
    if isinstance(operand, list | tuple):
        return [_with_offset(each, zone) for each in operand]
    try:
        is_naive = datetime.fromisoformat(operand).tzinfo is None
    except (TypeError, ValueError):
        return operand
    return parse_time(operand, zone) if is_naive else operand


def require_fireable(cls: type[Aggregate]) -> None:
    """Refuse a built-in type, whose rules are in its service and not all in its lifecycle."""
    if cls.__stored_name__.startswith(RESERVED):
        raise built_in_refusal(cls)


def parse_event(event: type[Event], text: str) -> Event:
    """An event from its data as a JSON object."""
    try:
        data = json.loads(text, parse_float=_float_if_exact)
        return event.model_validate_json(json.dumps(data))
    except ValidationError as error:
        raise InvalidInput(f"{event.__stored_name__}: {why(error)}") from None
    except (ValueError, RecursionError) as error:
        raise InvalidInput(f"the data of {event.__stored_name__} is not JSON: {error}") from None


def _float_if_exact(number: str) -> float | str:
    """A number that a float would round stays text, which a decimal field reads whole."""
    return float(number) if Decimal(repr(float(number))) == Decimal(number) else number
