"""What a summary adds up, and the periods by which it can group times."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, date, timedelta, tzinfo
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from erstwhile.domain.errors import InvalidInput, LimitExceeded, unknown

COUNT = "count"
OPERATIONS = ("sum", "avg", "min", "max")
UNITS = ("day", "week", "month")
MAX_TOTALS = 50
MAX_GROUPS = 8


@dataclass(frozen=True)
class Total:
    """One figure for each group, such as `F("total").sum()`."""

    name: str
    op: str

    def __post_init__(self) -> None:
        if self.op not in OPERATIONS:
            raise unknown("total", self.op, OPERATIONS)


@dataclass(frozen=True)
class Period:
    """The day, week or month of a field, such as `F("created_at").month("Europe/Oslo")`."""

    name: str
    unit: str
    zone: tzinfo

    @classmethod
    def of(cls, name: str, unit: str, zone: str | tzinfo) -> "Period":
        """A period from a caller's arguments."""
        if unit not in UNITS:
            raise unknown("period", unit, UNITS)
        if isinstance(zone, tzinfo):
            return cls(name, unit, zone)
        try:
            return cls(name, unit, UTC if zone == "UTC" else ZoneInfo(zone))
        except (ZoneInfoNotFoundError, ValueError, TypeError, OSError):
            raise InvalidInput(f"{zone!r} is not a time zone such as 'Europe/Oslo'") from None

    def start(self, day: date) -> date:
        """The first day of the period that holds `day`. A week starts on Monday."""
        if self.unit == "week":
            return day - timedelta(day.weekday())
        return day.replace(day=1) if self.unit == "month" else day


Totals = Mapping[str, Total | Mapping[str, str]]
Grouper = str | Period | Mapping[str, str]
By = Grouper | Sequence[Grouper]


def to_totals(totals: Totals | None) -> dict[str, Total]:
    """Totals by their labels, from themselves or from `{"name", "op"}`."""
    if not isinstance(totals, Mapping | None):
        raise InvalidInput('totals is a dict, such as {"revenue": F("total").sum()}')
    found = {}
    for label, total in (totals or {}).items():
        match label, total:
            case str(), Total():
                found[label] = total
            case str(), {"name": str(name), "op": str(op)} as given if len(given) == 2:
                found[label] = Total(name, op)
            case _:
                raise InvalidInput(f'{label!r} needs a total, such as F("total").sum()')
    if len(found) > MAX_TOTALS:
        raise LimitExceeded(f"a summary may have {MAX_TOTALS} totals")
    return found


def to_groups(by: By | None) -> list[str | Period]:
    """What to group by, from names, periods, or `{"name", "period", "zone"}`."""
    given = [] if by is None else by if isinstance(by, list | tuple) else [by]
    if len(given) > MAX_GROUPS:
        raise LimitExceeded(f"a summary may be grouped by {MAX_GROUPS} fields")
    return list(map(_group, given))


def _group(given: Any) -> str | Period:
    match given:
        case str() | Period():
            return given
        case {"name": str(name), "period": str(unit)} if set(given) <= {"name", "period", "zone"}:
            return Period.of(name, unit, given.get("zone", "UTC"))
    raise InvalidInput(f"by takes names, and periods such as F('created_at').month(): {given!r}")


def name_of(group: str | Period) -> str:
    """The field that a group is of, which is also its key in the result."""
    return group if isinstance(group, str) else group.name
