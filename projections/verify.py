"""Builds everything derived again, in a scratch store, and compares. It changes nothing."""

from collections.abc import Callable, Generator, Iterator, Sequence
from functools import partial
from heapq import merge
from itertools import groupby
from typing import Any, NamedTuple

from erstwhile.domain.changes import changes
from erstwhile.domain.errors import InvalidInput, ProjectionFailed, UnreadableEvent
from erstwhile.infrastructure import log
from erstwhile.infrastructure.batch import Row
from erstwhile.infrastructure.codec import Codec
from erstwhile.infrastructure.exact import shown
from erstwhile.infrastructure.schema import EVENTS, LOOKUPS, STATE, Table
from erstwhile.infrastructure.sqlite import scratch
from erstwhile.infrastructure.store import Store
from erstwhile.projections.fold import intact
from erstwhile.projections.layout import Layout
from erstwhile.projections.live import Live
from erstwhile.projections.targets import Rows, States, build

Compare = Callable[[Row, Row], str | None]


class Difference(NamedTuple):
    """Something that the log does not account for."""

    table: str
    row: str
    problem: str

    def __str__(self) -> str:
        return f"{self.table}: {self.row}: {self.problem}"


def verify(
    store: Store, codecs: dict[str, Codec[Any]], projections: Sequence[Live[Any]]
) -> Generator[Difference, None, None]:
    """Every difference, as of one moment. A projection is compared up to its checkpoint."""
    tables = [*States.tables, *(live.table for live in projections)]
    gone = [table for table in tables if not store.has_table(table.name)]
    with scratch() as sink, store.consistent(*(t for t in tables if t not in gone)):
        yield from _holes(store)
        for type in sorted(set(log.types(store)) - set(codecs)):
            yield Difference(EVENTS.name, type, "this code has no such type, so it is not checked")
        try:
            build(States(codecs, store, sink), sink, log.position(store))
        except UnreadableEvent as error:
            yield Difference(EVENTS.name, "an event", str(error))
            return
        for table in States.tables:
            if table in gone:
                yield Difference(table.name, "the table", "is missing")
                continue
            compare = (
                partial(_columns, table) if table is LOOKUPS else partial(_heads, codecs, table)
            )
            stored = (row for row in store.scan(table) if row[0] in codecs)
            yield from _compared(table, stored, sink.scan(table), compare)
        for live in projections:
            yield from _projection(live, sink, live.table in gone)


def _projection(live: Live[Any], sink: Store, gone: bool) -> Iterator[Difference]:
    mark, name = live.mark(), live.table.name
    checkpoint = live.usable(*mark)
    if checkpoint is None or gone:
        if mark[0] is not None:
            yield Difference(name, "the table", "is due for a rebuild")
        return
    target = Rows(live, sink)
    try:
        build(target, sink, checkpoint)
    except ProjectionFailed as failure:
        yield Difference(name, "the table", str(failure))
        return
    compare = partial(_models, live.folder.layout, target.folder.layout)
    stored, expected = live.store.scan(live.table), sink.scan(target.tables[0])
    yield from _compared(live.table, stored, expected, compare)


def _holes(store: Store) -> Iterator[Difference]:
    for *key, events, last in store.read(
        f"SELECT type, tenant, id, count(*), max(version) FROM {EVENTS} WHERE type <> '' "
        "GROUP BY type, tenant, id HAVING count(*) <> max(version) OR min(version) <> 1"
    ):
        yield Difference(EVENTS.name, _named(key), f"has {events} events up to version {last}")


def _compared(
    table: Table, stored: Iterator[Row], expected: Iterator[Row], compare: Compare
) -> Iterator[Difference]:
    width = len(table.key)
    both = merge(((r[:width], 0, r) for r in stored), ((r[:width], 1, r) for r in expected))
    for key, group in groupby(both, lambda item: item[0]):
        rows = {side: row for _, side, row in group}
        if len(rows) == 2:
            problem = compare(rows[0], rows[1])
        else:
            problem = "is not accounted for by the log" if 0 in rows else "is missing"
        if problem:
            yield Difference(table.name, _named(key), problem)


def _named(key: Sequence[object]) -> str:
    return " ".join(repr(part) for part in key if part != "")


def _differing(stored: dict[str, Any], expected: dict[str, Any]) -> str | None:
    found = [
        f"{name} is {shown(stored[name])}, and the log gives {shown(value)}"
        for name, value in expected.items()
        if stored[name] != value
    ]
    return "; ".join(found) or None


def _columns(table: Table, stored: Row, expected: Row, skip: Sequence[str] = ()) -> str | None:
    a, b = (dict(zip(table.columns, row, strict=True)) for row in (stored, expected))
    return _differing(a, {name: value for name, value in b.items() if name not in skip})


def _heads(codecs: dict[str, Codec[Any]], table: Table, stored: Row, expected: Row) -> str | None:
    if stored == expected:
        return None
    codec, data = codecs[stored[0]], list(STATE.columns).index("data")
    if stored[data + 1] != codec.fingerprint:
        return "was written by other code, and is due for a rebuild"
    try:
        # As aggregates, because equal ones can have different JSON: a set has no order.
        changed = changes(codec.load(stored[data]), codec.load(expected[data]))
    except ValueError:
        return "its data cannot be read"
    return (
        _columns(table, stored, expected, skip=("data", "checksum"))
        or _differing(*({name: pair[side] for name, pair in changed.items()} for side in (0, 1)))
        or (None if intact(stored) else "its checksum is wrong")
    )


def _models(live: Layout[Any], fresh: Layout[Any], stored: Row, expected: Row) -> str | None:
    try:
        row = live.read(stored)
    except InvalidInput as error:
        return str(error)
    return _differing(
        {**dict(row), "_workspace": stored[2]},
        {**dict(fresh.read(expected)), "_workspace": expected[2]},
    )
