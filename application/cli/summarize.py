"""Commands that count records and add up their fields."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, tzinfo
from typing import Annotated, Any

from typer import Option

from erstwhile.cli.filtering import filter_of
from erstwhile.cli.options import Csv, Filters, Limit, Past, Shared, States, TypeName
from erstwhile.cli.output import print_csv, print_json, print_table, when
from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.filters import F
from erstwhile.domain.model.totals import COUNT, OPERATIONS, UNITS, Period, Total, name_of
from erstwhile.engine import Engine
from erstwhile.parsing import parse_zone
from erstwhile.presenting.views import summary_view, total_label


def _total_option(op: str, what: str) -> Any:
    return Option(metavar="FIELD", help=f"{what}, as the column {op}_FIELD; may be repeated.")


@dataclass
class Figures:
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
    figures: Figures,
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
        str | None, Option(help="The zone of days, weeks and months; by default that of --tz.")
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
    print_table(columns, (_table_row(row, zone_of_times) for row in rows))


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


def _table_row(row: dict[str, Any], zone: tzinfo) -> list[Any]:
    cells = summary_view(row)
    for name, value in row.items():
        if isinstance(value, datetime) and value.tzinfo is not None:
            cells[name] = when(value, zone)
    return list(cells.values())
