"""Lifecycles as tools for an automated agent."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

from erstwhile.domain.errors import (
    Conflict,
    DefinitionError,
    InvalidInput,
    NotFound,
    Refused,
    unknown,
)
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import event_view
from erstwhile.domain.model.identity import Agent, checked
from erstwhile.engine import Engine, require_engine
from erstwhile.parsing import parse_event, require_fireable
from erstwhile.presenting.views import explanation_view, record_view
from erstwhile.tools import queries, schemas
from erstwhile.tools.descriptions import (
    describe_counting,
    describe_firing,
    describe_listing,
    describe_summarizing,
)

_NAME_LENGTH = 64
Type = type[Aggregate]


class _Tool(NamedTuple):
    description: str
    arguments: type[schemas.Arguments]
    run: Callable[[Any], dict[str, Any]]


class Toolbox:
    """Tools to query, read, explain and fire on `types`, as one agent.

    It keeps the scope that it was made in. Made outside any, it works in the caller's.
    """

    def __init__(self, engine: Engine, types: Iterable[Type], *, actor: str) -> None:
        require_engine(engine)
        self._engine, self._call_context = engine, engine.internals.call_context
        self._kept = self._call_context.scope_to_keep()
        self._actor = Agent(checked("an agent's id", actor))
        self._tools: dict[str, _Tool] = {}
        for cls in types:
            require_fireable(engine.internals.types[cls].cls)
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
            with self._call_context.reusing(self._kept):
                return tool.run(schemas.parse(tool.arguments, arguments))
        except (Refused, NotFound, Conflict) as error:
            return {"error": type(error).__name__, "message": str(error)}

    def _tools_for(self, cls: Type) -> Iterator[tuple[str, _Tool]]:
        name, engine = cls.__stored_name__, self._engine
        codec = engine.internals.types[cls]
        run = partial(queries.list_records, engine, cls)
        yield "list", _Tool(describe_listing(codec), schemas.List, run)
        run = partial(queries.count, engine, cls)
        yield "count", _Tool(describe_counting(codec), schemas.Count, run)
        # A type's name may leave room for every other verb, and then it must keep those tools.
        if len(f"{name}_summarize") <= _NAME_LENGTH:
            run = partial(queries.summarize, engine, cls)
            yield "summarize", _Tool(describe_summarizing(codec), schemas.Summarize, run)
        description = f"Read one {name}, now or as it was."
        yield "get", _Tool(description, schemas.Get, partial(self._get, cls))
        description = f"List the events of one {name}, oldest first."
        yield "history", _Tool(description, schemas.History, partial(self._history, cls))
        description = f"Say what you may fire on one {name}, or why not."
        yield "explain", _Tool(description, schemas.Explain, partial(self._explain, cls))
        for event in cls.lifecycle.events:
            tool = _Tool(
                describe_firing(cls, event), schemas.to_fire(event), partial(self._fire, cls)
            )
            yield f"fire_{event.__stored_name__}", tool

    def _get(self, cls: Type, given: schemas.Get) -> dict[str, Any]:
        return record_view(self._engine.get(cls, given.id, version=given.version, **given.moment()))

    def _history(self, cls: Type, given: schemas.History) -> dict[str, Any]:
        found = self._engine.history(cls, given.id, after=given.after, limit=given.limit)
        return {"events": list(map(event_view, found))}

    def _explain(self, cls: Type, given: schemas.Explain) -> dict[str, Any]:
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
