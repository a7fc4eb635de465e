"""An order of rows, in SQL and in Python alike. Empty values go last in both directions."""

from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

from erstwhile.infrastructure.store.rows import Row
from erstwhile.projections.queries.conditions import NEVER, Parameters, together


class Sorted(NamedTuple):
    """One field of an order, as the SQL that sorts as it does."""

    sql: list[str]
    descends: bool = False
    nullable: bool = False

    def same(self, key: Row, params: Parameters) -> str:
        """SQL for the rows that have this key."""
        return " AND ".join(
            f"{sql} IS NULL" if value is None else f"{sql} = {params.add(value)}"
            for sql, value in zip(self.sql, key, strict=True)
        )

    def beyond(self, key: Row, params: Parameters) -> str:
        """SQL for the rows with a value that comes after this key."""
        if None in key:
            return NEVER
        sign = "<" if self.descends else ">"
        return f"{together(self.sql)} {sign} {together([params.add(value) for value in key])}"

    @property
    def empty(self) -> Row:
        """The key of a row that has no value."""
        return (None,) * len(self.sql)


def order_by(order: Sequence[Sorted]) -> str:
    """What follows ORDER BY."""
    return ", ".join(
        f"{sql}{' DESC' if each.descends else ''}{' NULLS LAST' if each.nullable else ''}"
        for each in order
        for sql in each.sql
    )


def after(order: Sequence[Sorted], keys: Sequence[Row], params: Parameters) -> str:
    """SQL for the rows that come after one with these keys."""
    options, ties = [], ""
    for each, key in zip(order, keys, strict=False):
        options.append(f"{ties}{each.beyond(key, params)}")
        if each.nullable and None not in key:
            options.append(f"{ties}{each.same(each.empty, params)}")
        ties += f"{each.same(key, params)} AND "
    return f"({' OR '.join(options) or NEVER})"


def in_order(rows: list[Row], order: Sequence[Sorted], start: int) -> list[Row]:
    """Rows whose keys begin at the column `start`, sorted as the database would."""
    end = start + sum(len(each.sql) for each in order)
    for each in reversed(order):
        first = end - len(each.sql)
        present = [row for row in rows if row[first] is not None]
        empty = [row for row in rows if row[first] is None]
        rows = sorted(present, key=itemgetter(slice(first, end)), reverse=each.descends) + empty
        end = first
    return rows
