"""A question's records in any order: one page from any record on, or all of them."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from typing import Any, Generic

from erstwhile.domain.errors import InvalidInput, NotFound
from erstwhile.domain.model.aggregate import A, Aggregate
from erstwhile.domain.model.checks import label
from erstwhile.domain.model.filters import SortKey
from erstwhile.domain.model.identity import Id, checked_id
from erstwhile.domain.model.times import NOW
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.rows import Key, Row, named
from erstwhile.infrastructure.store.sqlite.spool import Spool
from erstwhile.projections.queries import matches
from erstwhile.projections.queries.matches import Match
from erstwhile.projections.queries.question import Question
from erstwhile.projections.queries.terms import ALWAYS, Part, Sorted, in_order, order_by, rows_after
from erstwhile.projections.state import loading

_DEEP = 1000  # Past this offset, the rows that are skipped are not worth fetching whole.
_SPARE_FOR_TIES = 8
_ITERATED_AT_ONCE = 500
_WIDTH = len(matches.COLUMNS)
_RECORD = slice(2)  # A row starts with its record's id and tenant.
_WITHOUT_DATA = [*matches.COLUMNS[:-1], "''"]


def _full_order(question: Question[Any], keys: Sequence[SortKey]) -> list[Sorted]:
    """The order that a caller asks for, with ties by id and then by tenant."""
    terms = [(question.names[key.name], key.descends) for key in keys]
    order = [Sorted(term.sort_key(), descends, term.nullable) for term, descends in terms]
    if all(key.name != "id" for key in keys):
        order.append(Sorted(["s.id"]))
    if question.chosen.scope.everything:
        order.append(Sorted(["s.tenant"]))
    return order


class RecordPage(Generic[A]):
    """It starts `after` a record, or at the first."""

    def __init__(
        self, question: Question[A], keys: Sequence[SortKey], after: Id | Aggregate | None
    ) -> None:
        self._question = question
        self._cursor = cursor = None if after is None else _cursor(question, keys, after)
        self._db, self._params = question.db, question.names.params
        self._order = _full_order(question, keys)
        self._is_by_id = list(keys) in ([], [SortKey("id", descends=False)])
        self._follows_index = bool(keys) and question.is_indexed_by(keys[0].name)
        self._chosen_keys = len(keys)
        self._after = ALWAYS if cursor is None else rows_after(self._order, cursor, self._params)
        self._select = matches.COLUMNS
        self._in_hand: dict[tuple[str, str], A] = {}

    def records(self, limit: int, offset: int) -> list[A]:
        """Its records."""
        found, question = self.matches(limit, offset), self._question
        return matches.records(
            self._db, question.codec, found, question.chosen.moment, self._in_hand
        )

    def matches(self, limit: int, offset: int) -> list[Match]:
        """Its rows."""
        if offset > _DEEP and self._question.is_one_table():
            rows = [
                row
                for part in self._question.parts()
                for row in self._read(part, self._after, self._order, limit, offset)
            ]
        else:
            self._select = _WITHOUT_DATA if offset > _DEEP else matches.COLUMNS
            rows = self._first(limit + offset)[offset:] if limit else []
        return named(Match, (row[:_WIDTH] for row in rows))

    def _first(self, wanted: int) -> list[Row]:
        best: list[Row] = []
        with closing(self._question.loaded_parts(self._after if self._is_by_id else None)) as parts:
            for part, records, last in parts:
                rows = self._of_part(part, wanted)
                self._in_hand |= {
                    key: records[key] for row in rows if (key := row[_RECORD]) in records
                }
                best += rows
                # Without a limit nothing can be dropped, so sorting can wait until the end.
                if len(best) >= wanted:
                    best = self._kept(best, wanted, is_sorted=len(best) == len(rows))
                    if last is not None and best[-1][_RECORD] <= last:
                        return best
        return best if self._question.is_one_table() else self._sorted(best)

    def _kept(self, rows: list[Row], wanted: int, *, is_sorted: bool) -> list[Row]:
        rows = (rows if is_sorted else self._sorted(rows))[:wanted]
        if self._in_hand:
            keys = (row[_RECORD] for row in rows)
            self._in_hand = {key: self._in_hand[key] for key in keys if key in self._in_hand}
        return rows

    def _sorted(self, rows: list[Row]) -> list[Row]:
        return in_order(rows, self._order, _WIDTH)

    def _of_part(self, part: Part, wanted: int) -> list[Row]:
        if not self._follows_index:
            return self._read(part, self._after, self._order, wanted)
        # By record, since without a snapshot one may move from one stretch to the next.
        found: dict[Row, Row] = {}
        for where, order in self._stretches():
            for row in self._read_along_index(part, where, order, wanted - len(found)):
                found.setdefault(row[_RECORD], row)
            if len(found) >= wanted:
                break
        return list(found.values())

    def _stretches(self) -> Iterator[tuple[str, list[Sorted]]]:
        """The order in pieces, each of which is one stretch of the index."""
        first, *rest = self._order
        params, one_key = self._params, [Sorted(first.sql), *rest]
        with_value = [first._replace(nullable=False), *rest]
        if self._cursor is None:
            yield f"{first.sql[0]} IS NOT NULL" if first.nullable else ALWAYS, with_value
        else:
            key, *later = self._cursor
            yield f"{first.same(key, params)} AND {rows_after(rest, later, params)}", one_key
            if None in key:
                return
            yield first.beyond(key, params), with_value
        if first.nullable:
            yield first.same(first.empty, params), one_key

    def _read_along_index(
        self, part: Part, where: str, order: list[Sorted], wanted: int
    ) -> list[Row]:
        """An index read backwards gives ties in falling order, and they are wanted rising.

        Left to the database, a million ties would all be sorted for one page.
        """
        chosen, ties = order[: self._chosen_keys], order[self._chosen_keys :]
        if not all(each.descends and not each.nullable for each in chosen):
            return self._read(part, where, order, wanted)
        backwards = [*chosen, *(each._replace(descends=True) for each in ties)]
        rows = self._sorted(self._read(part, where, backwards, wanted + _SPARE_FOR_TIES))
        keys = slice(_WIDTH, _WIDTH + sum(len(each.sql) for each in chosen))
        if len(rows) < wanted + _SPARE_FOR_TIES or rows[wanted - 1][keys] != rows[-1][keys]:
            return rows[:wanted]
        # The page ends among ties, of which we may have seen only the last.
        tied = Sorted([sql for each in chosen for sql in each.sql])
        key = rows[-1][keys]
        rows = [row for row in rows if row[keys] != key]
        same = tied.same(key, self._params)
        return rows + self._read(part, same, [tied, *ties], wanted - len(rows))

    def _read(
        self, part: Part, where: str, order: list[Sorted], limit: int, offset: int = 0
    ) -> list[Row]:
        keys = [sql for each in self._order for sql in each.sql]
        # A plan that is kept must know the limit, or it would not be one for a page.
        more = f" AND {where} ORDER BY {order_by(order)} LIMIT {min(limit, 2**62)}"
        if offset:
            more += f" OFFSET {self._params.add(offset)}"
        return self._db.read(part.select([*self._select, *keys], more), self._params | part.params)


# Where a page starts


def _cursor(question: Question[Any], order: Sequence[SortKey], after: Id | Aggregate) -> list[Row]:
    """The sort keys of the record before a page, one for each field of the full order."""
    if not isinstance(after, Aggregate):
        return _cursor_of_id(question, order, checked_id("after", after))
    if order and not isinstance(after, question.codec.cls):
        raise InvalidInput(f"after must be a {question.codec.name}, not {type(after).__name__}")
    return _cursor_of_record(question, order, after)


def _cursor_of_id(question: Question[Any], order: Sequence[SortKey], id: str) -> list[Row]:
    """In the order of ids the record need not exist. Otherwise its place is where it now stands."""
    if all(key.name == "id" for key in order):
        return [(id,)]
    db, codec, (scope, moment, _) = question.db, question.codec, question.chosen
    if scope.everything:
        raise InvalidInput("across tenants an id is not enough: give the last record as `after`")
    versions = log.versions(db, [Key(codec.name, scope.tenant, id)], moment)
    visible = [version for version in versions if scope.sees(version.workspace)]
    if not visible:
        when = "" if moment == NOW else f" {moment}"
        raise NotFound(f"there is no {label(codec.cls, id)}{when} to start the page after")
    [record] = loading.matched(db, codec, visible, moment).values()
    return _cursor_of_record(question, order, record)


def _cursor_of_record(
    question: Question[Any], order: Sequence[SortKey], record: Aggregate
) -> list[Row]:
    """A record has the place that it had at its own version, whatever has happened to it since."""
    keys = []
    for key in order:
        term = question.names[key.name]
        sql = term.sort_key()
        keys.append(term.key_of(record) or question.of_version(record, sql))
    if all(key.name != "id" for key in order):
        keys.append((record.id,))
    return [*keys, (record.tenant or "",)]


# All the records, as they were at one moment, in flat memory


def iterate(question: Question[A], keys: Sequence[SortKey]) -> Generator[A, None, None]:
    """The store is read now, and the records are made as they are taken.

    The matches are copied to a temporary file and sorted there. So the store is read once, and
    holds nothing for a caller who takes an hour.
    """
    order = _full_order(question, keys)
    select = [*matches.streamed_columns(question.db), *(sql for each in order for sql in each.sql)]
    spool = Spool(len(select))
    try:
        for part in question.parts():
            params = question.names.params | part.params
            with closing(
                question.db.stream(part.select(select), params, _ITERATED_AT_ONCE)
            ) as chunks:
                for rows in chunks:
                    spool.add(rows)
    except BaseException:
        spool.close()
        raise
    columns = iter(spool.columns[len(matches.COLUMNS) :])
    spooled = [each._replace(sql=[next(columns) for _ in each.sql]) for each in order]
    return _taken(question, spool, order_by(spooled))


def _taken(question: Question[A], spool: Spool, order: str) -> Generator[A, None, None]:
    db, codec = question.db, question.codec
    with closing(spool):
        for rows in spool.read(len(matches.COLUMNS), order, _ITERATED_AT_ONCE):
            for portion in matches.in_portions(db, codec, rows):
                yield from matches.records(db, codec, named(Match, portion), question.chosen.moment)
