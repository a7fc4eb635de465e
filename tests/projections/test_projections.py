from datetime import date, datetime, timedelta
from decimal import Decimal
from enum import Enum
from uuid import UUID

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import BaseModel

from erstwhile import (
    DefinitionError,
    F,
    InvalidInput,
    ProjectionBehind,
    ProjectionFailed,
    ScopeRequired,
    TimeInState,
)
from erstwhile.domain.model.fields import sortable
from tests.support.models import (
    T0,
    TYPES,
    Added,
    Counter,
    Drafted,
    Invoice,
    LineAdded,
    Order,
    Paid,
    Voided,
    day,
    sent_invoice,
)
from tests.support.processes import in_threads
from tests.support.projections import APP, InlineRevenue, Orders, Revenue, Sales, Trail, trail


@pytest.fixture
def engine(open_engine, clock):
    return open_engine(APP, clock=clock)


def totals(engine, projection=Revenue, **query):
    return [(item.key, str(item.row.total)) for item in engine.projection(projection).find(**query)]


def test_a_row_gathers_many_records_in_a_real_table_and_can_be_deleted(engine, sql):
    for id, amount, customer in [("a", "0.10", "Acme"), ("b", "0.20", "Acme"), ("c", 5, "Gone")]:
        sent_invoice(engine, id, amount, customer)
    assert totals(engine) == []
    engine.work()
    assert totals(engine) == [("Acme", "0.30"), ("Gone", "5")]
    engine.fire(Invoice, "c", Voided())
    engine.work()
    rows = sql("SELECT _key, CAST(total AS text), lines FROM erstwhile_rows_revenue")
    assert rows == [("Acme", "0.30", 2)]
    assert engine.projection(Revenue).get("Acme", position=3) == Sales(total="0.10", lines=1)


def test_decimals_compare_and_sort_exactly(engine):
    amounts = ["9", "10", "10.000000000000000000001", "100"]
    for amount in amounts:
        sent_invoice(engine, amount, amount, customer=amount)
    engine.work()
    assert [key for key, _ in totals(engine, order_by="-total")] == amounts[::-1]
    where = (F("total") > "10") & ~(F("total") == 100)
    assert [key for key, _ in totals(engine, where=where)] == [amounts[2]]
    assert [key for key, _ in totals(engine, order_by="total", offset=1, limit=1)] == ["10"]
    with pytest.raises(InvalidInput, match="did you mean 'total'"):
        totals(engine, where=F("totl") > 1)


@given(st.lists(st.decimals(-(10**30), 10**30, allow_nan=False), max_size=20))
def test_sortable_text_sorts_as_its_numbers_do(numbers):
    assert sorted(numbers, key=sortable) == sorted(numbers)


class Mood(Enum):
    GOOD = "good"


class Wide(BaseModel):
    text: str | None = None
    order: bool = True
    ratio: float = 0.1 + 0.2
    big: int = 2**63 - 1
    time: datetime = T0 + timedelta(microseconds=1)
    day: date = date(1, 2, 3)
    span: timedelta = timedelta(days=1)
    token: UUID = UUID(int=5)
    mood: Mood = Mood.GOOD
    parts: dict[str, Decimal] = {"a": Decimal("1.50")}


def folding(function, row=Wide, inline=False):
    class Custom(Trail):
        name = "custom"

        def keys(self, record):
            return record.id

        def fold(self, key, row, record):
            return function(record)

    Custom.row, Custom.inline = row, inline
    return Custom


def test_every_kind_of_column_reads_back_and_filters(open_engine):
    projection = folding(lambda record: Wide(), inline=True)
    engine = open_engine([Counter, projection])
    engine.fire(Counter, "abc", Added())
    rows = engine.projection(projection)
    assert rows.get("abc") == Wide()
    for name, value in Wide():
        if name != "parts":
            assert len(rows.find(where=F(name) == value)) == 1
            assert rows.find(where=F(name) != value) == []
    assert len(rows.find(where=(F("text") != "x") & F("time").between(T0, day(1)))) == 1
    assert engine.verify() == []


def test_rows_stay_with_their_tenant_and_workspace(engine):
    for tenant, workspace, customer in ["anx", "asx", "any", "bnx"]:
        with engine.scope(tenant, workspace):
            sent_invoice(engine, workspace + customer, 1, customer, cls=Order)
    engine.work()
    with pytest.raises(ScopeRequired):
        totals(engine, Orders)
    with engine.scope("a"):
        assert totals(engine, Orders) == [("x", "2"), ("y", "1")]
    with engine.scope("a", "n"):
        assert totals(engine, Orders) == [("y", "1")]
    with engine.unscoped():
        assert [item.tenant for item in engine.projection(Orders).find()] == ["a", "b", "a"]


