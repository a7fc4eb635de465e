"""The commands that read records."""

import socket
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, tzinfo
from itertools import dropwhile, islice
from typing import Annotated, Any, Literal

from typer import Argument, Option

from erstwhile.cards.stored_cards import StoredCards
from erstwhile.cli.options import (
    ActorName,
    AsSystem,
    Csv,
    Filters,
    Id,
    Limit,
    Past,
    Shared,
    States,
    TypeName,
    chosen_actor,
    filter_of,
)
from erstwhile.cli.output import abridged, note, print_csv, print_json, print_table, say, when
from erstwhile.console.grants import ALL_TENANTS
from erstwhile.domain.cards.card import Card
from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.checks import Explanation
from erstwhile.domain.model.events import event_view
from erstwhile.domain.model.filters import COUNT, OPERATIONS, UNITS, F, Period, Total, name_of
from erstwhile.domain.model.identity import count
from erstwhile.engine import Engine
from erstwhile.infrastructure.files.tables import EVENT_COLUMNS, RECORD_COLUMNS
from erstwhile.infrastructure.store.sqlite.connecting import MEMORY
from erstwhile.parsing import parse_duration, parse_event, parse_zone
from erstwhile.presenting import graphs
from erstwhile.presenting.views import (
    csv_row,
    explanation_view,
    flattened,
    last_position_of,
    record_view,
    record_views,
    summary_view,
    total_label,
)

_MOST_IN_ONE_FIND = 10_000
_BATCH = 1000


def show(
    shared: Shared,
    type: TypeName,
    id: Id,
    past: Past,
    version: Annotated[int | None, Option(metavar="N", help="As it was at this version.")] = None,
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


def _record_id(engine: Engine, cls: type[Aggregate], id: str, **moment: Any) -> str:
    """A card is asked for by its name, or else by its id."""
    if cls is not Card or engine.internals.browser.exists(Card, id):
        return id
    if all(bound is None for bound in moment.values()):
        return StoredCards(engine.internals.core).require_latest(id).id
    return engine.cards.get(id, **moment).id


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
    with (
        shared.engine() as engine,
        engine.internals.browser.at_one_moment(cls := shared.type(engine, type)),
    ):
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


def _total_option(op: str, what: str) -> Any:
    return Option(metavar="FIELD", help=f"{what}, as the column {op}_FIELD; may be repeated.")


@dataclass
class TotalOptions:
    """The options that each add a column of totals."""

    sum: Annotated[list[str] | None, _total_option("sum", "The exact sum")] = None
    avg: Annotated[list[str] | None, _total_option("avg", "The mean")] = None
    min: Annotated[list[str] | None, _total_option("min", "The least value")] = None
    max: Annotated[list[str] | None, _total_option("max", "The greatest value")] = None

    def totals(self) -> dict[str, Total]:
        """The totals, by the names of their columns."""
        asked = (Total(name, op) for op in OPERATIONS for name in getattr(self, op) or ())
        return {total_label(total): total for total in asked}


def counts(shared: Shared, type: TypeName, past: Past, where: Filters = None) -> None:
    """Count the records in each state, now or then."""
    with shared.engine() as engine:
        cls = shared.type(engine, type)
        matching = filter_of(shared, engine, cls, where)
        found = engine.counts(cls, where=matching, **past.keywords(shared))
    if shared.json:
        return print_json(found)
    print_table(["state", "records"], found.items())


def summarize(
    shared: Shared,
    type: TypeName,
    figures: TotalOptions,
    past: Past,
    by: Annotated[
        list[str] | None,
        Option(
            metavar="FIELD",
            help="Group by a field, or by its day, week or month, as in created_at:month; "
            "may be repeated.",
        ),
    ] = None,
    zone: Annotated[
        str | None,
        Option(metavar="NAME", help="The zone of days, weeks and months; by default that of --tz."),
    ] = None,
    state: States = None,
    where: Filters = None,
    order_by: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="With - to descend; may be repeated.")
    ] = None,
    limit: Limit = None,
    csv: Csv = False,
) -> None:
    """Count records and add up their fields, by group, now or as they were."""
    zone_of_periods = shared.zone() if zone is None else parse_zone("--zone", zone)
    totals, moment = figures.totals(), past.keywords(shared)
    with shared.engine() as engine:
        cls = shared.type(engine, type)
        groups = [_group(engine, cls, text, zone_of_periods, moment) for text in by or ()]
        columns = [*map(name_of, groups), COUNT, *totals]
        rows = engine.summarize(
            cls,
            totals,
            by=groups,
            state=state or None,
            where=filter_of(shared, engine, cls, where),
            order_by=[key for text in order_by or () for key in _sort_keys(text, columns)],
            limit=limit,
            **moment,
        )
    if csv:
        return print_csv(columns, map(summary_view, rows))
    if shared.json:
        return print_json(map(summary_view, rows))
    zone_of_times = shared.zone()
    print_table(columns, (_summary_row(row, zone_of_times) for row in rows))


