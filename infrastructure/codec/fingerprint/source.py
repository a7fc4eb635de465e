"""Finds the source of a function, provided that it is the source of what is running."""

import ast
import dis
import linecache
import warnings
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from functools import lru_cache
from operator import attrgetter
from types import CodeType, FunctionType
from typing import NamedTuple

Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda


class _Module(NamedTuple):
    tree: ast.Module
    parents: dict[CodeType, CodeType]  # for all the code in the file, the code that defines it


def definition_of(function: FunctionType) -> Definition | None:
    """None if there is no source, or if a deploy has replaced the file since it was imported."""
    code = function.__code__
    for _ in ("as cached", "as it is on disk"):
        module = _parsed("".join(linecache.getlines(code.co_filename, function.__globals__)))
        if module is not None and code in module.parents:
            return _find(code, module)
        linecache.checkcache(code.co_filename)
    return None


def nested_code(code: CodeType) -> Iterator[CodeType]:
    """A code object, and all that are defined inside it."""
    yield code
    for child in _children(code):
        yield from nested_code(child)


def _children(code: CodeType) -> list[CodeType]:
    return [constant for constant in code.co_consts if isinstance(constant, CodeType)]


@lru_cache(maxsize=64)
def _parsed(source: str) -> _Module | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The import has already given them.
            tree = ast.parse(source)
            compiled = compile(source, "<source>", "exec", dont_inherit=True)
    except (SyntaxError, ValueError, RecursionError):
        return None
    parents = {child: code for code in nested_code(compiled) for child in _children(code)}
    return _Module(tree, parents)


def _find(code: CodeType, module: _Module) -> Definition | None:
    found = [
        node
        for node in _starting_at(code.co_firstlineno, module.tree)
        if getattr(node, "name", "<lambda>") == code.co_name
    ]
    if len(found) > 1:
        # Of several lambdas on one line, the instruction that makes this one has its column.
        columns = {
            each.positions.col_offset
            for each in dis.get_instructions(module.parents[code])
            if each.positions and isinstance(each.argval, CodeType) and each.argval == code
        }
        found = [node for node in found if node.col_offset in columns]
    return found[0] if found else None


def _starting_at(line: int, tree: ast.Module) -> Iterator[Definition]:
    first = bisect_left(tree.body, line, key=attrgetter("end_lineno"))
    last = bisect_right(tree.body, line, key=attrgetter("lineno"))
    # The line of a definition comes after those of its decorators.
    pending: list[ast.AST] = [ast.Module(tree.body[first : last + 1], [])]
    while pending:
        for node in ast.iter_child_nodes(pending.pop()):
            if line > getattr(node, "end_lineno", line):
                continue
            decorators = getattr(node, "decorator_list", None)
            first_line = decorators[0].lineno if decorators else getattr(node, "lineno", line)
            if first_line > line:
                continue
            pending.append(node)
            if first_line == line and isinstance(node, Definition):
                yield node
