"""`summarize`, on records and on projections."""

from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import pytest
from pydantic import BaseModel

from erstwhile import F, InvalidInput, Projection
from tests.queries.orders import Order, changed, place

TOTALS = {op: getattr(F("total"), op)() for op in ("sum", "avg", "min", "max")}


def written(rows):
    return [{name: str(value) for name, value in row.items()} for row in rows]


def test_decimals_are_exact_and_have_the_places_of_the_most_precise_value(engine, cls):
    place(engine, cls, {"a": {"total": "0.1"}, "b": {"total": "0.20"}, "c": {"total": "3"}})
    before = engine.position()
    expected = [{"count": "3", "sum": "3.30", "avg": "1.10", "min": "0.10", "max": "3.00"}]
    assert written(engine.summarize(cls, TOTALS)) == expected
    engine.fire(cls, "b", changed(total=1))
    assert written(engine.summarize(cls, TOTALS, position=before)) == expected


def test_a_sum_may_be_larger_than_the_databases_integers(engine, cls):
    fields = {"total": "999999999999.99", "items": 2**61 - 1}
    place(engine, cls, {str(number): fields for number in range(20)})
    [row] = engine.summarize(cls, {"total": F("total").sum(), "items": F("items").sum()})
    assert row == {"count": 20, "total": Decimal("19999999999999.80"), "items": 20 * (2**61 - 1)}


def test_no_records_give_one_row_of_nothing_or_no_groups(engine, cls):
    assert engine.summarize(cls, TOTALS) == [
        {"count": 0, "sum": 0, "avg": None, "min": None, "max": None}
    ]
    assert engine.summarize(cls, TOTALS, by="customer") == []


def test_a_day_ends_at_the_zones_midnight_on_both_sides_of_a_change_of_the_clocks(engine, cls):
    midnights = [datetime(2025, 3, 29, 23, tzinfo=UTC), datetime(2025, 3, 30, 22, tzinfo=UTC)]
    times = [midnight - timedelta(microseconds=early) for midnight in midnights for early in (0, 1)]
    times += [datetime.max.replace(tzinfo=UTC)]
    place(engine, cls, {str(number): {"due": time} for number, time in enumerate(times)})
    by = {"name": "due", "period": "day", "zone": "Europe/Oslo"}
    assert {row["due"]: row["count"] for row in engine.summarize(cls, by=by)} == {
        date(2025, 3, 29): 1,
        date(2025, 3, 30): 2,
        date(2025, 3, 31): 1,
        date.max: 1,
    }


def test_custom_fields_are_grouped_by_element_and_by_period(engine, cls):
    place(engine, cls, {"a": {"total": 1}, "b": {"total": 2}})
    engine.fields.define(cls, "colours", "multi_select", choices=["red", "blue"])
    engine.fields.define(cls, "seen", "date_time")
    engine.values.set(cls, "a", {"colours": ["red", "blue"], "seen": "2025-01-31T23:30:00Z"})
    engine.values.set(cls, "b", {"colours": ["red"]})
    by = ["colours", F("seen").month("Europe/Oslo")]
    assert [
        tuple(row.values()) for row in engine.summarize(cls, {"n": F("total").sum()}, by=by)
    ] == [
        ("red", date(2025, 2, 1), 1, 1),
        ("red", None, 1, 2),
        ("blue", date(2025, 2, 1), 1, 1),
    ]


def test_amounts_in_different_currencies_are_not_added_up(engine, cls):
    place(engine, cls, {"a": {"customer": "ada"}, "b": {"customer": "kim"}})
    engine.fields.define(cls, "fee", "currency")
    engine.values.set(cls, "a", {"fee": {"amount": "1.50", "currency": "EUR"}})
    engine.values.set(cls, "b", {"fee": {"amount": "2", "currency": "USD"}})
    fees = {"fees": F("fee").sum()}
    assert [row["fees"] for row in engine.summarize(cls, fees, by="customer")] == [
        Decimal("1.5"),
        2,
    ]
    with pytest.raises(InvalidInput, match="mixes EUR, USD"):
        engine.summarize(cls, fees)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"totals": {"x": F("customer").sum()}}, "not a number"),
        ({"totals": {"x": F("tags").max()}}, "no order"),
        ({"totals": {"count": F("total").sum()}}, "both be called 'count'"),
        ({"totals": {"x": "total"}}, "needs a total"),
        ({"totals": {"x": {"name": "total", "op": "median"}}}, "unknown total"),
        ({"totals": [F("total").sum()]}, "is a dict"),
        ({"by": F("customer").day()}, "no time or date"),
        ({"by": {"name": "due", "period": "day", "zone": "../x"}}, "not a time zone"),
        ({"by": 5}, "by takes"),
        ({"by": "customer", "order_by": "total"}, "unknown column"),
        ({"limit": -1}, "limit"),
    ],
)
def test_a_bad_summary_is_refused_even_on_an_empty_store(engine, cls, arguments, message):
    with pytest.raises(InvalidInput, match=message):
        engine.summarize(cls, **arguments)


class Line(BaseModel):
    customer: str
    total: Decimal
    items: int
    paid: bool
    weight: float | None
    due: datetime | None


class Lines(Projection[Line]):
    name = "lines"
    types = (Order,)
    row = Line
    inline = True

    def keys(self, record):
        return [record.id]

    def fold(self, key, row, record):
        return Line(**record.event.fields.model_dump(include=set(Line.model_fields)))


@pytest.fixture
def lines(open_engine):
    engine = open_engine([Order, Lines])
    late = datetime(2025, 1, 31, 23, 30, tzinfo=UTC)
    with engine.scope("beta"):
        place(engine, Order, {"other": {"total": 1000}})
    with engine.scope("acme"):
        given = {
            "a": {
                "customer": "ada",
                "total": "9.5",
                "items": 2**63 - 1,
                "due": late,
                "weight": 0.5,
            },
            "b": {"customer": "ada", "total": "10.25", "items": 2**63 - 1, "paid": True},
            "c": {"customer": "kim", "total": "9.50", "items": -1},
        }
        place(engine, Order, given)
        yield engine.projection(Lines)


@pytest.mark.parametrize("moment", [{}, {"position": 4}], ids=["now", "past"])
def test_a_projections_rows_are_counted_and_summarized_as_records_are(lines, moment):
    assert lines.count(**moment) == 3
    assert lines.count(where=F("total").is_in(["9.5", *range(50)]), **moment) == 2
    assert written(lines.summarize(TOTALS, by="customer", order_by="-sum", limit=1, **moment)) == [
        {
            "customer": "ada",
            "count": "2",
            "sum": "19.75",
            "avg": "9.875",
            "min": "9.50",
            "max": "10.25",
        }
    ]
    assert written(lines.summarize(by="total", **moment)) == [
        {"total": "9.50", "count": "2"},
        {"total": "10.25", "count": "1"},
    ]
    totals = {"items": F("items").sum(), "paid": F("paid").max(), "weight": F("weight").avg()}
    assert lines.summarize(totals, **moment) == [
        {"count": 3, "items": 2**64 - 3, "paid": True, "weight": 0.5}
    ]
    assert lines.summarize(by=F("due").month("Europe/Oslo"), **moment) == [
        {"due": date(2025, 2, 1), "count": 1},
        {"due": None, "count": 2},
    ]


@pytest.mark.parametrize("order", [[], ["-total"], ["due", "-paid"]])
def test_a_projections_rows_are_paged_in_any_order(lines, order):
    found = []
    while page := lines.find(order_by=order, limit=1, after=found[-1] if found else None):
        found += page
    assert found == lines.find(order_by=order)
    assert len(found) == 3
