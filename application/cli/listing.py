"""The `list` command, which prints any number of records in flat memory."""

from collections.abc import Iterator
from itertools import dropwhile, islice
from typing import Annotated, Any

from typer import Option

from erstwhile.cli.filtering import filter_of
from erstwhile.cli.options import Csv, Filters, Limit, Past, Shared, States, TypeName
from erstwhile.cli.output import abridged, print_csv, print_json, print_table
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.text import count
from erstwhile.engine import Engine
from erstwhile.infrastructure.files.tables import RECORD_COLUMNS
from erstwhile.presenting.spreadsheets import csv_row
from erstwhile.presenting.views import record_views

_MOST_IN_ONE_FIND = 10_000
_BATCH = 1000


def list_records(
    shared: Shared,
    type: TypeName,
    past: Past,
    state: States = None,
    where: Filters = None,
    order_by: Annotated[
        list[str] | None, Option(metavar="FIELD", help="With - to descend; may be repeated.")
    ] = None,
    after: Annotated[
        str | None, Option(metavar="ID", help="Start after this record, in the same order.")
    ] = None,
    limit: Limit = None,
    csv: Csv = False,
) -> None:
    """List records, now or as they were."""
    moment = past.keywords(shared)
    with shared.engine() as engine, engine._browser.at_one_moment(cls := shared.type(engine, type)):
        query = moment | {
            "state": state or None,
            "where": filter_of(shared, engine, cls, where),
            "order_by": [key.strip() for keys in order_by or () for key in keys.split(",")],
        }
        views = _views(engine, _records(engine, cls, query, after, limit), moment)
        if csv:
            return print_csv(RECORD_COLUMNS, map(csv_row, views))
        if shared.json:
            return print_json(views)
        columns = ["id", "version", "state"]
        if shared.all_tenants:
            columns.insert(0, "tenant")
        rows = (
            [*map(view.get, columns), abridged(view.get("values", {}) | view["data"])]
            for view in views
        )
        print_table([*columns, "data"], rows)


def _records(
    engine: Engine,
    cls: type[Aggregate],
    query: dict[str, Any],
    after: str | None,
    limit: int | None,
) -> Iterator[Aggregate]:
    if limit is not None and limit <= _MOST_IN_ONE_FIND:
        return iter(engine.find(cls, **query, after=after, limit=limit))
    records = engine.iterate(cls, **query) if after is None else _after(engine, cls, query, after)
    return records if limit is None else islice(records, count("--limit", limit))


def _after(
    engine: Engine, cls: type[Aggregate], query: dict[str, Any], id: str
) -> Iterator[Aggregate]:
    """The record `id` need not be a match itself, so `find` says which match comes next."""
    following = engine.find(cls, **query, after=id, limit=1)
    if not following:
        return iter(())
    [first] = following
    return dropwhile(
        lambda record: (record.id, record.tenant) != (first.id, first.tenant),
        engine.iterate(cls, **query),
    )


def _views(
    engine: Engine, records: Iterator[Aggregate], moment: dict[str, Any]
) -> Iterator[dict[str, Any]]:
    while batch := list(islice(records, _BATCH)):
        yield from record_views(engine, batch, **moment)