def test_an_inline_projection_is_written_in_the_commit(open_engine, sql):
    sent_invoice(open_engine([Invoice, InlineRevenue]))
    assert sql("SELECT lines FROM erstwhile_rows_revenue") == [(1,)]


def test_an_inline_projection_takes_in_what_code_without_it_wrote(open_engine):
    engine = open_engine([Invoice, InlineRevenue])
    sent_invoice(engine, "a")
    sent_invoice(open_engine([Invoice]), "b")
    assert totals(engine) == [("Acme", "20")]


def test_after_an_inline_projection_raises_we_read_what_a_fresh_process_reads(open_engine):
    types = [Counter, folding(lambda record: Wide(big=10 // record.event.n), inline=True)]
    engine = open_engine(types)
    engine.fire(Counter, "a", Added(n=1))
    with pytest.raises(ProjectionFailed, match="ZeroDivisionError"):
        engine.fire(Counter, "a", Added(n=0))
    for each in (engine, open_engine(types)):
        assert (each.get(Counter, "a").version, each.projection(types[1]).get("a").big) == (1, 10)
    assert engine.fire(Counter, "a", Added(n=2)).version == 2


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: Wide(text="\0"), "NUL"),
        (lambda: Wide(big=2**63), "64 bits"),
        (lambda: "row", "not a row"),
    ],
)
def test_a_failing_projection_stops_at_that_event_and_the_others_go_on(open_engine, bad, cause):
    broken = [True]
    projection = folding(lambda record: bad() if record.id == "b" and broken else Wide())
    engine = open_engine([Counter, projection, Trail])
    for id in "abc":
        engine.fire(Counter, id, Added())
    [error] = engine.work()
    stopped, other = engine.status().projections
    assert (stopped.position, stopped.lag, stopped.error, other.lag) == (1, 2, str(error), 0)
    assert "position 2, added of counter 'b'" in stopped.error
    assert cause in stopped.error
    assert [item.key for item in engine.projection(projection).find()] == ["a"]
    broken.clear()
    assert engine.work() == []
    assert engine.status().projections[0].error is None


def test_each_event_counts_once_however_many_workers_run(open_engine, monkeypatch):
    monkeypatch.setattr("erstwhile.infrastructure.store.log.BATCH", 5)
    engines = [open_engine([Counter, Trail]) for _ in range(3)]
    with engines[0].transaction():
        for _ in range(100):
            engines[0].fire(Counter, "a", Added())
    assert in_threads(*(engine.work for engine in engines)) == [[]] * 3
    assert trail(engines[0]) == list(range(1, 101))


def test_a_caller_can_wait_for_a_position(engine):
    sent_invoice(engine)
    rows = engine.projection(Revenue)
    with pytest.raises(ProjectionBehind, match="is a worker running"):
        rows.wait(timeout=0.01)
    assert in_threads(lambda: rows.wait(3, timeout=60) or totals(engine), engine.work)[0] == [
        ("Acme", "10")
    ]


def test_a_changed_version_is_due_until_it_has_built_itself(engine, open_engine):
    class Second(InlineRevenue):
        version = 2

    sent_invoice(engine, "a")
    engine.work()
    newer = open_engine([*TYPES, Second])
    assert newer.status().projections[0].due
    sent_invoice(newer, "b")
    assert (totals(newer), newer.status().projections[0].due) == ([("Acme", "20")], False)


def test_a_projection_may_not_mix_scoped_and_shared_types(open_engine):
    class Mixed(Revenue):
        types = [Invoice, Order]

    with pytest.raises(DefinitionError, match="mixes"):
        open_engine([*TYPES, Mixed])


def test_time_in_state_adds_up_and_stuck_finds_what_has_not_moved(engine, clock, cli):
    clock.now = day(10)
    sent_invoice(engine, "paid", at=day(0))
    engine.fire(Invoice, "paid", Paid(), at=day(3))
    for id, drafted in [("old", 1), ("older", 0), ("new", 9)]:
        engine.fire(Invoice, id, Drafted(), at=day(drafted))
    engine.fire(Invoice, "old", LineAdded(amount=1), at=day(10))
    engine.work()
    [stay] = engine.projection(TimeInState(Invoice)).find(where=F("state") == "sent")
    assert (stay.row.spent, stay.row.since) == (timedelta(days=3), None)
    stuck = engine.stuck(Invoice, timedelta(days=9))
    assert [(invoice.id, since) for invoice, since in stuck] == [("older", day(0)), ("old", day(1))]
    assert len(cli("stuck", "invoice", "--for", "7d", "--json").json) == 3
    assert "not a duration" in cli("stuck", "invoice", "--for", "7").error
