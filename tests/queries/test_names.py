"""What a name stands for, and what it can be asked."""

from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal
from enum import IntEnum
from pathlib import PurePosixPath
from typing import Annotated, Any, Literal, NewType

import pytest
from pydantic import AnyUrl, BaseModel, Field, NaiveDatetime, create_model

from erstwhile import (
    ActivityRecorded,
    Aggregate,
    Case,
    DefinitionError,
    Event,
    F,
    InvalidInput,
    Lifecycle,
    LimitExceeded,
    Transition,
)
from tests.queries.orders import Address, Order, changed, ids, place


def holding(annotation, *values, open_engine, **options):
    """An engine with one record for each value, and their type."""
    put = create_model("Put", __base__=Event, value=(annotation, ...))

    class Box(Aggregate, **options):
        value: annotation | None = None
        lifecycle = Lifecycle(Transition(put, to="full"))

        def apply(self, event):
            self.value = event.value

    engine = open_engine([Box])
    for number, value in enumerate(values):
        engine.fire(Box, str(number), put(value=value))
    return engine, Box


class Priority(IntEnum):
    LOW = 9
    HIGH = 10


@dataclass
class Point:
    x: int


class Tree(BaseModel):
    size: int
    child: "Tree | None" = None


@pytest.mark.parametrize(
    ("annotation", "low", "high"),
    [
        (Priority, Priority.LOW, Priority.HIGH),
        (Literal[9, 10], 9, 10),
        (Annotated[int, Field(gt=0)], 9, 10),
        (NewType("Cents", int), 9, 10),
        (int | float, 9.5, 10),
        (NaiveDatetime, datetime(2020, 1, 1), datetime(2021, 1, 1)),
        (AnyUrl, "https://a.example/", "https://b.example/"),
        (PurePosixPath, "/a", "/b"),
        (float, 0.1 + 0.2 - 5e-17, 0.1 + 0.2),
        (int, 10**40, 10**40 + 1),
        (Decimal, Decimal("-1E+30"), Decimal("-1E-30")),
    ],
)
def test_every_kind_of_scalar_is_compared_and_sorted(open_engine, annotation, low, high):
    engine, box = holding(annotation, high, low, open_engine=open_engine)
    assert ids(engine.find(box, order_by="value")) == ["1", "0"]
    assert ids(engine.find(box, where=F("value") > low)) == ["0"]
    assert ids(engine.find(box, where=F("value").is_in([low]))) == ["1"]


def test_fields_inside_dataclasses_and_models_that_hold_themselves_are_named(open_engine, new_url):
    engine, box = holding(Point, Point(2), Point(1), open_engine=open_engine)
    assert ids(engine.find(box, order_by="value.x")) == ["1", "0"]
    engine, box = holding(
        Tree,
        Tree(size=1),
        Tree(size=2, child=Tree(size=1)),
        open_engine=lambda t: open_engine(t, new_url()),
    )
    assert ids(engine.find(box, where=F("value.child").is_not_null())) == ["1"]


def test_a_mapping_of_numbers_is_compared_by_key(open_engine):
    values = [{"a.b": Decimal("9.5")}, {"a.b": Decimal(10)}, {}]
    engine, box = holding(dict[str, Decimal], *values, open_engine=open_engine)
    assert ids(engine.find(box, where=F("value.a.b") > "9.50")) == ["1"]
    assert engine.summarize(box, {"sum": F("value.a.b").sum()}) == [
        {"count": 3, "sum": Decimal("19.5")}
    ]


@pytest.mark.parametrize("options", [{}, {"indexed": ["value"]}], ids=["plain", "indexed"])
def test_text_of_any_length_and_with_any_character_is_stored_and_told_apart(open_engine, options):
    long = "".join(map(chr, range(0x4E00, 0x5E00)))
    texts = ["a\0b", "a\1", "a", long + "x", long + "Y"]
    engine, box = holding(str, *texts, open_engine=open_engine, **options)
    assert [each.value for each in engine.find(box, order_by="value", limit=3)] == sorted(texts)[:3]
    assert ids(engine.find(box, where=F("value") == long + "x")) == ["3"]
    assert ids(engine.find(box, where=F("value").ends_with(long[-6000:] + "y"))) == ["4"]
    assert ids(engine.find(box, where=F("value").contains(long * 2))) == []
    assert [row["value"] for row in engine.summarize(box, by="value")] == sorted(texts)
    assert engine.summarize(box, {"max": F("value").max()})[0]["max"] == max(texts)


def test_a_number_beyond_the_limit_of_queries_is_still_stored(open_engine):
    values = [Decimal("1E+9999"), Decimal("1E-9999"), Decimal("0." + "3" * 900), Decimal(5)]
    engine, box = holding(Decimal, *values, open_engine=open_engine, indexed=["value"])
    assert [each.value for each in engine.find(box, order_by="value")] == sorted(values)


def test_a_type_with_more_fields_than_a_table_has_room_for_is_queried_by_all(open_engine):
    fields = {f"n{number}": (int, 0) for number in range(400)}
    put = create_model("Put", __base__=Event, value=(int, ...))

    class Wide(Aggregate, create_model("Many", **fields)):
        lifecycle = Lifecycle(Transition(put, to="full"))

        def apply(self, event):
            self.n0 = self.n99 = event.value

    engine = open_engine([Wide])
    for number in range(3):
        engine.fire(Wide, str(number), put(value=number))
    where = (F("n99") > 0) & (F("n0") < 5)
    assert ids(engine.find(Wide, where=where, order_by="-n99")) == ["2", "1"]


