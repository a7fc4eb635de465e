import json

import pytest

from erstwhile import SYSTEM, Agent, Card, InvalidInput, Lifecycle, Transition
from erstwhile.tools import Toolbox
from tests.support.models import Added, Counter, Invoice, Order


class Vault(Counter):
    lifecycle = Lifecycle(
        Transition(Added, to="open"), Transition(Added, source="open", roles=["keeper"])
    )


@pytest.fixture
def engine(open_engine):
    return open_engine([Invoice, Order, Vault])


@pytest.fixture
def tools(engine):
    return Toolbox(engine, [Invoice, Order, Vault], actor="bot")


def test_descriptions_carry_the_lifecycles_rules_and_the_events_schema(tools):
    found = {tool["name"]: tool for tool in json.loads(json.dumps(tools.describe()))}
    assert "From draft to sent if has_lines." in found["invoice_fire_sent"]["description"]
    assert "with the role keeper" in found["vault_fire_added"]["description"]
    schema = found["invoice_fire_line_added"]["input_schema"]
    assert (schema["required"], schema["additionalProperties"]) == (["id", "data"], False)
    assert schema["$defs"]["LineAdded"]["required"] == ["amount"]


def test_an_agent_lists_reads_explains_and_fires_as_itself(engine, tools):
    tools.call("invoice_fire_drafted", {"id": "a"})
    assert tools.call("invoice_fire_sent", {"id": "a"})["error"] == "GuardFailed"
    for _ in range(2):
        tools.call("invoice_fire_line_added", '{"id": "a", "data": {"amount": "9.50"}, "key": "k"}')
    assert tools.call("invoice_list", {"state": "draft"})["records"][0]["data"]["total"] == "9.50"
    assert tools.call("invoice_get", {"id": "a", "version": 1})["data"]["total"] == "0"
    assert tools.call("invoice_explain", {"id": "a", "event": "sent"})["events"][0]["allowed"]
    assert tools.call("invoice_history", {"id": "a"})["events"][1]["actor_kind"] == "agent"
    assert type(engine.history(Invoice, "a")[0].actor) is Agent


def test_an_agent_has_only_its_own_roles_and_the_callers_scope(engine, tools):
    tools.call("vault_fire_added", {"id": "v"})
    with engine.context(actor=SYSTEM):
        assert tools.call("vault_fire_added", {"id": "v"})["error"] == "AccessDenied"
        engine.memberships.of(Vault, "v").add(Agent("bot"), role="keeper")
    assert tools.call("vault_fire_added", {"id": "v"})["version"] == 2
    with engine.scope("acme"):
        tools.call("order_fire_drafted", {"id": "o"})
    with engine.scope("globex"):
        assert tools.call("order_get", {"id": "o"})["error"] == "NotFound"


@pytest.mark.parametrize(
    ("name", "arguments", "why"),
    [
        ("invoice_fire_drafte", {"id": "a"}, "invoice_fire_drafted"),
        ("invoice_fire_drafted", {"id": "a", "actor": "ada"}, "actor"),
        ("invoice_fire_line_added", {"id": "a", "data": {"amount": "x"}}, "amount"),
        ("invoice_list", "{", "JSON"),
        ("invoice_list", {"limit": 10**6}, "limit"),
    ],
)
def test_a_bad_call_comes_back_as_an_error_that_names_it(engine, tools, name, arguments, why):
    assert why in tools.call(name, arguments)["message"]
    assert engine.position() == 0


def test_there_are_no_tools_for_the_system_or_for_built_in_types(engine):
    for types, actor in (([Invoice], SYSTEM), ([Card], "bot")):
        with pytest.raises(InvalidInput):
            Toolbox(engine, types, actor=actor)
