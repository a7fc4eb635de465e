"""Builds SQL from filters. Operands only ever become parameters."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from erstwhile.domain.model.filters import Condition, Filter, Group

ALWAYS, NEVER = "1 = 1", "1 = 0"


class Parameters(dict[str, Any]):
    """A statement's parameters, which can name more."""

    def add(self, value: object) -> str:
        """The placeholder for one more value."""
        name = f"p{len(self)}"
        self[name] = value
        return f":{name}"

    def text(self, value: str) -> str:
        """The same, for where the database could not tell the value's type."""
        return f"CAST({self.add(value)} AS text)"


class Part(NamedTuple):
    """Some of the rows `s` that a question is about. Its answer is put together from its parts."""

    table: str
    where: str
    params: dict[str, Any]
    hint: str = ""  # for the planner

    def narrowed(self, where: str) -> "Part":
        """Those of its rows for which some more SQL holds."""
        return self._replace(where=f"{self.where} AND {where}")

    def select(self, columns: list[str], more: str = "") -> str:
        """A query for its rows. `more` goes on after the conditions."""
        return (
            f"SELECT {', '.join(columns)} FROM {self.table} s {self.hint} WHERE {self.where}{more}"
        )


def clause(where: Filter, leaf: Callable[[Condition], str | None], *, lenient: bool = True) -> str:
    """SQL for `where`. `~` is the plain complement, also where the inside is NULL.

    A condition for which `leaf` gives None counts as whatever lets more rows by.
    """
    if isinstance(where, Condition):
        return f"({leaf(where) or (ALWAYS if lenient else NEVER)})"
    assert isinstance(where, Group)
    if where.kind == "not":
        [inside] = where.parts
        return f"({clause(inside, leaf, lenient=not lenient)} IS NOT TRUE)"
    parts = [clause(part, leaf, lenient=lenient) for part in where.parts]
    return (
        f"({f' {where.kind.upper()} '.join(parts) or (ALWAYS if where.kind == 'and' else NEVER)})"
    )


def required(where: Filter) -> Iterator[Condition]:
    """The conditions that every match meets."""
    if isinstance(where, Condition):
        yield where
    elif isinstance(where, Group) and where.kind == "and":
        for part in where.parts:
            yield from required(part)


def together(columns: list[str]) -> str:
    """Columns or placeholders, to be compared as one value."""
    return f"({', '.join(columns)})"
