"""Commands that read records."""

from collections.abc import Iterator
from datetime import datetime
from typing import Annotated, Any

from typer import Option

from erstwhile.cli.csv_output import csv_row, print_csv
from erstwhile.cli.options import At, Id, Limit, Position, Shared, TypeName
from erstwhile.cli.output import print_json, print_table, safe, say, when
from erstwhile.domain.cards.card import Card
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.event_view import event_view
from erstwhile.engine import Engine
from erstwhile.parsing import parse_duration, parse_filter
from erstwhile.presenting.views import flattened, last_position_of, record_view, record_views

_PAGE_SIZE = 1000
Csv = Annotated[bool, Option("--csv", help="Print CSV that is safe to open in a spreadsheet.")]
States = Annotated[list[str] | None, Option(help="In this state; may be repeated.")]


def show(
    shared: Shared,
    type: TypeName,
    id: Id,
    at: At = None,
    version: Annotated[int | None, Option(help="As it was at this version.")] = None,
    position: Position = None,
) -> None:
    """Show a record, now or as it was."""
    with shared.engine() as engine:
        cls = shared.type(engine, type)
        time = shared.time(at)
        record_id = _record_id(engine, cls, id, at=time, position=position)
        asked_by_name = record_id != id
        if asked_by_name and version is None:
            engine.cards.get(id, at=time, position=position)  # Raises if the card is deleted.
        record = engine.get(cls, record_id, version=version, at=time, position=position)
        if version is not None and position is None:
            position = last_position_of(engine, record)
        [view] = record_views(engine, [record], at=time, position=position)
    if shared.json:
        return print_json(view)
    say(f"{type} {id}: version {record.version}, {record.state}", "bold")
    rows = [*flattened(view["data"]).items(), *view.get("values", {}).items()]
    if rows:
        print_table(["field", "value"], rows)


def history(shared: Shared, type: TypeName, id: Id, limit: Limit = None, csv: Csv = False) -> None:
    """List a record's events, oldest first."""
    with shared.engine() as engine:
        cls = shared.type(engine, type)
        records = engine.history(cls, _record_id(engine, cls, id), limit=limit)
    if csv:
        columns = ["version", "position", "event", "source", "target", "actor", "at"]
        return print_csv(columns, (csv_row(event_view(record)) for record in records))
    if shared.json:
        return print_json(map(event_view, records))
    zone = shared.zone()
    rows = []
    for record in records:
        data = _summary(event_view(record)["data"])
        at = when(record.at, zone)
        rows.append((record.version, at, record.name, record.target, record.actor, data))
    print_table(["version", "at", "event", "state", "actor", "data"], rows)


def counts(shared: Shared, type: TypeName, at: At = None, position: Position = None) -> None:
    """Count the records in each state, now or then."""
    with shared.engine() as engine:
        found = engine.counts(shared.type(engine, type), at=shared.time(at), position=position)
    if shared.json:
        return print_json(found)
    print_table(["state", "records"], found.items())


def list_records(
    shared: Shared,
    type: TypeName,
    state: States = None,
    at: At = None,
    position: Position = None,
    where: Annotated[
        list[str] | None, Option(metavar="FILTER", help="Such as 'age > 30'; may be repeated.")
    ] = None,
    order_by: Annotated[
        list[str] | None, Option(metavar="FIELD", help="With - to descend; may be repeated.")
    ] = None,
    limit: Limit = None,
    csv: Csv = False,
) -> None:
    """List records, now or as they were."""
    moment: dict[str, Any] = {"at": shared.time(at), "position": position}
    order = [key.strip() for keys in order_by or () for key in keys.split(",")]
    query = {
        "state": state or None,
        "where": list(map(parse_filter, where or ())) or None,
        "order_by": order,
    }
    with shared.engine() as engine, engine._browser.at_one_moment(shared.type(engine, type)):
        pages = _pages(engine, shared.type(engine, type), query | moment, limit)
        views = (view for page in pages for view in record_views(engine, page, **moment))
        if csv:
            return print_csv(["type", "id", "version", "state"], map(csv_row, views))
        if shared.json:
            return print_json(views)
        columns = ["id", "version", "state"]
        if shared.all_tenants:
            columns.insert(0, "tenant")
        rows = []
        for view in views:
            data = _summary(view.get("values", {}) | view["data"])
            rows.append([*map(view.get, columns), data])
        print_table([*columns, "data"], rows)


def stuck(
    shared: Shared,
    type: TypeName,
    longer: Annotated[str, Option("--for", metavar="DURATION", help="Such as 7d or 1h30m.")],
    state: States = None,
    limit: Limit = None,
) -> None:
    """List records that are not terminal and have not changed state for so long."""
    with shared.engine() as engine:
        cls = shared.type(engine, type)
        found = engine.stuck(cls, parse_duration(longer), state=state or None, limit=limit)
    if shared.json:
        return print_json(
            record_view(record) | {"since": since.isoformat()} for record, since in found
        )
    zone = shared.zone()
    rows = [(record.id, record.state, when(since, zone)) for record, since in found]
    print_table(["id", "state", "since"], rows)


def _record_id(
    engine: Engine,
    cls: type[Aggregate],
    id: str,
    *,
    at: datetime | None = None,
    position: int | None = None,
) -> str:
    """A card is asked for by its name, or else by its id."""
    if cls is not Card or engine._browser.exists(Card, id):
        return id
    if at is None and position is None:
        return engine.cards._latest(id).id
    return engine.cards.get(id, at=at, position=position).id


def _pages(
    engine: Engine, cls: type[Aggregate], query: dict[str, Any], limit: int | None
) -> Iterator[list[Aggregate]]:
    if query["where"] or query["order_by"]:
        yield engine.find(cls, **query, limit=limit)
        return
    last = None
    left = 2**62 if limit is None else limit
    while page := engine.find(cls, **query, after=last, limit=min(left, _PAGE_SIZE)):
        yield page
        last = page[-1]
        left -= len(page)


def _summary(data: dict[str, Any]) -> str:
    pairs = []
    for name, value in flattened(data).items():
        _, _, inner_name = name.partition(".")
        pairs.append(f"{inner_name or name}={safe(value)}")
    text = ", ".join(pairs)
    return text if len(text) <= 70 else text[:67] + "..."
