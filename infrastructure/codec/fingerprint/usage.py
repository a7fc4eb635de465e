"""What one function names and what it changes, from its source or else from its bytecode."""

import ast
import dis
import inspect
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import CodeType
from typing import NamedTuple

from erstwhile.infrastructure.codec.fingerprint.source import Definition, nested_code

_FILLING_METHODS = {
    *("add", "append", "appendleft", "clear", "discard", "extend", "insert", "move_to_end"),
    *("pop", "popitem", "popleft", "remove", "setdefault", "update"),
}
_READ_ANY_ATTRIBUTE = {
    *("attrgetter", "methodcaller", "getmembers", "__dict__", "__getattribute__"),
    *("vars", "globals", "eval", "exec"),
}
_USE_GLOBALS = ("LOAD_GLOBAL", "STORE_GLOBAL", "LOAD_NAME")


class Chain(NamedTuple):
    """`name.attribute.attribute`."""

    name: str
    attributes: tuple[str, ...] = ()

    def dot(self, attribute: str) -> "Chain":
        """The chain with one more attribute."""
        return Chain(self.name, (*self.attributes, attribute))


@dataclass
class Names:
    """The names that some code uses. What has none of these names cannot matter to it."""

    read: set[str] = field(default_factory=set)
    # Attributes that a function changes, whether or not it also reads them.
    assigned: set[str] = field(default_factory=set)
    filled: set[str] = field(default_factory=set)
    keywords: set[str] = field(default_factory=set)
    any_attribute: bool = False
    any_keyword: bool = False
    uses_super: bool = False

    def add(self, other: "Names") -> None:
        """Take in the names of some more code."""
        self.read |= other.read
        self.assigned |= other.assigned
        self.filled |= other.filled
        self.keywords |= other.keywords
        self.any_attribute |= other.any_attribute
        self.any_keyword |= other.any_keyword
        self.uses_super |= other.uses_super

    def add_template(self, text: str) -> None:
        """`"{0.total}".format(bill)` reads an attribute."""
        if "{" in text:
            for placeholder in re.findall(r"\{[^{}]*", text):
                self.read.update(re.findall(r"\.(\w+)", placeholder))


@dataclass
class Usage:
    """`outer` has the variables that come from the module, the closure or the built-ins."""

    outer: set[str]
    local: set[str]
    names: Names = field(default_factory=Names)
    chains: set[Chain] = field(default_factory=set)
    assigned: set[Chain] = field(default_factory=set)
    filled: set[Chain] = field(default_factory=set)
    # Whether the names of its variables are data, as for `locals()` or in the body of a class.
    shows_variables: bool = False


def split(node: ast.expr) -> tuple[ast.expr, tuple[str, ...]]:
    """`a.b.c` as `a`, and the attributes b and c."""
    attributes: tuple[str, ...] = ()
    while isinstance(node, ast.Attribute):
        attributes = (node.attr, *attributes)
        node = node.value
    return node, attributes


def of_source(definition: Definition, code: CodeType) -> Usage:
    """Decorators and defaults are left out, since they have run by now."""
    usage = Usage(set(code.co_freevars), _local_names(code))
    body = [definition.body] if isinstance(definition, ast.Lambda) else definition.body
    nodes = [node for statement in body for node in ast.walk(statement)]
    for node in nodes:
        _note(node, usage)
    parameters = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    for name, chain in _aliases(nodes):
        if Chain(name) in usage.filled and name not in parameters:
            usage.filled.add(chain)
    mentioned = {chain.name for chain in usage.chains}
    usage.outer |= mentioned - usage.local
    if any(not usage.local.isdisjoint(each.co_names) for each in nested_code(code)):
        usage.outer |= _global_names(code)  # A name may be local in one scope and not in another.
    return _completed(usage)


def _note(node: ast.AST, usage: Usage) -> None:
    names = usage.names
    match node:
        case ast.Name() | ast.Attribute():
            base, attributes = split(node)
            if not isinstance(base, ast.Name):
                names.read.update(attributes)
                return
            usage.chains.add(Chain(base.id, attributes))
            if not isinstance(node.ctx, ast.Load):
                usage.assigned.add(Chain(base.id, attributes))
        case ast.Constant(value=str(text)):
            names.add_template(text)
        case ast.Call(func=ast.Name(id="getattr" | "hasattr"), args=[_, name, *_]):
            if isinstance(name, ast.Constant):
                names.read.add(str(name.value))
            else:
                names.any_attribute = True
        case ast.Call(func=ast.Attribute() as method) if method.attr in _FILLING_METHODS:
            usage.filled.update(_container(method.value))
        case ast.Subscript(ctx=ast.Store() | ast.Del()):
            usage.filled.update(_container(node))
        case ast.keyword(arg=str(keyword)):
            names.keywords.add(keyword)
        case ast.keyword():
            names.any_keyword = True
        case ast.MatchClass():
            names.read.update(node.kwd_attrs)
            if node.patterns:
                names.read.add("__match_args__")
        case ast.ClassDef():
            usage.shows_variables = True


