"""What a function's source says, without layout, prose, annotations or the names of variables."""

import ast
from collections.abc import Callable
from enum import Enum, auto

from erstwhile.infrastructure.codec.fingerprint.source import Definition
from erstwhile.infrastructure.codec.fingerprint.usage import Chain, Usage, split


class Use(Enum):
    """How much of a value an expression can see."""

    WHOLE = auto()
    INDEXED = auto()  # `value[key]`
    SEARCHED = auto()  # `key in value` or `value.get(key)`


Resolver = Callable[[Chain, Use], object]
"""Describes a name from outside the function, and the attributes that are read from it."""

_IGNORED_FIELDS = {"annotation", "returns", "type_comment", "type_params", "ctx", "simple"}
# The fields, beside `Name.id`, that bind a variable.
_BINDINGS = {
    (ast.FunctionDef, "name"),
    (ast.AsyncFunctionDef, "name"),
    (ast.ExceptHandler, "name"),
    (ast.MatchAs, "name"),
    (ast.MatchStar, "name"),
    (ast.MatchMapping, "rest"),
}


class Outline:
    """One function as a list of tokens. It is like `ast.dump`, which differs between Pythons.

    It does not recurse, since a long run of `elif` or of `+` is a very deep tree.
    `parameters` has the names that a caller could give as keywords, and their variables.
    """

    def __init__(self, usage: Usage, resolve: Resolver) -> None:
        self._usage, self._resolve = usage, resolve
        self._variables: dict[str, int] = {}
        self._uses: dict[ast.AST, Use] = {}
        self.parameters: dict[str, object] = {}

    def of(self, node: Definition) -> list[object]:
        """The parameters and the body. Defaults are values, which the caller describes."""
        given = node.args
        body = [ast.Return(node.body)] if isinstance(node, ast.Lambda) else node.body
        pending: list[object] = [
            body,
            given.kwarg,
            given.kwonlyargs,
            given.vararg,
            [*given.posonlyargs, *given.args],
        ]
        tokens: list[object] = [isinstance(node, ast.AsyncFunctionDef)]
        while pending:
            token, inside = self._open(pending.pop())
            tokens.append((token, len(inside)))
            pending += reversed(inside)
        return tokens

    def _open(self, node: object) -> tuple[object, list[object]]:
        """A node's own token, and what lies inside it."""
        match node:
            case ast.Name() | ast.Attribute():
                return self._reference(node)
            case list():
                return "list", [item for item in node if not self._does_nothing(item)]
            case ast.Constant():
                return ("constant", literal(node.value)), []
            case ast.JoinedStr():
                return "f-string", _joined(node)
            case ast.AnnAssign() if self._usage.shows_variables:
                return "annotated", [node.target, node.annotation, node.value]
            case ast.AnnAssign(value=ast.expr() as value):
                return self._open(ast.Assign([node.target], value))
            case ast.arg():
                self.parameters[node.arg] = self._variable(node.arg)
                return ("parameter", self._variable(node.arg)), []
            case ast.alias():
                variable, _, _ = (node.asname or node.name).partition(".")
                return ("import", node.name, bool(node.asname), self._variable(variable)), []
            case ast.AST():
                self._note_uses(node)
                return self._fields(node)
        return node, []

    def _fields(self, node: ast.AST) -> tuple[object, list[object]]:
        token, inside = [type(node).__name__], []
        for name, child in ast.iter_fields(node):
            if child is not None and child != [] and name not in _IGNORED_FIELDS:
                token.append(name)
                inside.append(self._variable(child) if (type(node), name) in _BINDINGS else child)
        return token, inside

    def _note_uses(self, node: ast.AST) -> None:
        match node:
            case ast.Subscript():
                self._uses[node.value] = Use.INDEXED
            case ast.Compare(ops=[ast.In() | ast.NotIn()], comparators=[container]):
                self._uses[container] = Use.SEARCHED

    def _reference(self, node: ast.expr) -> tuple[object, list[object]]:
        base, attributes = split(node)
        if not isinstance(base, ast.Name):
            return ("attributes", attributes), [base]
        if base.id not in self._usage.outer:
            return ("variable", self._variable(base.id), attributes), []
        found = self._resolve(Chain(base.id, attributes), self._uses.get(node, Use.WHOLE))
        # A variable of the same name may hide the outer one here.
        is_also_local = base.id in self._usage.local
        return ("outer", found, self._variable(base.id) if is_also_local else None), []

    def _does_nothing(self, node: object) -> bool:
        match node:
            case ast.Pass() | ast.Expr(value=ast.Constant()):
                return True
            case ast.AnnAssign(value=None):
                return not self._usage.shows_variables
        return False

    def _variable(self, name: str) -> object:
        number = self._variables.setdefault(name, len(self._variables))
        return name if self._usage.shows_variables else number


def literal(value: object) -> str:
    """A number, a string or the like. Python refuses to show a huge number in decimal."""
    return hex(value) if type(value) is int else ascii(value)


def _joined(node: ast.JoinedStr) -> list[object]:
    """Python 3.12 cuts an f-string's text into other pieces than 3.11 does, some of them empty."""
    parts: list[object] = []
    text = ""
    for part in node.values:
        if isinstance(part, ast.Constant):
            text += str(part.value)
        else:
            parts += [text, part]
            text = ""
    return [*parts, text]