def test_a_field_that_is_no_scalar_is_refused_by_name(open_engine):
    engine, box = holding(dict[str, Any], {"a": 1}, open_engine=open_engine)
    assert engine.count(box, where=F("value").is_null()) == 0
    for query in ({"where": F("value") == {"a": 1}}, {"order_by": "value"}):
        with pytest.raises(InvalidInput, match="'value' is not a scalar"):
            engine.find(box, **query)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        (F("adress.city") == "x", "did you mean 'address.city'"),
        (F("total") == "much", "total"),
        (F("total").contains("1"), "has no operator 'contains'"),
        (F("due") > datetime(2020, 1, 1), "naive"),
        (F("tags") == "a", "use any_eq"),
        (F("size") == "huge", "size"),
        ({"name": "items", "op": "is_in", "value": 5}, "takes a list"),
    ],
)
def test_a_bad_condition_is_refused_even_on_an_empty_store(engine, cls, where, message):
    with pytest.raises(InvalidInput, match=message):
        engine.find(cls, where=where)


def test_a_whole_number_can_be_compared_with_a_fraction(engine, cls):
    place(engine, cls, {"a": {"items": 2}, "b": {"items": 3}})
    assert ids(engine.find(cls, where=F("items") >= 2.5)) == ["b"]
    assert engine.count(cls, where=F("items") == "2.5") == 0


@pytest.mark.parametrize("where", [[], {}, {"and": []}, ~F("id").is_in([])])
def test_an_empty_filter_matches_everything(engine, cls, where):
    place(engine, cls, {"a": {}})
    assert engine.count(cls, where=where) == 1
    assert engine.count(cls, where={"or": []}) == 0


def test_is_in_takes_many_values_and_none(engine, cls):
    place(engine, cls, {"a": {"discount": 7, "tags": ["7"]}, "b": {}, "c": {"discount": "7.5"}})
    engine.fields.define(cls, "rank", "integer")
    engine.values.set(cls, "a", {"rank": 7})
    many = range(5000)
    assert ids(engine.find(cls, where=F("discount").is_in([*many, None]))) == ["a", "b"]
    assert ids(engine.find(cls, where=F("rank").is_in(many))) == ["a"]
    assert ids(engine.find(cls, where=F("tags").is_in(map(str, many)))) == ["a"]
    with pytest.raises(LimitExceeded, match="100,000"):
        engine.find(cls, where=F("items").is_in(range(10**9)))


def test_a_custom_field_keeps_a_name_that_the_engine_also_has(engine, cls):
    place(engine, cls, {"a": {"address": Address(city="Oslo")}})
    assert engine.count(cls, where=F("created_at") < datetime(2030, 1, 1, tzinfo=UTC)) == 1
    for name in ("created_at", "address.city", "initial"):
        engine.fields.define(cls, name, "text")
        engine.values.set(cls, "a", {name: "mine"})
        assert engine.count(cls, where=F(name) == "mine") == 1


def test_totals_of_custom_fields_take_own_fields_in_their_filter(engine, cls):
    place(engine, cls, {"a": {"items": 1}, "b": {"items": 2}})
    engine.fields.define(cls, "rank", "integer")
    engine.values.set_many(cls, {"a": {"rank": 5}, "b": {"rank": 7}})
    before = engine.position()
    engine.fire(cls, "a", changed(items=3))
    assert engine.values.sum(cls, "rank", where=F("items") > 1) == 12
    assert engine.values.sum(cls, "rank", where=F("items") > 1, position=before) == 7


def test_a_cases_attributes_are_text_and_also_numbers_where_they_are_written_so(open_engine):
    engine = open_engine([])
    given = {"a": "9.5", "b": "10", "c": "n/a", "d": None}
    for id, amount in given.items():
        attributes = {"Team name": "Ørn"} | ({"amount": amount} if amount else {})
        engine.fire(Case, id, ActivityRecorded(activity="open", attributes=attributes))
    assert ids(engine.find(Case, where=F("amount") > "9.9")) == ["b"]
    assert ids(engine.find(Case, where=F("attributes.amount") == Decimal("9.50"))) == ["a"]
    assert ids(engine.find(Case, where=F("amount") == "10.0")) == ["b"]
    assert ids(engine.find(Case, where=F("amount").is_in([10.0, "9.50", "n/a"]))) == ["a", "b", "c"]
    assert ids(engine.find(Case, where=F("amount") == "010")) == []
    assert ids(engine.find(Case, order_by="amount", after="a")) == ["b", "c", "d"]
    assert engine.count(Case, where=F("Team name").starts_with("ø")) == 4
    assert engine.summarize(Case, {"sum": F("amount").sum()}, by="Team name") == [
        {"Team name": "Ørn", "count": 4, "sum": Decimal("19.5")}
    ]
    assert engine.count(Case, where=F("attributes.amuont").is_null()) == 4
    with pytest.raises(InvalidInput, match="unknown field 'amuont'"):
        engine.count(Case, where=F("amuont").is_null())


@pytest.mark.parametrize(
    ("indexed", "message"),
    [
        (["custmer"], "choose among"),
        (["tags"], r"Lifecycle\(indexes"),
        (["address"], "choose among"),
        ([("total", "total")], "different fields"),
        ([()], "different fields"),
        ([5], "a field's name"),
        (["tenant"], "each scope"),
    ],
)
def test_a_bad_index_is_refused_where_it_is_declared(indexed, message):
    with pytest.raises(DefinitionError, match=message):

        class Bad(Order, indexed=indexed):
            pass
