"""What differs between two states of a record."""

from typing import Any, NamedTuple

from erstwhile.domain.model.aggregate import ENGINE_FIELDS, Aggregate


class Change(NamedTuple):
    """A field's value at two moments."""

    before: Any
    after: Any


def fields(aggregate: Aggregate) -> dict[str, Any]:
    """The state and the type's own fields."""
    own = (name for name in type(aggregate).model_fields if name not in ENGINE_FIELDS)
    return {name: getattr(aggregate, name) for name in ("state", *own)}


def changes(before: Aggregate, after: Aggregate) -> dict[str, Change]:
    """The fields that differ."""
    old, new = fields(before), fields(after)
    return {name: Change(old[name], new[name]) for name in new if old[name] != new[name]}
