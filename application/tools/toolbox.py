"""Lifecycles as tools for an automated agent."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError, create_model

from erstwhile.domain.errors import (
    Conflict,
    DefinitionError,
    InvalidInput,
    NotFound,
    Refused,
    unknown,
    why,
)
from erstwhile.domain.model.actors import Agent
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.event_view import event_view
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.text import checked
from erstwhile.engine import Engine, require_engine
from erstwhile.parsing import parse_event, require_fireable
from erstwhile.presenting.views import explanation_view, record_view
from erstwhile.tools.descriptions import describe_firing, describe_listing

_NAME_LENGTH = 64
Type = type[Aggregate]


class _Arguments(BaseModel):
    model_config = ConfigDict(extra="forbid")


class _List(_Arguments):
    state: str | None = Field(default=None, description="Only records in this state.")
    after: str | None = Field(default=None, description="The last id of the previous page.")
    limit: int = Field(default=20, ge=1, le=200)


class _One(_Arguments):
    id: str = Field(description="The record's id.")


class _Get(_One):
    version: int | None = Field(default=None, ge=1, description="As it was at this version.")
    at: AwareDatetime | None = Field(default=None, description="As it was at this time.")


class _History(_One):
    after: int = Field(default=0, ge=0, description="The last version of the previous page.")
    limit: int = Field(default=20, ge=1, le=200)


class _Explain(_One):
    event: str | None = Field(default=None, description="One event. By default, each.")
    data: dict[str, Any] | None = Field(default=None, description="That event's data.")


class _Fire(_One):
    key: str | None = Field(default=None, description="A call repeated with one key fires once.")
    expected_version: int | None = Field(default=None, ge=0, description="Only at this version.")


def _fire_arguments(event: type[Event]) -> type[_Fire]:
    needs_data = any(field.is_required() for field in event.model_fields.values())
    data_field = Field() if needs_data else Field(default_factory=event)
    return create_model(f"Fire{event.__name__}", __base__=_Fire, data=(event, data_field))


class _Tool(NamedTuple):
    description: str
    arguments: type[_Arguments]
    run: Callable[[Any], dict[str, Any]]


class Toolbox:
    """Tools to list, read, explain and fire on `types`, as one agent, in the caller's scope."""

    def __init__(self, engine: Engine, types: Iterable[Type], *, actor: str) -> None:
        require_engine(engine)
        self._engine = engine
        self._actor = Agent(checked("an agent's id", actor))
        self._tools: dict[str, _Tool] = {}
        for cls in types:
            require_fireable(engine._types[cls].cls)
            for verb, tool in self._tools_for(cls):
                name = re.sub(r"[^A-Za-z0-9_-]", "_", f"{cls.__stored_name__}_{verb}")
                if name in self._tools or len(name) > _NAME_LENGTH:
                    raise DefinitionError(
                        f"the tool name {name} is taken, or is over {_NAME_LENGTH} characters"
                    )
                self._tools[name] = tool

    def describe(self) -> list[dict[str, Any]]:
        """Each tool's `name`, `description` and `input_schema`, which is JSON Schema."""
        return [
            {
                "name": name,
                "description": tool.description,
                "input_schema": tool.arguments.model_json_schema(by_alias=False),
            }
            for name, tool in self._tools.items()
        ]

    def call(self, name: str, arguments: Mapping[str, Any] | str) -> dict[str, Any]:
        """Run a tool. What the agent can act on comes back as `error` and `message`."""
        try:
            if not isinstance(name, str) or name not in self._tools:
                raise unknown("tool", name, self._tools)
            tool = self._tools[name]
            return tool.run(_parse_arguments(tool.arguments, arguments))
        except (Refused, NotFound, Conflict) as error:
            return {"error": type(error).__name__, "message": str(error)}

    def _tools_for(self, cls: Type) -> Iterator[tuple[str, _Tool]]:
        name = cls.__stored_name__
        yield "list", _Tool(describe_listing(cls), _List, partial(self._list, cls))
        description = f"Read one {name}, now or as it was."
        yield "get", _Tool(description, _Get, partial(self._get, cls))
        description = f"List the events of one {name}, oldest first."
        yield "history", _Tool(description, _History, partial(self._history, cls))
        description = f"Say what you may fire on one {name}, or why not."
        yield "explain", _Tool(description, _Explain, partial(self._explain, cls))
        for event in cls.lifecycle.events:
            tool = _Tool(
                describe_firing(cls, event), _fire_arguments(event), partial(self._fire, cls)
            )
            yield f"fire_{event.__stored_name__}", tool

    def _list(self, cls: Type, given: _List) -> dict[str, Any]:
        found = self._engine.find(cls, state=given.state, after=given.after, limit=given.limit)
        return {"records": list(map(record_view, found))}

    def _get(self, cls: Type, given: _Get) -> dict[str, Any]:
        return record_view(self._engine.get(cls, given.id, version=given.version, at=given.at))

    def _history(self, cls: Type, given: _History) -> dict[str, Any]:
        found = self._engine.history(cls, given.id, after=given.after, limit=given.limit)
        return {"events": list(map(event_view, found))}

    def _explain(self, cls: Type, given: _Explain) -> dict[str, Any]:
        events: list[Any] = list(cls.lifecycle.events)
        if given.event is not None:
            kind = cls.lifecycle.event(given.event)
            events = [kind if given.data is None else parse_event(kind, json.dumps(given.data))]
        elif given.data is not None:
            raise InvalidInput("data needs an event")
        found = (self._engine.explain(cls, given.id, event, actor=self._actor) for event in events)
        return {"events": list(map(explanation_view, found))}

    def _fire(self, cls: Type, given: Any) -> dict[str, Any]:
        record = self._engine.fire(
            cls,
            given.id,
            given.data,
            actor=self._actor,
            key=given.key,
            expected_version=given.expected_version,
        )
        return record_view(record)


def _parse_arguments(model: type[_Arguments], given: Mapping[str, Any] | str) -> _Arguments:
    try:
        return model.model_validate_json(given if isinstance(given, str) else json.dumps(given))
    except ValidationError as error:
        raise InvalidInput(why(error)) from None
    except (TypeError, ValueError, RecursionError) as error:
        raise InvalidInput(f"the arguments are not JSON: {error}") from None
