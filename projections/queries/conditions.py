"""Builds SQL from filters. Operands only ever become parameters."""

from collections.abc import Callable
from typing import Any

from erstwhile.domain.model.filters import Condition, Filter, Group


class Parameters(dict[str, Any]):
    """A statement's parameters, which can name more."""

    def add(self, value: object) -> str:
        """The placeholder for one more value."""
        name = f"p{len(self)}"
        self[name] = value
        return f":{name}"


def clause(where: Filter, leaf: Callable[[Condition], str]) -> str:
    """SQL for `where`. `~` is the plain complement, also where the inside is NULL."""
    if isinstance(where, Condition):
        return f"({leaf(where)})"
    assert isinstance(where, Group)
    parts = [clause(part, leaf) for part in where.parts]
    if where.kind == "not":
        [inside] = parts
        return f"({inside} IS NOT TRUE)"
    return f"({f' {where.kind.upper()} '.join(parts)})"
