"""Any pydantic model to and from JSON, under its fields' own names."""

from collections.abc import Callable, Iterator
from datetime import date, datetime
from decimal import Decimal
from functools import lru_cache, partial
from types import NoneType, UnionType
from typing import Any, NamedTuple, get_args
from uuid import UUID

from pydantic import BaseModel

from erstwhile.domain.errors import InvalidInput, LimitExceeded, why
from erstwhile.domain.model.storable import MAX_NESTING, is_too_deep, too_deep

SURELY_FITS = 2 * MAX_NESTING
"""JSON of this length is within every limit."""

_SCALARS = (str, int, bool, Decimal, date, UUID, float, datetime, NoneType)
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
_NOT_SCHEMAS = ("metadata", "default", "config", "expected", "members", "custom_error_context")


def reader(model: type[BaseModel]) -> Callable[[str], Any]:
    """The options cost time, so only a model with aliases gets them."""
    aliased, read = _has_aliases(model), model.__pydantic_validator__.validate_json
    return partial(read, by_alias=False, by_name=True) if aliased else read


def writer(model: type[BaseModel]) -> Callable[..., bytes]:
    """It takes the options of pydantic's `to_json`."""
    aliased, write = _has_aliases(model), model.__pydantic_serializer__.to_json
    return partial(write, by_alias=False) if aliased else write


@lru_cache(maxsize=1024)  # Every engine asks about every model, and a schema is long.
def _has_aliases(model: type[BaseModel]) -> bool:
    model.model_rebuild()
    return "_alias'" in repr(model.__pydantic_core_schema__)


def options_of(annotation: object) -> tuple[Any, ...]:
    """The members of a union, or else the one type."""
    return get_args(annotation) if isinstance(annotation, UnionType) else (annotation,)


def containers(model: type[BaseModel]) -> list[str]:
    """The fields that may hold other values."""
    return [
        name
        for name, field in model.model_fields.items()
        if any(option not in _SCALARS for option in options_of(field.annotation))
    ]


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


class SchemaNode(NamedTuple):
    """One node of a schema, and the field that it is for. A typed dict's `holder` is `dict`."""

    schema: dict[str, Any]
    holder: type
    field: str


def parts_of(model: type[BaseModel]) -> Iterator[SchemaNode]:
    """Each node of a model's schema, once."""
    seen: set[int] = set()
    pending: list[tuple[object, type, str]] = [(model.__pydantic_core_schema__, model, "")]
    while pending:
        node, holder, field = pending.pop()
        if isinstance(node, list | tuple):
            pending += [(each, holder, field) for each in node]
        elif isinstance(node, dict) and id(node) not in seen:
            seen.add(id(node))
            part = SchemaNode(node, _holder(node) or holder, node.get("name", field))
            yield part
            for key, inside in node.items():
                if key == "fields" and isinstance(inside, dict):
                    pending += [(each, part.holder, name) for name, each in inside.items()]
                elif key == "choices" and isinstance(inside, dict):
                    pending.append((list(inside.values()), part.holder, part.field))
                elif key not in _NOT_SCHEMAS and isinstance(inside, dict | list | tuple):
                    pending.append((inside, part.holder, part.field))


def _holder(node: dict[str, Any]) -> type | None:
    if node.get("type") == "typed-dict":
        return dict
    made = node.get("function") if node.get("type") == "call" else node.get("cls")
    return made if isinstance(made, type) else None
