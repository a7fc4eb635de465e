"""Any pydantic model to and from JSON, under its fields' own names."""

from collections.abc import Callable
from functools import partial
from typing import Any

from pydantic import BaseModel

from erstwhile.domain.errors import InvalidInput, LimitExceeded, why
from erstwhile.domain.model.limits import MAX_NESTING, is_too_deep, too_deep
from erstwhile.infrastructure.codec.fingerprint.schemas import parts_of

SURELY_FITS = 2 * MAX_NESTING
"""JSON of this length is within every limit."""

# The nodes of a schema, and their settings, that look at nothing but a value's class.
_PLAIN_NODES = {
    *("model", "model-fields", "model-field", "computed-field", "definitions", "definition-ref"),
    *("default", "nullable", "union", "list", "tuple", "set", "frozenset", "dict", "any", "none"),
    *("str", "int", "float", "bool", "decimal", "date", "datetime", "timedelta", "uuid", "enum"),
}
_PLAIN_SETTINGS = {
    *("type", "ref", "schema", "schema_ref", "definitions", "metadata", "config", "cls", "fields"),
    *("model_name", "computed_fields", "property_name", "return_schema", "choices", "members"),
    *("default", "default_factory", "default_factory_takes_data", "items_schema", "keys_schema"),
    *("values_schema", "variadic_item_index", "sub_type", "microseconds_precision"),
    *("validate_default", "extra_behavior", "frozen"),
}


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


def checks_values(model: type[BaseModel]) -> bool:
    """Whether anything in a model, at any depth, may refuse a value of the right class."""
    for schema, holder, _ in parts_of(model):
        settings = {name for name, value in schema.items() if value is not False}
        if schema.get("type") not in _PLAIN_NODES or not settings <= _PLAIN_SETTINGS:
            return True
        if any(name.startswith("str_") for name in getattr(holder, "model_config", {})):
            return True
    return False


def unstorable(what: str, error: ValueError) -> InvalidInput:
    """Our error for one that pydantic raised on the way to JSON or back."""
    if isinstance(error, LimitExceeded):
        return error
    if is_too_deep(error):
        return too_deep(what)
    return InvalidInput(f"{what} cannot be stored: {why(error)}")
