"""Commands that read one record, and the one that finds those that are stuck."""

from typing import Annotated, Any

from typer import Option

from erstwhile.cli.options import Csv, Id, Limit, Past, Shared, States, TypeName
from erstwhile.cli.output import abridged, print_csv, print_json, print_table, say, when
from erstwhile.domain.cards.card import Card
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.event_view import event_view
from erstwhile.engine import Engine
from erstwhile.infrastructure.files.tables import EVENT_COLUMNS
from erstwhile.parsing import parse_duration
from erstwhile.presenting.spreadsheets import csv_row
from erstwhile.presenting.views import flattened, last_position_of, record_view, record_views


def show(
    shared: Shared,
    type: TypeName,
    id: Id,
    past: Past,
    version: Annotated[int | None, Option(help="As it was at this version.")] = None,
) -> None:
    """Show a record, now or as it was."""
    with shared.engine() as engine:
        cls = shared.type(engine, type)
        moment = past.keywords(shared)
        record_id = _record_id(engine, cls, id, **moment)
        asked_by_name = record_id != id
        if asked_by_name and version is None:
            engine.cards.get(id, **moment)  # Raises if the card is deleted.
        record = engine.get(cls, record_id, version=version, **moment)
        if version is not None and past.position is None:
            moment["position"] = last_position_of(engine, record)
        [view] = record_views(engine, [record], **moment)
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
        return print_csv(EVENT_COLUMNS, (csv_row(event_view(record)) for record in records))
    if shared.json:
        return print_json(map(event_view, records))
    zone = shared.zone()
    rows = []
    for record in records:
        data = abridged(event_view(record)["data"])
        at = when(record.at, zone)
        rows.append((record.version, at, record.name, record.target, record.actor, data))
    print_table(["version", "at", "event", "state", "actor", "data"], rows)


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


def _record_id(engine: Engine, cls: type[Aggregate], id: str, **moment: Any) -> str:
    """A card is asked for by its name, or else by its id."""
    if cls is not Card or engine._browser.exists(Card, id):
        return id
    if all(bound is None for bound in moment.values()):
        return engine.cards._latest(id).id
    return engine.cards.get(id, **moment).id
