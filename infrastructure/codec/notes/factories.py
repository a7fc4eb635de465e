"""A defaultdict's factory is code, so a note describes what it makes."""

from collections import defaultdict, deque
from collections.abc import Callable
from copy import deepcopy
from decimal import Decimal
from functools import partial
from typing import Any

from erstwhile.domain.model.storable import is_plain, same
from erstwhile.infrastructure.codec.notes import classes

Factory = Callable[[], Any] | None


def are_alike(one: Factory, other: Factory) -> bool:
    """Whether two factories make the same."""
    if one is other or one is None or other is None:
        return one is other
    # Twice, since a factory that counts may well start at the other's value.
    return all(_are_same(one(), other()) for _ in range(2))


def _are_same(made: Any, other_made: Any) -> bool:
    if isinstance(made, defaultdict) and isinstance(other_made, defaultdict):
        return not made and are_alike(made.default_factory, other_made.default_factory)
    has_same_limit = getattr(made, "maxlen", None) == getattr(other_made, "maxlen", None)
    return same(made, other_made) and has_same_limit


def described(factory: Factory) -> Any:
    """What a factory makes, as JSON data, or a ValueError."""
    description = _description(factory)
    if not are_alike(factory, from_description(description)):
        raise ValueError("the factory makes something else each time")
    return description


def _description(factory: Factory) -> Any:
    if factory is None:
        return None
    made = factory()
    if isinstance(made, defaultdict):
        return ["defaultdict", _description(made.default_factory)]
    if isinstance(made, deque):
        return ["deque", made.maxlen]
    if isinstance(made, Decimal):
        return ["decimal", str(made)]
    return ["value", made] if is_plain(made) else ["class", classes.name_of(type(made))]


def from_description(description: Any) -> Factory:
    """A factory that makes it."""
    match description:
        case ["defaultdict", inner]:
            return partial(defaultdict, from_description(inner))
        case ["deque", maxlen]:
            return partial(deque, (), maxlen)
        case ["decimal", digits]:
            return partial(Decimal, digits)
        case ["value", value]:
            return partial(deepcopy, value)
        case ["class", name]:
            return classes.named(name)
    return None
