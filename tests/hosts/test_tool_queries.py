import json

import pytest

from erstwhile import Lifecycle, Transition
from erstwhile.tools import Toolbox
from tests.support.models import Added, Counter
from tests.support.sales import FEBRUARY_15, TYPES, Made, Sale, sell


@pytest.fixture
def engine(open_engine, clock):
    engine = open_engine(TYPES, clock=clock)
    sell(engine, clock)
    return engine


@pytest.fixture
def tools(engine):
    return Toolbox(engine, TYPES, actor="bot")


def page(tools, **arguments):
    found = tools.call("sale_list", arguments)
    return "".join(record["id"] for record in found["records"]), found["more"]


def test_descriptions_name_the_states_and_the_fields(tools):
    found = {tool["name"]: tool for tool in json.loads(json.dumps(tools.describe()))}
    for name in ("sale_list", "sale_count", "sale_summarize"):
        for word in ("closed", "address.city", "tags", "created_at"):
            assert word in found[name]["description"]
        assert {"where", "at", "known_at"} <= set(found[name]["input_schema"]["properties"])


def test_a_filter_is_text_or_data(tools):
    as_data = {"name": "customer", "op": "is_in", "value": ["Ann", "Cy"]}
    for where in ("customer in (Ann, Cy)", as_data, [as_data], json.dumps(as_data)):
        assert page(tools, where=where, state=["open"]) == ("cd", False)
    for where in ("", {}, [], None):
        assert tools.call("sale_count", {"where": where}) == {"count": 4}


def test_records_and_groups_come_in_pages_that_say_whether_more_follow(tools):
    assert page(tools, order_by="-total", limit=2) == ("bd", True)
    assert page(tools, order_by="-total", limit=2, after="d") == ("ca", False)
    asked = {"by": ["customer"], "order_by": "-count", "limit": 2}
    assert tools.call("sale_summarize", asked)["more"]
    assert tools.call("sale_summarize", asked | {"offset": 2}) == {
        "groups": [{"customer": "Cy", "count": 1}],
        "more": False,
    }


def test_a_summary_is_plain_json_with_exact_decimals(tools):
    month = {"name": "created_at", "period": "month", "zone": "Europe/Oslo"}
    asked = {"by": [month], "totals": [{"name": "total", "op": "sum"}], "order_by": "-sum_total"}
    assert tools.call("sale_summarize", asked)["groups"] == [
        {"created_at": "2024-02-01", "count": 1, "sum_total": "30"},
        {"created_at": "2024-01-01", "count": 2, "sum_total": "7.10"},
        {"created_at": "2024-03-01", "count": 1, "sum_total": "0.20"},
    ]


def test_a_backdated_record_is_seen_by_at_and_not_by_known_at(tools):
    moments = [({"at": FEBRUARY_15}, "abd"), ({"known_at": FEBRUARY_15}, "ab")]
    for moment, ids in [*moments, ({"position": 1}, "a")]:
        assert page(tools, **moment) == (ids, False)
        assert tools.call("sale_count", moment) == {"count": len(ids)}
        assert tools.call("sale_summarize", moment)["groups"] == [{"count": len(ids)}]
        assert ("error" in tools.call("sale_get", {"id": "d", **moment})) == ("d" not in ids)


def test_a_query_sees_only_the_callers_scope(engine, tools):
    with engine.scope("acme"):
        engine.fire(Sale, "z", Made(customer="Zed"))
    with engine.scope("globex"):
        assert page(tools, where="tenant = acme") == ("", False)
        assert tools.call("sale_count", {"where": "customer = Zed"}) == {"count": 0}
        assert tools.call("sale_summarize", {"by": ["customer"]})["groups"] == []
        assert tools.call("sale_list", {"order_by": "total", "after": "z"})["error"] == "NotFound"


def test_a_bad_query_comes_back_as_an_error_that_names_it(tools):
    calls = [
        ("sale_list", {"where": "totl > 1"}, "did you mean 'total'"),
        ("sale_list", {"where": {"name": "total"}}, "is not a filter"),
        ("sale_list", {"where": {"name": "total", "op": "gt", "value": [1]}}, "total"),
        ("sale_list", {"order_by": "tags"}, "has no order"),
        ("sale_count", {"known_at": "2024-01-01T00:00:00"}, "known_at"),
        ("sale_summarize", {"limit": 201}, "limit"),
        ("sale_summarize", {"totals": [{"name": "total", "op": "median"}]}, "op"),
        ("sale_summarize", {"by": [{"name": "created_at", "period": "day", "zone": "?"}]}, "zone"),
    ]
    for name, arguments, why in calls:
        assert why in tools.call(name, arguments)["message"], arguments


def test_a_type_with_the_longest_name_keeps_the_tools_that_fit(open_engine):
    class Up(Added): ...

    class Long(Counter, name="n" * 56):
        lifecycle = Lifecycle(Transition(Up, to="open"))

    tools = Toolbox(open_engine([Long]), [Long], actor="bot")
    assert tools.call("n" * 56 + "_count", {}) == {"count": 0}
