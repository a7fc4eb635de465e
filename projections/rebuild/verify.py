"""Builds everything derived again, in a scratch store, and compares. It changes nothing."""

from collections.abc import Callable, Generator, Iterator, Sequence
from functools import partial
from heapq import merge
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple

from erstwhile.domain.errors import InvalidInput, ProjectionFailed, UnreadableEvent
from erstwhile.domain.model.changes import changes
from erstwhile.domain.model.exact import shown
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.rows import Row, StoredHead
from erstwhile.infrastructure.store.schema import EVENTS, LOOKUPS, STATE
from erstwhile.infrastructure.store.sqlite.store import scratch
from erstwhile.infrastructure.store.table import Table
from erstwhile.projections.read_models.layout import Layout
from erstwhile.projections.read_models.live import Live
from erstwhile.projections.rebuild.targets import Rows, States, build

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
            stored = ((type, *rest) for type, *rest in store.scan(table) if type in codecs)
            yield from _compared(table, stored, sink.scan(table), compare)
        for live in projections:
            yield from _projection(live, sink, live.table in gone)


def _projection(live: Live[Any], sink: Store, gone: bool) -> Iterator[Difference]:
    (built_by, stored_position), name = live.mark(), live.table.name
    checkpoint = live.usable(built_by, stored_position)
    if checkpoint is None or gone:
        if built_by is not None:
            yield Difference(name, "the table", "is due for a rebuild")
        return
    target = Rows(live, sink)
    try:
        build(target, sink, checkpoint)
    except ProjectionFailed as failure:
        yield Difference(name, "the table", str(failure))
        return
    compare = partial(_models, live.folder.layout, target.folder.layout)
    stored, expected = live.store.scan(live.table), sink.scan(target.folder.layout.table)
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
    both = merge(
        ((row[:width], "stored", row) for row in stored),
        ((row[:width], "expected", row) for row in expected),
    )
    for key, group in groupby(both, itemgetter(0)):
        rows = {side: row for _, side, row in group}
        if "expected" not in rows:
            problem: str | None = "is not accounted for by the log"
        elif "stored" not in rows:
            problem = "is missing"
        else:
            problem = compare(rows["stored"], rows["expected"])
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
    ours, fresh = (StoredHead.parse(row[: len(STATE.columns)]) for row in (stored, expected))
    codec = codecs[ours.record.type]
    if ours.fingerprint != codec.fingerprint:
        return "was written by other code, and is due for a rebuild"
    try:
        # As aggregates, because equal ones can have different JSON: a set has no order.
        changed = changes(codec.load(ours.head.data), codec.load(fresh.head.data))
    except ValueError:
        return "its data cannot be read"
    return (
        _columns(table, stored, expected, skip=("data", "checksum"))
        or _differing(
            {name: change.before for name, change in changed.items()},
            {name: change.after for name, change in changed.items()},
        )
        or (None if ours.is_intact() else "its checksum is wrong")
    )


def _models(live: Layout[Any], fresh: Layout[Any], stored: Row, expected: Row) -> str | None:
    try:
        ours = live.read(stored)
    except InvalidInput as error:
        return str(error)
    replayed = fresh.read(expected)
    return _differing(
        {**dict(ours.row), "_workspace": ours.workspace},
        {**dict(replayed.row), "_workspace": replayed.workspace},
    )
