"""Commands that read records."""

from collections.abc import Iterator
from typing import Annotated, Any

from typer import Option

from erstwhile.cli.options import At, Id, Limit, Position, Shared, TypeName, duration
from erstwhile.cli.output import print_json, print_table, safe, say, when
from erstwhile.domain.aggregate import Aggregate
from erstwhile.engine import Engine
from erstwhile.infrastructure.schema import DERIVED
from erstwhile.views import event_view, flattened, record_view

_PAGE = 1000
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
        record = engine.get(cls, id, version=version, at=shared.time(at), position=position)
    view = record_view(record)
    if shared.json:
        return print_json(view)
    say(f"{type} {id}: version {record.version}, {record.state}", "bold")
    if view["data"]:
        print_table(["field", "value"], flattened(view["data"]).items())


def history(shared: Shared, type: TypeName, id: Id, limit: Limit = None) -> None:
    """List a record's events, oldest first."""
    with shared.engine() as engine:
        records = engine.history(shared.type(engine, type), id, limit=limit)
    if shared.json:
        return print_json(map(event_view, records))
    zone = shared.zone()
    print_table(
        ["version", "at", "event", "state", "actor", "data"],
        (
            (r.version, when(r.at, zone), r.name, r.target, r.actor, _brief(event_view(r)["data"]))
            for r in records
        ),
    )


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
    limit: Limit = None,
) -> None:
    """List records in id order, now or as they were."""
    with shared.engine() as engine, engine._parts.store.consistent(*DERIVED):
        query = {"state": state or None, "at": shared.time(at), "position": position}
        views = map(record_view, _paged(engine, shared.type(engine, type), query, limit))
        if shared.json:
            return print_json(views)
        columns = ["tenant"] * shared.all_tenants + ["id", "version", "state"]
        print_table(
            [*columns, "data"],
            ([*map(view.get, columns), _brief(view["data"])] for view in views),
        )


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
        found = engine.stuck(cls, duration(longer), state=state or None, limit=limit)
    if shared.json:
        return print_json(record_view(r) | {"since": since.isoformat()} for r, since in found)
    zone = shared.zone()
    print_table(["id", "state", "since"], ((r.id, r.state, when(t, zone)) for r, t in found))


def _paged(
    engine: Engine, cls: type[Aggregate], query: dict[str, Any], limit: int | None
) -> Iterator[Aggregate]:
    last, left = None, 2**62 if limit is None else limit
    while page := engine.find(cls, **query, after=last, limit=min(left, _PAGE)):
        yield from page
        last, left = page[-1], left - len(page)


def _brief(data: dict[str, Any]) -> str:
    text = ", ".join(f"{k.partition('.')[2] or k}={safe(v)}" for k, v in flattened(data).items())
    return text if len(text) <= 70 else text[:67] + "..."
