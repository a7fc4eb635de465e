"""The arguments of each tool, as the models that give their JSON Schema."""

import json
from collections.abc import Mapping
from typing import Any, Literal

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError, create_model

from erstwhile.domain.errors import InvalidInput, why
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.filters import MAX_GROUPS, MAX_TOTALS
from erstwhile.domain.model.storable import MAX_EVENT, require_small

_MOST_RESULTS = 200
_WHERE = (
    "Only records that match. As text: total >= 10 and (city in (Oslo, 'San Jose') or not name "
    "contains ann). The operators are =, !=, <, <=, >, >=, between A and B, in (...), "
    "not in (...), contains, starts_with, ends_with, is empty, is not empty, and any_eq for a list "
    "that holds an element. Write a time as 2024-03-31T09:30:00Z. As data: "
    '{"name": "total", "op": "gte", "value": 10}, a list of those, {"or": [...]} or {"not": ...}, '
    "where the comparisons are eq, ne, lt, lte, gt, gte and is_in."
)


class Arguments(BaseModel):
    """An unknown argument is refused. A subclass's docstring is shown to the agent."""

    model_config = ConfigDict(extra="forbid")


class _Past(Arguments):
    at: AwareDatetime | None = Field(default=None, description="As it was at this time.")
    known_at: AwareDatetime | None = Field(
        default=None, description="As the store knew it at this time, without later entries."
    )
    position: int | None = Field(
        default=None, ge=0, description="As it was at this position in the log."
    )

    def moment(self) -> dict[str, Any]:
        """The moment, as the engine's calls take it."""
        return {"at": self.at, "known_at": self.known_at, "position": self.position}


class Matching(_Past):
    """Which records, and when."""

    state: str | list[str] | None = Field(
        default=None, description="Only records in this state, or in one of these."
    )
    where: str | dict[str, Any] | list[dict[str, Any]] | None = Field(
        default=None, description=_WHERE
    )


class List(Matching):
    """A page of the records that match."""

    order_by: str | list[str] | None = Field(
        default=None, description="Fields to sort by, such as -total to descend. Ties go by id."
    )
    after: str | None = Field(default=None, description="The last id of the previous page.")
    limit: int = Field(default=20, ge=1, le=_MOST_RESULTS)


class Count(Matching):
    """The records to count."""


class Total(Arguments):
    """One figure for each group."""

    name: str = Field(description="A field.")
    op: Literal["sum", "avg", "min", "max"]


class Period(Arguments):
    """Groups a time by the first day of its period. A week starts on Monday."""

    name: str = Field(description="A field that holds a time or a date.")
    period: Literal["day", "week", "month"]
    zone: str = Field(default="UTC", description="A time zone, such as Europe/Oslo.")


class Summarize(Matching):
    """A page of the groups of the records that match."""

    by: list[str | Period] = Field(
        default=[],
        max_length=MAX_GROUPS,
        description="Fields or periods to group by. With none, there is one group.",
    )
    totals: list[Total] = Field(
        default=[],
        max_length=MAX_TOTALS,
        description="Each gives every group a key OP_NAME, such as sum_total.",
    )
    order_by: str | list[str] | None = Field(
        default=None, description="Keys of the groups to sort by, such as -count or -sum_total."
    )
    offset: int = Field(default=0, ge=0, description="The number of groups on earlier pages.")
    limit: int = Field(default=50, ge=1, le=_MOST_RESULTS)


class _One(Arguments):
    id: str = Field(description="The record's id.")


class Get(_Past, _One):
    """One record, and when."""

    version: int | None = Field(default=None, ge=1, description="As it was at this version.")


class History(_One):
    """A page of one record's events."""

    after: int = Field(default=0, ge=0, description="The last version of the previous page.")
    limit: int = Field(default=20, ge=1, le=_MOST_RESULTS)


class Explain(_One):
    """One record, and the events to judge."""

    event: str | None = Field(default=None, description="One event. By default, each.")
    data: dict[str, Any] | None = Field(default=None, description="That event's data.")


class _Fire(_One):
    key: str | None = Field(default=None, description="A call repeated with one key fires once.")
    expected_version: int | None = Field(default=None, ge=0, description="Only at this version.")


def to_fire(event: type[Event]) -> type[Arguments]:
    """The arguments of the tool that fires an event."""
    needs_data = any(field.is_required() for field in event.model_fields.values())
    data_field = Field() if needs_data else Field(default_factory=event)
    return create_model(f"Fire{event.__name__}", __base__=_Fire, data=(event, data_field))


def parse(model: type[Arguments], given: Mapping[str, Any] | str) -> Arguments:
    """A call's arguments, checked."""
    require_small("the call", given, MAX_EVENT)
    try:
        return model.model_validate_json(given if isinstance(given, str) else json.dumps(given))
    except ValidationError as error:
        raise InvalidInput(why(error)) from None
    except (TypeError, ValueError, RecursionError) as error:
        raise InvalidInput(f"the arguments are not JSON: {error}") from None
