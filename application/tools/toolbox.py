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
from erstwhile.domain.model.checks import name_of
from erstwhile.domain.model.event_view import event_view
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.text import checked
from erstwhile.engine import Engine, require_engine
from erstwhile.parsing import require_fireable, typed_event
from erstwhile.presenting.views import explanation_view, record_view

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


class _Tool(NamedTuple):
    description: str
    arguments: type[_Arguments]
    run: Callable[[Any], dict[str, Any]]


class Toolbox:
    """Tools to list, read, explain and fire on `types`, as one agent, in the caller's scope."""

    def __init__(self, engine: Engine, types: Iterable[Type], *, actor: str) -> None:
        require_engine(engine)
        self._engine, self._actor = engine, Agent(checked("an agent's id", actor))
        self._tools: dict[str, _Tool] = {}
        for cls in types:
            require_fireable(engine._types[cls].cls)
            for verb, tool in self._of(cls):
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
                "description": text,
                "input_schema": arguments.model_json_schema(by_alias=False),
            }
            for name, (text, arguments, _) in self._tools.items()
        ]

    def call(self, name: str, arguments: Mapping[str, Any] | str) -> dict[str, Any]:
        """Run a tool. What the agent can act on comes back as `error` and `message`."""
        try:
            if not isinstance(name, str) or name not in self._tools:
                raise unknown("tool", name, self._tools)
            tool = self._tools[name]
            return tool.run(_parsed(tool.arguments, arguments))
        except (Refused, NotFound, Conflict) as error:
            return {"error": type(error).__name__, "message": str(error)}

    def _of(self, cls: Type) -> Iterator[tuple[str, _Tool]]:
        name, states = cls.__stored_name__, ", ".join(cls.lifecycle.states)
        listing = f"List {name} records by id." + f" States: {states}." * bool(states)
        for verb, text, arguments, run in (
            ("list", listing, _List, self._list),
            ("get", f"Read one {name}, now or as it was.", _Get, self._get),
            ("history", f"List the events of one {name}, oldest first.", _History, self._history),
            (
                "explain",
                f"Say what you may fire on one {name}, or why not.",
                _Explain,
                self._explain,
            ),
        ):
            yield verb, _Tool(text, arguments, partial(run, cls))
        for event in cls.lifecycle.events:
            needed = any(field.is_required() for field in event.model_fields.values())
            data = event, Field() if needed else Field(default_factory=event)
            model = create_model(f"Fire{event.__name__}", __base__=_Fire, data=data)
            tool = _Tool(_rules(cls, event), model, partial(self._fire, cls))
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
            events = [kind if given.data is None else typed_event(kind, json.dumps(given.data))]
        elif given.data is not None:
            raise InvalidInput("data needs an event")
        found = (self._engine.explain(cls, given.id, e, actor=self._actor) for e in events)
        return {"events": list(map(explanation_view, found))}

    def _fire(self, cls: Type, given: Any) -> dict[str, Any]:
        options = {"key": given.key, "expected_version": given.expected_version}
        return record_view(
            self._engine.fire(cls, given.id, given.data, actor=self._actor, **options)
        )


def _parsed(model: type[_Arguments], given: Mapping[str, Any] | str) -> _Arguments:
    try:
        return model.model_validate_json(given if isinstance(given, str) else json.dumps(given))
    except ValidationError as error:
        raise InvalidInput(why(error)) from None
    except (TypeError, ValueError, RecursionError) as error:
        raise InvalidInput(f"the arguments are not JSON: {error}") from None


def _rules(cls: Type, event: type[Event]) -> str:
    sentences = [f"Fire {event.__stored_name__} on one {cls.__stored_name__}."]
    sentences += (event.__doc__ or "").split()
    for move in cls.lifecycle.events[event]:
        sources = "any live state" if move.from_any else " or ".join(move.sources)
        parts = ["Creates it" if move.creates else f"From {sources}"]
        if isinstance(move.to, str):
            parts.append(f"{'as' if move.creates else 'to'} {move.to}")
        if move.guards:
            guards = (name_of(guard).replace("<lambda>", "a guard agrees") for guard in move.guards)
            parts.append(f"if {' and '.join(guards)}")
        if roles := cls.lifecycle.needs[move]:
            parts.append(f"with the role {' or '.join(sorted(roles))}")
        sentences.append(" ".join(parts) + ".")
        sentences += ["A timer fires this by itself when it is due."] * (move.after is not None)
    return " ".join(sentences)
