"""Gives the times in a typed filter their zone."""

from collections.abc import Collection
from datetime import datetime, tzinfo
from typing import Any

from erstwhile.domain.model.filters import Condition, Filter, Group
from erstwhile.parsing.times import parse_time


def in_zone(where: Filter, time_fields: Collection[str], zone: tzinfo) -> Filter:
    """The same filter, with `zone` on each time that has no offset."""
    match where:
        case Group():
            return Group(where.kind, (in_zone(part, time_fields, zone) for part in where.parts))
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
