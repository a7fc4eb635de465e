"""What is wrong with a row."""

from typing import NamedTuple


class Fault(NamedTuple):
    """Where it is, and why."""

    line: int
    column: str | None
    id: str
    reason: str

    def __str__(self) -> str:
        column = "" if self.column is None else f", column {self.column!r}"
        return f"line {self.line}{column}: {self.reason}"
