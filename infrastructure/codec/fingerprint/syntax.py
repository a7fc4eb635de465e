"""What a function's source says, without layout, prose, annotations or the names of variables."""

import ast
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

from erstwhile.infrastructure.codec.fingerprint.source import Definition

Resolver = Callable[[str, list[str]], object]
"""Describes a name from outside the function, and the attributes that are read from it."""

_IGNORED_FIELDS = {"annotation", "returns", "type_comment", "type_params", "kind", "ctx", "simple"}
# The fields, beside `Name.id`, that bind a variable.
_BINDINGS = {
    (ast.arg, "arg"),
    (ast.FunctionDef, "name"),
    (ast.ExceptHandler, "name"),
    (ast.MatchAs, "name"),
    (ast.MatchStar, "name"),
    (ast.MatchMapping, "rest"),
}
_MUTATING_METHODS = {
    *("add", "append", "appendleft", "clear", "discard", "extend", "insert"),
    *("pop", "popitem", "popleft", "put", "remove", "setdefault", "update"),
}


class Outline:
    """One function as plain data. It is like `ast.dump`, which differs between Pythons."""

    def __init__(self, outer_names: Collection[str], resolve: Resolver) -> None:
        self._outer_names, self._resolve = outer_names, resolve
        self._variables: dict[str, int] = {}

    def of(self, node: Definition) -> object:
        """The parameters and the body. Defaults are values, which the caller describes."""
        given = node.args
        groups = (
            [*given.posonlyargs, *given.args],
            [given.vararg] if given.vararg else [],
            given.kwonlyargs,
            [given.kwarg] if given.kwarg else [],
        )
        body = [ast.Return(node.body)] if isinstance(node, ast.Lambda) else node.body
        return [self._tree(group) for group in groups], self._tree(body)

    def _tree(self, node: object) -> object:
        match node:
            case list():
                return [self._tree(item) for item in node if not _does_nothing(item)]
            case ast.Constant():
                return ascii(node.value)
            case ast.JoinedStr():
                return "f-string", [self._tree(part) for part in _joined(node)]
            case ast.AnnAssign(value=ast.expr() as value):
                return self._tree(ast.Assign([node.target], value))
            case ast.Name() | ast.Attribute():
                return self._reference(node)
            case ast.AST():
                return type(node).__name__, list(self._fields(node))
        return node

    def _fields(self, node: ast.AST) -> Iterator[object]:
        for name, child in ast.iter_fields(node):
            if child is None or child == [] or name in _IGNORED_FIELDS:
                continue
            binds = (type(node), name) in _BINDINGS
            yield name, self._variable(child) if binds else self._tree(child)

    def _reference(self, node: ast.expr) -> object:
        base, attributes = _chain(node)
        if not isinstance(base, ast.Name):
            return self._tree(base), attributes
        if base.id in self._outer_names:
            return self._resolve(base.id, attributes)
        return self._variable(base.id), attributes

    def _variable(self, name: str) -> int:
        return self._variables.setdefault(name, len(self._variables))


def _chain(node: ast.expr) -> tuple[ast.expr, list[str]]:
    """`a.b.c` as `a`, and the attributes b and c."""
    attributes: list[str] = []
    while isinstance(node, ast.Attribute):
        attributes.insert(0, node.attr)
        node = node.value
    return node, attributes


def _does_nothing(node: object) -> bool:
    is_prose = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    only_annotates = isinstance(node, ast.AnnAssign) and node.value is None
    return is_prose or only_annotates or isinstance(node, ast.Pass)


def _joined(node: ast.JoinedStr) -> list[ast.expr]:
    """Python 3.12 cuts an f-string's text into other pieces than 3.11 does, some of them empty."""
    parts: list[ast.expr] = []
    text = ""
    for part in node.values:
        if isinstance(part, ast.Constant):
            text += str(part.value)
        else:
            parts += [ast.Constant(text), part]
            text = ""
    return [*parts, ast.Constant(text)]


def attributes_named(node: Definition) -> set[str]:
    """Every attribute that a function names."""
    found = set()
    for each in ast.walk(node):
        match each:
            case ast.Attribute():
                found.add(each.attr)
            case ast.MatchClass():
                found.update(each.kwd_attrs)
            case ast.Call(
                func=ast.Name(id="getattr" | "hasattr"), args=[_, ast.Constant() as name, *_]
            ):
                found.add(str(name.value))
    return found


def computes_attribute_names(node: Definition) -> bool:
    """Whether it reads attributes whose names the source does not give."""
    for each in ast.walk(node):
        match each:
            case ast.Call(func=ast.Name(id="getattr"), args=[_, name, *_]):
                if not isinstance(name, ast.Constant):
                    return True
    return False


class Changed(NamedTuple):
    """A `name.attribute...` that a function assigns to, or whose contents it changes."""

    name: str
    attributes: list[str]
    assigned: bool


def changed_places(node: Definition) -> Iterator[Changed]:
    """What a function changes, other than its own variables."""
    for each in ast.walk(node):
        place: ast.expr
        match each:
            case ast.Global() | ast.Nonlocal():
                yield from (Changed(name, [], assigned=True) for name in each.names)
                continue
            case ast.Call(func=ast.Attribute() as method) if method.attr in _MUTATING_METHODS:
                place = method.value
            case ast.Subscript(ctx=ast.Store() | ast.Del()) | ast.Attribute(ctx=ast.Store()):
                place = each
            case _:
                continue
        while isinstance(place, ast.Subscript):
            place = place.value
        base, attributes = _chain(place)
        if isinstance(base, ast.Name):
            yield Changed(base.id, attributes, assigned=place is each)
