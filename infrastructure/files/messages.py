"""Wording that the readers' errors share."""

from erstwhile.domain.errors import InvalidInput


def quoted(text: str) -> str:
    """A value quoted on one short line."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def bad_cell(line: int, column: str, text: str, problem: str) -> InvalidInput:
    """The error for one value; `problem` continues a sentence that starts with it."""
    return InvalidInput(f"line {line}, column {quoted(column)}: {quoted(text)} {problem}")
