"""What a condition on a custom field means, as ranges of index keys."""

from contextlib import suppress
from typing import Any, NamedTuple

from erstwhile.domain.errors import InvalidInput, InvalidValue
from erstwhile.domain.model.filters import Condition, lacks
from erstwhile.domain.values.cells import atom, folded, index_key
from erstwhile.domain.values.field import Rules, reasons
from erstwhile.domain.values.field_type import SEARCH, is_blank
from erstwhile.domain.values.types.structured import Currency

NULL_TESTS = ("is_null", "is_not_null")


class Span(NamedTuple):
    """Keys from `low` up to, and without, `high`. With `search`, only those whose text passes."""

    low: str
    high: str
    search: str | None = None
    needle: str = ""
    unit: str = ""  # a key that the record must hold as well


def starting(prefix: str) -> Span:
    """Every key that starts with `prefix`, which ends in an ASCII character."""
    return Span(prefix, prefix[:-1] + chr(ord(prefix[-1]) + 1))


def only(key: str) -> Span:
    """That one key."""
    return Span(key, key + "\x01")


def cell_of(rules: Rules, op: str) -> str:
    """The start of the keys that an operator reads."""
    return f"{rules.slot}/{rules.field_type.operators[op]}/"


def spans(rules: Rules, condition: Condition) -> list[Span]:
    """A record matches if it has a key in any of these."""
    op = condition.op
    value = condition.value
    field_type = rules.field_type
    none = only(f"{rules.slot}!")
    present = starting(f"{rules.slot}/")
    means_none = value is None or (is_blank(value) and not field_type.keeps_blank)
    if op == "is_null" or (op == "eq" and means_none):
        return [none]
    if op == "is_not_null" or (op == "ne" and means_none):
        return [present]
    equal = next((each for each in ("eq", "any_eq") if each in field_type.operators), None)
    if op == "is_in" and equal:
        each = (Condition(condition.name, equal, element) for element in condition.elements())
        return [span for one in each for span in spans(rules, one)]
    if op not in field_type.operators:
        operators = [*field_type.operators, *(["is_in"] if equal else []), *NULL_TESTS]
        raise lacks(condition, rules.definition.type, operators)
    whole = starting(cell_of(rules, op))

    def key(raw: Any) -> str:
        operand = atom(field_type.operators[op], field_type.operand(op, raw))
        return str(index_key(rules.slot, operand))

    def unit_of(raw: Any) -> str:
        if not isinstance(field_type, Currency) or field_type.operators[op] == field_type.unit:
            return ""
        unit = field_type.unit_of(raw)
        return "" if unit is None else str(index_key(rules.slot, atom(field_type.unit or "", unit)))

    try:
        if op in SEARCH:
            return [whole._replace(search=op, needle=needle(value))]
        if op == "between":
            low, high = map(key, condition.pair())
            unit, *more = set(map(unit_of, condition.pair())) - {""} or [""]
            if more:
                raise ValueError("the two ends are in different units")
            return [Span(low, only(high).high, unit=unit)]
        at, unit = only(key(value)), unit_of(value)
    except ValueError as error:
        raise InvalidValue({condition.name: reasons(error)}) from None

    if op == "ne":
        others = _around(only(unit), starting(f"{rules.slot}/{field_type.unit}/")) if unit else []
        return [*_around(at, whole), *others, none]
    below, above = _around(at, whole)
    by_operator = {
        "lt": below,
        "lte": Span(whole.low, at.high),
        "gt": above,
        "gte": Span(at.low, whole.high),
    }
    return [by_operator.get(op, at)._replace(unit=unit)]


def _around(inner: Span, outer: Span) -> list[Span]:
    return [Span(outer.low, inner.low), Span(inner.high, outer.high)]


def spans_if_unfit(rules: Rules, condition: Condition) -> list[Span]:
    """For a definition that cannot take an operand, though another of the same name can."""
    if condition.op == "ne":
        return [starting(f"{rules.slot}/"), only(f"{rules.slot}!")]
    found = []
    for element in condition.elements() if condition.op == "is_in" else ():
        with suppress(InvalidInput):
            found += spans(rules, Condition(condition.name, "is_in", [element]))
    return found


def needle(value: Any) -> str:
    """The text that a search looks for."""
    if not isinstance(value, str):
        raise ValueError("a search needs text")
    atom("", value)  # Refuses text that no field could hold.
    return folded(value)
