"""What every host needs: ids of any usual kind, results as JSON, and types that can be named."""

import dataclasses
import inspect
import json
from collections.abc import Iterator
from enum import IntEnum
from typing import ClassVar, get_args, get_origin, get_type_hints
from uuid import UUID

import pytest
from fastapi import FastAPI
from fastapi.encoders import jsonable_encoder
from pydantic import BaseModel, TypeAdapter

import erstwhile
from erstwhile import (
    Aggregate,
    AsyncEngine,
    Engine,
    Event,
    F,
    InvalidInput,
    Lifecycle,
    Record,
    Transition,
    types,
)
from erstwhile.fastapi import install
from tests.support.models import Added, Counter, Drafted, Invoice, Sent
from tests.test_isolation import OWNER, READS, WRITES, hook_url, probes, world  # noqa: F401


class Opened(Event): ...


class Purse(Aggregate, scoped=True):
    lifecycle = Lifecycle(Transition(Opened, to="open"))


class Rank(IntEnum):
    FIRST = 1


@pytest.mark.parametrize("given", [7, Rank.FIRST, UUID(int=7)], ids=["int", "enum", "uuid"])
def test_an_integer_or_a_uuid_stands_for_its_text(open_engine, given):
    engine, text = open_engine([Purse]), str(given if isinstance(given, UUID) else int(given))
    with engine.scope(given, given), engine.context(actor=given):
        engine.fire(Purse, given, Opened(), key=given)
        team = engine.memberships.of(Purse, given)
        team.accept(team.invite("a@example.com", role="owner").token, member=given)
        engine.fields.define(Purse, "twin", "reference", target=Purse)
        engine.values.set(Purse, given, {"twin": given})
        engine.runs.queue("sync", actor=given)
        engine.cards.create("A", actor=given)
        assert engine.values.get(Purse, given) == {"twin": text}
        assert engine.values.validate(Purse, given) == {}
        assert len(engine.values.history(Purse, given)) == 1
        assert [each.member for each in engine.memberships.targets(given)] == [text]
        assert engine.count(Purse, where=F("id") == given) == 1
        assert engine.count(Purse, where=F("id").is_in([given])) == 1
        assert engine.find(Purse, after=given) == []
        assert engine.blame(Purse, given)["state"].id == text
        assert team.remove(given)
    with engine.scope(text, text):
        [record] = engine.history(Purse, text)
    assert {record.id, record.actor, record.tenant, record.workspace, record.key} == {text}


@pytest.mark.parametrize(
    "wrong", [True, 1.0, b"1", 10**5000], ids=["bool", "float", "bytes", "huge"]
)
def test_nothing_else_is_taken_for_an_id(engine, wrong):
    with pytest.raises(InvalidInput):
        engine.fire(Counter, wrong, Added())


def classes_in(hint):
    if isinstance(get_origin(hint) or hint, type):
        yield get_origin(hint) or hint
    for argument in hint if isinstance(hint, list) else get_args(hint):
        yield from classes_in(argument)


def handed_out():
    """Our classes that can be reached from an engine by public calls and fields."""
    with Engine(":memory:") as engine:
        awaited = AsyncEngine(":memory:")
        awaited.sync.close()
    services = (type(v) for e in (engine, awaited) for k, v in vars(e).items() if k[0] != "_")
    found, waiting = set(), list({Engine, AsyncEngine, *services} - {type(engine.internals)})
    while waiting:
        cls = waiting.pop()
        if cls in found or not cls.__module__.startswith("erstwhile"):
            continue
        found.add(cls)
        hints = [hint for name, hint in get_type_hints(cls).items() if name[0] != "_"]
        for name, member in inspect.getmembers(cls):
            function = getattr(member, "fget", member)
            is_ours = inspect.isfunction(function) and function.__module__.startswith("erstwhile")
            if is_ours and name[0] != "_":
                hints.append(get_type_hints(function).get("return"))
        waiting += (
            cls for hint in hints if get_origin(hint) is not ClassVar for cls in classes_in(hint)
        )
    return found


def is_data(cls):
    return dataclasses.is_dataclass(cls) or issubclass(cls, BaseModel | tuple | list)


def test_every_type_that_a_call_returns_can_be_imported():
    public = {getattr(each, name) for each in (erstwhile, types) for name in each.__all__}
    assert handed_out() - public == set()


def test_every_type_of_data_can_be_described_in_openapi():
    app, described = FastAPI(), list(filter(is_data, handed_out()))
    for cls in described:
        app.get(f"/{cls.__name__}", response_model=list[cls])(list)
    assert len(app.openapi()["paths"]) == len(described) > 30


@pytest.mark.parametrize("kind", ["sqlite"])
def test_whatever_a_call_returns_can_be_sent_with_a_return_type_or_without(world):  # noqa: F811
    engine, sent = world.engine, set()
    install(FastAPI(), engine)

    def send(answer):
        if isinstance(answer, dict):
            return send(list(answer.values()))
        if type(answer) in (list, tuple) or isinstance(answer, Iterator):
            for each in answer:
                send(each)
        elif is_data(type(answer)):
            json.dumps(jsonable_encoder(answer))
            adapter = TypeAdapter(type(answer))
            adapter.dump_json(adapter.validate_python(answer), warnings="error")
            json.dumps(erstwhile.to_json_data({"answers": [answer]}))
            sent.add(type(answer))

    with engine.scope(OWNER, "north"):
        for name, call in probes(READS | WRITES):
            if not name.startswith("Engine.export"):
                send(call(engine, world.theirs))
    send([engine.status(), engine.check()])
    assert {Record, types.Written, types.ValueChange, types.Snapshots, types.Status} <= sent


@pytest.mark.parametrize("kind", ["sqlite"])
def test_an_event_and_a_refusal_are_sent_with_what_they_say(engine):
    engine.fire(Counter, "a", Added(n=3))
    engine.fire(Invoice, "i", Drafted())
    [record] = TypeAdapter(list[Record]).dump_python(engine.history(Counter, "a"), mode="json")
    explanation = engine.explain(Invoice, "i", Sent)
    verdict = TypeAdapter(erstwhile.Explanation).dump_python(explanation, mode="json")
    assert record["event"] == {"n": 3}
    assert (verdict["allowed"], verdict["reason"]) == (False, explanation.reason)
