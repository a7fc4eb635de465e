"""Fingerprints of the code that derives stored state, so that stale state is recognised.

They are the same in every process and, where the source can be had, in every version of
Python and pydantic.
"""

import ast
import inspect
import re
from collections.abc import Iterator
from dataclasses import is_dataclass
from enum import Enum
from functools import lru_cache, partial
from hashlib import blake2b
from types import CodeType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints, is_typeddict

from pydantic import BaseModel
from pydantic.fields import FieldInfo

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_Function = ast.FunctionDef | ast.Lambda


def digest(*parts: object) -> str:
    """A short hash of `parts`."""
    return blake2b(ascii(parts).encode(), digest_size=8).hexdigest()


def schema(annotation: Any, inside: tuple[Any, ...] = ()) -> object:
    """A type's whole shape: nested fields, constraints and defaults, without prose."""
    if origin := get_origin(annotation):
        name = "union" if origin in (Union, UnionType) else getattr(origin, "__name__", "")
        return name, [schema(argument, inside) for argument in get_args(annotation)]
    if any(annotation is outer for outer in inside):
        return inside.index(annotation)
    inside = (*inside, annotation)
    if not isinstance(annotation, type):
        meant = getattr(annotation, "__value__", None) or getattr(annotation, "__supertype__", None)
        return schema(meant, inside) if meant else _value(annotation)
    if issubclass(annotation, BaseModel):
        return [(n, _field(f, inside)) for n, f in sorted(annotation.model_fields.items())]
    if issubclass(annotation, Enum):
        return [_value(member.value) for member in annotation]
    if is_dataclass(annotation) or is_typeddict(annotation) or hasattr(annotation, "_fields"):
        try:
            hints = get_type_hints(annotation, include_extras=True)
        except NameError:
            hints = inspect.get_annotations(annotation)
        defaults = {
            n: _value(f.default) for n, f in getattr(annotation, "__dataclass_fields__", {}).items()
        }
        return [(name, schema(hint, inside), defaults.get(name)) for name, hint in hints.items()]
    return annotation.__name__


def _field(field: FieldInfo, inside: tuple[Any, ...]) -> object:
    default = "required"
    if not field.is_required() and not field.default_factory_takes_validated_data:
        default = _value(field.get_default(call_default_factory=True))
    return schema(field.annotation, inside), field.alias, default, list(map(_value, field.metadata))


def _value(value: object) -> str:
    if isinstance(value, set | frozenset):
        return repr(sorted(map(_value, value)))
    if isinstance(value, dict | BaseModel):
        return _value(list(dict(value).items()))
    if isinstance(value, list | tuple):
        return repr(list(map(_value, value)))
    if is_dataclass(value) and not isinstance(value, type):
        return type(value).__name__ + _value(
            [getattr(value, n) for n in value.__dataclass_fields__]
        )
    return _ADDRESS.sub("", repr(value))


def logic(function: Any) -> object:
    """What a function does, without its comments, docstring, annotations or layout."""
    if isinstance(function, partial):
        return logic(function.func), _value(function.args), _value(function.keywords)
    if registry := getattr(getattr(function, "dispatcher", function), "registry", None):
        return sorted(repr((cls.__name__, logic(handler))) for cls, handler in registry.items())
    function = inspect.unwrap(function)
    code = getattr(function, "__code__", None)
    if code is None:
        return _value(function)
    try:
        found = _functions("".join(inspect.findsource(function)[0])).get(code.co_firstlineno)
    except (OSError, SyntaxError):
        found = None
    return [_tree([node.args, node.body]) for node in found] if found else _bytecode(code)


@lru_cache(maxsize=32)
def _functions(source: str) -> dict[int, list[_Function]]:
    by_line: dict[int, list[_Function]] = {}
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, _Function):
            first = [*getattr(node, "decorator_list", ()), node][0]
            by_line.setdefault(first.lineno, []).append(node)
    return by_line


def _tree(node: object) -> object:
    """Like `ast.dump`, whose output differs between versions of Python."""
    if isinstance(node, list):
        return [_tree(item) for item in node if not _is_prose(item)]
    if isinstance(node, ast.Constant):
        return ascii(node.value)
    if isinstance(node, ast.AST):
        return type(node).__name__, list(_children(node))
    return node


def _children(node: ast.AST) -> Iterator[object]:
    for name, child in ast.iter_fields(node):
        if child not in (None, []) and name not in ("annotation", "returns"):
            yield name, _tree(child)


def _is_prose(node: object) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _bytecode(code: CodeType) -> object:
    constants = [_bytecode(c) if isinstance(c, CodeType) else _value(c) for c in code.co_consts]
    return code.co_code, code.co_names, constants
