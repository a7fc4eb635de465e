"""What is wrong with a row."""

import re
from ast import literal_eval
from typing import NamedTuple

_QUOTED = r"'(?:\\.|[^'\\])*'" + "|" + r'"(?:\\.|[^"\\])*"'
_LOCATED = re.compile(rf"line \d+(?:, column (?P<column>{_QUOTED}))?: (?P<reason>.*)", re.DOTALL)


class Fault(NamedTuple):
    """Where it is, and why."""

    line: int
    column: str | None
    id: str
    reason: str

    @classmethod
    def of(cls, line: int, id: str, error: Exception, column: str | None = None) -> "Fault":
        """The fault for an error, whose message may already say where it is."""
        reason = str(error)
        if located := _LOCATED.fullmatch(reason):
            reason = located["reason"]
            if located["column"]:
                column = literal_eval(located["column"])
        return cls(line=line, column=column, id=id, reason=reason)

    def __str__(self) -> str:
        column = "" if self.column is None else f", column {self.column!r}"
        return f"line {self.line}{column}: {self.reason}"
