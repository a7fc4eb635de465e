"""Filters and sort keys on a type's own fields, which are decided on loaded records."""

from collections.abc import Callable, Sequence

from erstwhile.domain.errors import InvalidInput, InvalidValue
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.filters import Condition, lacks
from erstwhile.domain.values import matching
from erstwhile.domain.values.field_type import EQUALITY, ORDER, SEARCH
from erstwhile.projections.queries.columns import Column

Test = Callable[[Aggregate], bool]


def column(cls: type[Aggregate], name: str) -> Column:
    """One of a type's fields, if it can be compared."""
    found = Column(name, cls.model_fields[name].annotation, indexed=False)
    if not found.comparable:
        raise InvalidInput(f"{name!r} is not a scalar, so it cannot be filtered or sorted by")
    return found


def test(cls: type[Aggregate], condition: Condition) -> Test:
    """The function that tells whether a record meets a condition."""
    name, op, value = condition.name, condition.op, condition.value
    field = column(cls, name)
    operators: Sequence[str] = EQUALITY if field.kind in ("text", "bool") else ORDER
    if field.is_text:
        operators = (*operators, *SEARCH)
    operators = (*operators, *matching.NULL_TESTS)
    if op not in operators:
        raise lacks(condition, field.kind, operators)
    try:
        if op in SEARCH:
            value = matching.needle(value)
        elif op == "between":
            value = tuple(map(field.operand, condition.pair()))
        elif op not in matching.NULL_TESTS and (value is not None or op not in EQUALITY):
            value = field.operand(value)
    except ValueError as error:
        raise InvalidValue({name: [str(error).removeprefix(f"{name}: ")]}) from None
    return lambda record: matching.passes(getattr(record, name), op, value)