def _group(
    engine: Engine, cls: type[Aggregate], text: str, zone: tzinfo, moment: dict[str, Any]
) -> str | Period:
    """A field's name may hold a colon, so the text is a period only if it names no field."""

    def is_field(name: str) -> bool:
        try:
            engine.find(cls, where=F(name).is_not_null(), limit=0, **moment)
        except InvalidInput:
            return False
        return True

    name, colon, unit = text.rpartition(":")
    if colon and not is_field(text) and (unit in UNITS or is_field(name)):
        return Period.of(name, unit, zone)
    return text


def _sort_keys(text: str, columns: Sequence[str]) -> list[str]:
    """Commas part the keys, unless they are in a column's name."""
    if text.removeprefix("-") in columns:
        return [text]
    return [key.strip() for key in text.split(",")]


def _summary_row(row: dict[str, Any], zone: tzinfo) -> list[Any]:
    cells = summary_view(row)
    for name, value in row.items():
        if isinstance(value, datetime) and value.tzinfo is not None:
            cells[name] = when(value, zone)
    return list(cells.values())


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


def explain(
    shared: Shared,
    type: TypeName,
    id: Id,
    event: Annotated[str | None, Argument(metavar="EVENT", help="By default, each.")] = None,
    data: Annotated[str | None, Option(metavar="JSON", help="The event's fields.")] = None,
    actor: ActorName = None,
    as_system: AsSystem = False,
) -> int:
    """Say which events may fire, and why not. With EVENT, exit with 1 if it is refused."""
    if data is not None and event is None:
        raise InvalidInput("--data needs an EVENT")
    with shared.engine() as engine:
        cls = shared.type(engine, type)
        who = chosen_actor(actor, as_system)
        kinds = list(cls.lifecycle.events) if event is None else [cls.lifecycle.event(event)]
        explanations = []
        for kind in kinds:
            asked = kind if data is None else parse_event(kind, data)
            explanations.append(engine.explain(cls, id, asked, actor=who))
    if not shared.json:
        rows = [(each.name, _may_fire(each), _why_not(each)) for each in explanations]
        print_table(["event", "may fire", "why not"], rows)
    elif event:
        [explanation] = explanations
        print_json(explanation_view(explanation))
    else:
        print_json(map(explanation_view, explanations))
    refused = any(not each.allowed for each in explanations)
    return 1 if event and refused else 0


def _may_fire(explanation: Explanation) -> str:
    if explanation.undecided:
        return "depends on its data"
    return "yes" if explanation.allowed else "no"


def _why_not(explanation: Explanation) -> str:
    failed = [guard for guard in explanation.guards if guard.passed is False]
    if failed:
        return "; ".join(f"{guard.name}: {guard.reason}" for guard in failed)
    return explanation.reason or ""


def graph(
    shared: Shared, type: TypeName, format: Literal["mermaid", "dot", "json"] = "mermaid"
) -> None:
    """Print a lifecycle as a diagram. It needs no store."""
    with replace(shared, db=MEMORY).engine(create=True) as engine:
        found = graphs.declared(shared.type(engine, type).lifecycle)
    if shared.json or format == "json":
        transitions = [edge._asdict() for edge in found.transitions]
        print_json(found._asdict() | {"transitions": transitions})
    elif format == "dot":
        print(graphs.dot(found))
    else:
        print(graphs.mermaid(found))


def console(
    shared: Shared,
    port: Annotated[
        int, Option(metavar="N", min=0, max=65535, help="0 takes any free one.")
    ] = 8000,
    host: Annotated[str, Option(metavar="ADDRESS", help="The address to listen on.")] = "127.0.0.1",
    token: Annotated[
        str | None,
        Option(
            metavar="TEXT", envvar="ERSTWHILE_TOKEN", help="The password that visitors must give."
        ),
    ] = None,
    allow_host: Annotated[
        list[str] | None, Option(metavar="NAME", help="Another name to answer to.")
    ] = None,
) -> None:
    """Serve the read-only console."""
    try:
        import uvicorn

        from erstwhile.console import access, app
    except ImportError:
        raise InvalidInput(
            "the console needs the extra `console`: Starlette, Jinja and uvicorn"
        ) from None
    if not token and not access.is_loopback(host):
        raise InvalidInput(f"others could reach {host}, so it needs --token or ERSTWHILE_TOKEN")
    allowed = ALL_TENANTS if shared.tenant is None else (shared.tenant, shared.workspace)
    host_names = {name.lower() for name in (host, *(allow_host or ()))}
    authorize = access.standalone(host_names, token, allowed)
    is_ipv6 = ":" in host
    family = socket.AF_INET6 if is_ipv6 else socket.AF_INET
    with shared.engine() as engine, socket.create_server((host, port), family=family) as listener:
        site = app.console(engine, authorize=authorize, zone=shared.zone())
        url_host = f"[{host}]" if is_ipv6 else host
        _, bound_port, *_ = listener.getsockname()
        note(f"the console is at http://{url_host}:{bound_port}/")
        config = uvicorn.Config(site, log_level="warning", proxy_headers=False)
        uvicorn.Server(config).run([listener])
