"""Walks the schema that pydantic has built for a model, at every depth."""

from collections.abc import Iterator
from types import FunctionType
from typing import Any, NamedTuple

from pydantic import BaseModel

_NOT_SCHEMAS = ("metadata", "default", "config", "expected", "members", "custom_error_context")


class Part(NamedTuple):
    """One node of a schema, and the field that it is for. A typed dict's `holder` is `dict`."""

    schema: dict[str, Any]
    holder: type
    field: str


def parts_of(model: type[BaseModel]) -> Iterator[Part]:
    """Each node of a model's schema, once."""
    seen: set[int] = set()
    pending: list[tuple[object, type, str]] = [(model.__pydantic_core_schema__, model, "")]
    while pending:
        node, holder, field = pending.pop()
        if isinstance(node, list | tuple):
            pending += [(each, holder, field) for each in node]
        elif isinstance(node, dict) and id(node) not in seen:
            seen.add(id(node))
            part = Part(node, _holder(node) or holder, node.get("name", field))
            yield part
            for key, inside in node.items():
                if key == "fields" and isinstance(inside, dict):
                    pending += [(each, part.holder, name) for name, each in inside.items()]
                elif key == "choices" and isinstance(inside, dict):
                    pending.append((list(inside.values()), part.holder, part.field))
                elif key not in _NOT_SCHEMAS and isinstance(inside, dict | list | tuple):
                    pending.append((inside, part.holder, part.field))


def code_in(model: Any) -> Iterator[tuple[str, str, object]]:
    """The classes and functions in a model's schema, each after its field and its kind of use."""
    for schema, _, field in parts_of(model) if model.__pydantic_complete__ else ():
        function = schema.get("function")
        if isinstance(schema.get("cls"), type):
            yield field, "class", schema["cls"]
        elif str(schema.get("type")).startswith("function-"):
            function = function["function"] if isinstance(function, dict) else function
            if isinstance(function := getattr(function, "__func__", function), FunctionType):
                yield field, schema["type"], function


def _holder(node: dict[str, Any]) -> type | None:
    if node.get("type") == "typed-dict":
        return dict
    made = node.get("function") if node.get("type") == "call" else node.get("cls")
    return made if isinstance(made, type) else None
