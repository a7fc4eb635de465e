"""A filter asks about what is stored, whatever today's rules for writing are."""

from decimal import Decimal

import pytest

from erstwhile import F, InvalidInput
from tests.support.models import Drafted, Order


@pytest.fixture
def engine(open_engine):
    return open_engine([Order], scope_resolver=lambda: "acme")


def holding(engine, type, values, **options):
    """One record for each value, with the ids 0, 1 and so on."""
    engine.fields.define(Order, "f", type, **options)
    with engine.transaction():
        for id, value in enumerate(values):
            engine.fire(Order, str(id), Drafted())
            engine.values.set(Order, str(id), {"f": value})


def ids(engine, where=None, **query):
    return "".join(record.id for record in engine.find(Order, where=where, **query))


@pytest.mark.parametrize(
    ("type", "options", "values", "where", "expected"),
    [
        ("decimal", {"scale": 2}, ["10.00", "9.99"], F("f") > "9.995", "0"),
        ("decimal", {"scale": 2}, ["10.00"], F("f") == "9.999", ""),
        ("decimal_array", {"scale": 0}, [[1]], F("f").any_eq("1.2"), ""),
        ("integer", {}, [1, 2], F("f") < 1.5, "0"),
        ("select", {"choices": ["a"]}, ["a"], F("f") != "gone", "0"),
        ("multi_select", {"choices": ["a"]}, [["a"]], F("f").is_in(["gone", "a"]), "0"),
        ("email", {}, ["a@b.org"], F("f") != "nobody", "0"),
    ],
)
def test_an_operand_is_neither_rounded_nor_checked(engine, type, options, values, where, expected):
    holding(engine, type, values, **options)
    assert ids(engine, where) == expected


def test_not_equal_keeps_the_records_whose_own_field_could_not_hold_the_operand(engine):
    for id, type in enumerate(["integer", "text"]):
        with engine.scope("acme", type):
            engine.fields.define(Order, "f", type)
            engine.fire(Order, str(id), Drafted())
            engine.values.set(Order, str(id), {"f": "1"})
    assert (ids(engine, F("f") != "x"), ids(engine, F("f").is_in(["x", "1"]))) == ("01", "01")


def test_a_currencys_code_counts_in_filters_and_in_totals(engine):
    usd, jpy = ({"amount": Decimal(100), "currency": code} for code in ("USD", "JPY"))
    holding(engine, "currency", [usd, jpy, jpy | {"amount": 500}])
    f = F("f")
    asked = [f == usd, f != usd, f >= jpy, f.between(jpy, 200), f.is_in([usd, 500]), f == 100]
    assert [ids(engine, where) for where in asked] == ["0", "12", "12", "1", "02", "01"]
    for total in (engine.values.max, engine.values.distinct):
        with pytest.raises(InvalidInput, match="mixes JPY, USD"):
            total(Order, "f")
    with pytest.raises(InvalidInput, match="mixes JPY, USD"):
        engine.summarize(Order, {"most": f.max()})
    assert engine.values.max(Order, "f", where=f.currency_eq("JPY")) == 500
    assert [row["f"] for row in engine.summarize(Order, by="f", where=f == 100)] == [jpy, usd]


def test_in_the_past_todays_name_wins_over_that_of_a_field_which_came_and_went(engine):
    holding(engine, "integer", [1])
    then = engine.position()
    engine.fields.define(Order, "size", "text")
    engine.fields.delete(Order, "size")
    engine.fields.update(Order, "f", name="size")
    assert ids(engine, F("size") == 1, position=then) == "0"
    assert engine.values.sum(Order, "size", position=then) == 1


@pytest.mark.parametrize(
    ("type", "options", "values"),
    [
        ("select", {"choices": ["low", "mid", "high"]}, ["high", "low", "mid", None]),
        ("text", {}, ["Cherry", "apple", "Banana", None]),
    ],
)
def test_a_select_sorts_by_its_choices_and_text_without_case(engine, type, options, values):
    holding(engine, type, values, **options)
    assert (ids(engine, order_by="f"), ids(engine, order_by="-f")) == ("1203", "0213")
    assert ids(engine, order_by="f", after="2") == "03"
    in_order = [values[1], values[2], values[0]]
    assert list(engine.values.distinct(Order, "f")) == in_order
    assert [row["f"] for row in engine.summarize(Order, by="f")] == [*in_order, None]
    [ends] = engine.summarize(Order, {"first": F("f").min(), "last": F("f").max()})
    assert engine.values.min(Order, "f") == ends["first"] == in_order[0]
    assert engine.values.max(Order, "f") == ends["last"] == in_order[-1]


def test_a_sum_leaves_out_a_workspace_where_the_name_is_no_number(engine):
    holding(engine, "integer", [1, 2])
    with engine.scope("acme", "north"):
        engine.fields.define(Order, "f", "text")
        engine.fire(Order, "n", Drafted())
        engine.values.set(Order, "n", {"f": "7"})
    [row] = engine.summarize(Order, {"sum": F("f").sum()})
    assert engine.values.sum(Order, "f") == row["sum"] == 3


def test_one_query_spans_more_tenants_definitions_than_it_could_name(engine):
    tenants = 750
    with engine.transaction():
        for number in range(tenants):
            with engine.scope(f"t{number:03}"):
                engine.fields.define(Order, "f", "integer")
                engine.fire(Order, "o", Drafted())
                engine.values.set(Order, "o", {"f": number})
    with engine.unscoped():
        assert engine.count(Order, where=F("f") != 3) == tenants - 1
        assert [each.tenant for each in engine.find(Order, order_by="-f", limit=1)] == ["t749"]
        assert engine.values.sum(Order, "f", where=F("f").is_in([1, 2])) == 3
        even = F("f").is_in(list(range(0, 100, 2)))
        assert engine.count(Order, where=even, position=engine.position() - 1) == 50