def _aliases(nodes: list[ast.AST]) -> Iterator[tuple[str, Chain]]:
    """Each variable that is assigned to only once, as in `cache = self.cache`."""
    variables = (node for node in nodes if isinstance(node, ast.Name))
    stores = Counter(node.id for node in variables if isinstance(node.ctx, ast.Store))
    for node in nodes:
        match node:
            case ast.Assign(targets=[ast.Name(id=name)]) if stores[name] == 1:
                base, attributes = split(node.value)
                if isinstance(base, ast.Name):
                    yield name, Chain(base.id, attributes)


def _container(node: ast.expr) -> Iterator[Chain]:
    while isinstance(node, ast.Subscript):
        node = node.value
    base, attributes = split(node)
    if isinstance(base, ast.Name):
        yield Chain(base.id, attributes)


def of_bytecode(code: CodeType) -> Usage:
    """Coarser than `of_source`: where the bytecode does not say, more counts."""
    usage = Usage(set(code.co_freevars) | _global_names(code), _local_names(code))
    for each in nested_code(code):
        _note_instructions(each, usage)
        for constant in each.co_consts:
            if isinstance(constant, str):
                usage.names.add_template(constant)
            elif isinstance(constant, tuple):  # such as the attributes of a class pattern
                usage.names.read.update(item for item in constant if isinstance(item, str))
    usage.names.read.add("__match_args__")
    usage.names.any_keyword = True
    usage.names.any_attribute = not usage.outer.isdisjoint({"getattr", "hasattr"})
    return _completed(usage)


def _note_instructions(code: CodeType, usage: Usage) -> None:
    """All the instructions of `a.b[c]`, other than those of `c`, start at one place in the file."""
    chains: dict[tuple[int, int], Chain] = {}
    for each in dis.get_instructions(code):
        line, _, column, _ = each.positions or dis.Positions()
        start = (line or 0, column or 0)
        chain = chains.get(start) if column is not None else None
        if each.opname in ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_FAST"):
            chains[start] = Chain(each.argval)
            usage.chains.add(chains[start])
        elif each.opname in ("STORE_GLOBAL", "STORE_DEREF", "STORE_FAST"):
            usage.assigned.add(Chain(each.argval))
        elif chain is None:
            if "ATTR" in each.opname or "METHOD" in each.opname:
                usage.names.read.add(each.argval)
        elif each.opname in ("STORE_SUBSCR", "DELETE_SUBSCR"):
            usage.filled.add(chain)
        elif each.opname == "STORE_ATTR":
            usage.assigned.add(chain.dot(each.argval))
        elif "ATTR" in each.opname or "METHOD" in each.opname:
            chains[start] = chain.dot(each.argval)
            usage.chains.add(chains[start])
            if each.argval in _FILLING_METHODS:
                usage.filled.add(chain)


def _local_names(code: CodeType) -> set[str]:
    names: set[str] = set()
    for each in nested_code(code):
        names.update(each.co_varnames, each.co_cellvars)
        if not each.co_flags & inspect.CO_OPTIMIZED:  # the body of a class
            names.update(each.co_names)
    return names


def _global_names(code: CodeType) -> set[str]:
    return {
        instruction.argval
        for each in nested_code(code)
        for instruction in dis.get_instructions(each)
        if instruction.opname in _USE_GLOBALS
    }


def _completed(usage: Usage) -> Usage:
    """Sorts the attributes at the ends of the chains by what is done to them."""
    names = usage.names
    for chain in usage.chains | usage.assigned:
        last = chain.attributes[-1:]
        if chain in usage.assigned:
            names.assigned.update(last)
        elif chain in usage.filled:
            names.filled.update(last)
        else:
            names.read.update(last)
    names.uses_super = "super" in usage.outer
    names.any_attribute |= not _READ_ANY_ATTRIBUTE.isdisjoint(usage.outer | names.read)
    usage.shows_variables |= not usage.outer.isdisjoint({"locals", "vars", "eval", "exec"})
    return usage
