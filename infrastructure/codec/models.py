"""Any pydantic model to and from JSON, under its fields' own names."""

from collections.abc import Callable
from functools import partial
from typing import Any

from pydantic import BaseModel

from erstwhile.domain.errors import InvalidInput, LimitExceeded, why
from erstwhile.domain.model.limits import MAX_NESTING, is_too_deep, too_deep

SURELY_FITS = 2 * MAX_NESTING
"""JSON of this length is within every limit."""


def reader(model: type[BaseModel]) -> Callable[[str], Any]:
    """The options cost time, so only a model with aliases gets them."""
    aliased, read = _has_aliases(model), model.__pydantic_validator__.validate_json
    return partial(read, by_alias=False, by_name=True) if aliased else read


def writer(model: type[BaseModel]) -> Callable[..., bytes]:
    """It takes the options of pydantic's `to_json`."""
    aliased, write = _has_aliases(model), model.__pydantic_serializer__.to_json
    return partial(write, by_alias=False) if aliased else write


def _has_aliases(model: type[BaseModel]) -> bool:
    model.model_rebuild()
    return "_alias'" in repr(model.__pydantic_core_schema__)


def unstorable(what: str, error: ValueError) -> InvalidInput:
    """Our error for one that pydantic raised on the way to JSON or back."""
    if isinstance(error, LimitExceeded):
        return error
    if is_too_deep(error):
        return too_deep(what)
    return InvalidInput(f"{what} cannot be stored: {why(error)}")
