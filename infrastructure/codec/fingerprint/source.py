"""Finds the source of a function, provided that it is the source of what is running."""

import ast
import linecache
import warnings
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType, FunctionType
from typing import NamedTuple

Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda


class _Module(NamedTuple):
    compiled: frozenset[CodeType]
    by_first_line: dict[int, list[Definition]]


def definition_of(function: FunctionType) -> Definition | None:
    """None if there is no source, or if a deploy has replaced the file since it was imported."""
    code = function.__code__
    for _ in ("as cached", "as it is on disk"):
        module = _parsed("".join(linecache.getlines(code.co_filename, function.__globals__)))
        if module is not None and code in module.compiled:
            return _pick(code, module.by_first_line.get(code.co_firstlineno, []))
        linecache.checkcache(code.co_filename)
    return None


def nested_code(code: CodeType) -> Iterator[CodeType]:
    """A code object, and all that are defined inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


@lru_cache(maxsize=64)
def _parsed(source: str) -> _Module | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The import has already given them.
            tree = ast.parse(source)
            compiled = compile(source, "<source>", "exec", dont_inherit=True)
    except (SyntaxError, ValueError):
        return None
    by_first_line: dict[int, list[Definition]] = {}
    for node in ast.walk(tree):
        if isinstance(node, Definition):
            decorators = [] if isinstance(node, ast.Lambda) else node.decorator_list
            first_line = min([node.lineno, *(each.lineno for each in decorators)])
            by_first_line.setdefault(first_line, []).append(node)
    return _Module(frozenset(nested_code(compiled)), by_first_line)


def _pick(code: CodeType, candidates: list[Definition]) -> Definition | None:
    """Of several lambdas on one line, the innermost whose body holds all of the instructions."""
    named = [node for node in candidates if getattr(node, "name", "<lambda>") == code.co_name]
    if len(named) > 1:
        spans = [
            ((line, column), (end_line, end_column))
            for line, end_line, column, end_column in code.co_positions()
            if line and end_line and column is not None and end_column
        ]
        named = [node for node in named if spans and all(_holds(node, *span) for span in spans)]
    return max(named, key=lambda node: node.col_offset, default=None)


def _holds(node: Definition, start: tuple[int, int], end: tuple[int, int]) -> bool:
    if not isinstance(node, ast.Lambda):
        return False
    body = node.body
    body_end = (body.end_lineno or 0, body.end_col_offset or 0)
    if (body.lineno, body.col_offset) <= start and end <= body_end:
        return True
    # The instruction that returns may be placed at the whole lambda.
    return (start, end) == ((node.lineno, node.col_offset), (node.end_lineno, node.end_col_offset))
