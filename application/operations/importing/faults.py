"""What is wrong with a row."""

import re
from ast import literal_eval
from typing import NamedTuple

_PLACED = re.compile(r"""(?s)line \d+(?:, column ('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"))?: (.*)""")


class Fault(NamedTuple):
    """Where it is, and why."""

    line: int
    column: str | None
    id: str
    reason: str

    @classmethod
    def of(cls, line: int, id: str, error: Exception, column: str | None = None) -> "Fault":
        """The fault for an error, whose message may already say where it is."""
        if placed := _PLACED.fullmatch(str(error)):
            return cls(line, literal_eval(placed[1]) if placed[1] else column, id, placed[2])
        return cls(line, column, id, str(error))

    def __str__(self) -> str:
        column = "" if self.column is None else f", column {self.column!r}"
        return f"line {self.line}{column}: {self.reason}"
