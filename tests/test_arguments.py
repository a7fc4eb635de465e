"""A bad argument to a built-in type's call gets one of our errors."""

import inspect
from contextlib import suppress

import pytest

from erstwhile import Engine, ErstwhileError
from tests.support.models import Drafted, Invoice

JUNK = [None, 5, [5], [["x"]], {"x": 5}, {5: {}}, b"x", object(), "\ud83d"]


@pytest.fixture
def engine():
    with Engine(":memory:", [Invoice]) as engine:
        engine.fire(Invoice, "a", Drafted())
        engine.fields.define(Invoice, "f", "select", choices=["1"], section="s", default="1")
        engine.values.set(Invoice, "a", {"f": "1"})
        engine.cards.create("f")
        yield engine


def good_arguments(engine):
    """By a parameter's name."""
    team = engine.memberships.of(Invoice, "a")
    return {
        **dict.fromkeys(["name", "field", "card", "member", "role", "address", "new"], "f"),
        "values": {"f": "1"},
        "row": {"f": "1"},
        **dict.fromkeys(["ids", "records", "addresses"], ("a",)),
        "cls": Invoice,
        "id": "a",
        "type": "text",
        "value": "1",
        "to": 1,
        "action": "update",
        "event": Drafted,
        "stage": "validate",
        "transaction": 1,
        "hook": print,
        "change": engine.values.history(Invoice, "a")[0],
        "token": team.invite("f", role="f").token,
        "act": engine.cards.get("f").act,
        "data": engine.fields.export(),
        "attachment": None,
    }


class RolledBack(Exception): ...


def calls(service):
    members = inspect.getmembers(service, inspect.ismethod)
    return [call for name, call in members if not name.startswith("_")]


@pytest.mark.parametrize("service", ["fields", "values", "cards", "memberships", "team"])
def test_no_bad_argument_gets_an_error_of_pythons_own(engine, service):
    good, raw = good_arguments(engine), set()
    for call in calls(getattr(engine, service, None) or engine.memberships.of(Invoice, "a")):
        parameters = inspect.signature(call).parameters.values()
        named = [
            each for each in parameters if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
        ]
        required = {each.name: good[each.name] for each in named if each.default is each.empty}
        for each in named:
            for junk in JUNK:
                given = required | {each.name: junk}
                first = [given.pop(one.name) for one in named if one.kind is one.POSITIONAL_ONLY]
                try:
                    with suppress(ErstwhileError, RolledBack), engine.transaction():
                        call(*first, **given)
                        raise RolledBack
                except Exception as error:
                    raw.add(f"{call.__name__}({each.name}): {type(error).__name__}")
    assert not raw, "; ".join(sorted(raw))


@pytest.mark.parametrize("option", ["lock_timeout", "pool_size", "retries", "webhook_retries"])
def test_a_bad_option_of_the_engine_is_named(option):
    with pytest.raises(ErstwhileError, match=option):
        Engine(":memory:", **{option: "5"})


def test_a_negative_limit_on_verify_is_refused(engine):
    with pytest.raises(ErstwhileError, match="limit"):
        engine.verify(limit=-1)
