"""Turns the `--where` options into one filter."""

from collections.abc import Collection
from datetime import datetime, tzinfo
from typing import Any

from erstwhile.cli.options import Shared
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.filters import Condition, Filter, Group, to_filter
from erstwhile.engine import Engine
from erstwhile.parsing import parse_filter, parse_time


def filter_of(
    shared: Shared, engine: Engine, cls: type[Aggregate], texts: list[str] | None
) -> Filter | None:
    """What a record must match, or None. A time without an offset is in the zone of `--tz`."""
    parts = [parse_filter(text) for text in texts or () if text.strip()]
    if not parts:
        return None
    where = Group("and", (to_filter(part, depth=1) for part in parts))
    return _in_zone(where, engine._browser.time_fields(cls), shared.zone())


def _in_zone(where: Filter, time_fields: Collection[str], zone: tzinfo) -> Filter:
    match where:
        case Group():
            return Group(where.kind, (_in_zone(part, time_fields, zone) for part in where.parts))
        case Condition() if where.name in time_fields:
            return Condition(where.name, where.op, _with_offset(where.value, zone))
    return where


def _with_offset(operand: Any, zone: tzinfo) -> Any:
    """Anything but an ISO time without an offset is left for the field to read or refuse."""
    if isinstance(operand, list | tuple):
        return [_with_offset(each, zone) for each in operand]
    try:
        is_naive = datetime.fromisoformat(operand).tzinfo is None
    except (TypeError, ValueError):
        return operand
    return parse_time(operand, zone) if is_naive else operand
