"""What a query has to replay, and how it meets other code and other transactions."""

from contextlib import closing
from decimal import Decimal

import pytest

from erstwhile import Event, F, Lifecycle, Transition, UnreadableEvent
from erstwhile.infrastructure.codec.codec import Codec
from tests.queries.orders import Changed, IndexedOrder, Order, Placed, changed, ids, place, placed


@pytest.fixture
def replayed(monkeypatch):
    """The ids of the records that are replayed from here on."""
    found, replay = set(), Codec.replay

    def noting(codec, aggregate, events):
        found.add(aggregate.id)
        replay(codec, aggregate, events)

    monkeypatch.setattr(Codec, "replay", noting)
    return found


def changed_since(engine, cls, **fields):
    place(
        engine, cls, {str(number): {"total": number, "items": 1, **fields} for number in range(9)}
    )
    before = engine.position()
    for id in "12":
        engine.fire(cls, id, changed(total=100, weight=1))
    return before


def test_the_present_replays_nothing(engine, cls, replayed):
    changed_since(engine, cls)
    assert ids(engine.find(cls, where=F("weight") > 0, order_by="-total")) == ["1", "2"]
    assert engine.summarize(cls, {"sum": F("total").sum()}) == [{"count": 9, "sum": 233}]
    assert replayed == set()


def test_the_past_replays_only_what_has_changed_since(open_engine, replayed):
    engine = open_engine([Order])
    before = changed_since(engine, Order)
    assert engine.count(Order, where=F("state") == "open", position=before) == 9
    assert replayed == set()
    assert ids(
        engine.find(Order, where=F("total") < 4, order_by="-total", position=before)
    ) == list("3210")
    assert replayed == {"1", "2"}


def test_the_past_of_a_type_with_indexes_replays_nothing(open_engine, replayed):
    engine = open_engine([IndexedOrder])
    before = changed_since(engine, IndexedOrder)
    where = (F("total") < 4) & F("weight").is_null()
    assert ids(engine.find(IndexedOrder, where=where, order_by="-total", position=before)) == list(
        "3210"
    )
    assert replayed == set()


def test_a_large_state_is_not_kept_for_each_version_and_is_replayed_for_its_page(
    open_engine, replayed
):
    engine = open_engine([IndexedOrder])
    before = changed_since(engine, IndexedOrder, note="x" * 3000)
    assert engine.count(IndexedOrder, where=F("total") < 4, position=before) == 4
    assert replayed == set()
    [order] = engine.find(IndexedOrder, where=F("total") == 2, position=before)
    assert (order.total, replayed) == (2, {"2"})
    assert engine.verify() == []


def test_a_new_index_covers_what_code_without_it_writes_before_and_after(open_engine):
    old, new = open_engine([Order]), open_engine([IndexedOrder])
    place(old, Order, {"a": {"total": 1}})
    for total in range(2, 8):
        engine, cls = (old, Order) if total % 3 else (new, IndexedOrder)
        engine.fire(cls, "a", changed(total=total))
    for position in range(1, 8):
        assert new.count(IndexedOrder, where=F("total") == position, position=position) == 1
    assert new.verify() == old.verify() == []


@pytest.mark.parametrize(("scoped", "problem"), [(True, "of no tenant"), (False, "of tenants")])
def test_check_reports_records_that_a_change_of_scoping_would_hide(open_engine, scoped, problem):
    class Rescoped(Order, name="order", scoped=scoped):
        pass

    engine = open_engine([Order])
    place(engine, Order, {"a": {}})
    with engine.scope("acme"):
        place(engine, Order, {"a": {}})
    assert engine.check().problems == []
    [found] = open_engine([Rescoped]).check().problems
    assert problem in found


class Gifted(Event): ...


class NewerOrder(Order, name="order"):
    lifecycle = Lifecycle(
        Transition(Placed, to="open"),
        Transition(Changed, source="open"),
        Transition(Gifted, to="open"),
        Transition(Gifted, source="open"),
    )


def test_a_record_that_this_code_cannot_read_is_judged_as_it_last_could_be(
    engine, cls, open_engine
):
    place(engine, cls, {"a": {"total": 1}, "b": {"total": 2}})
    newer = open_engine([NewerOrder])
    for id, event in [("b", Gifted()), ("b", changed(total=0)), ("c", Gifted()), ("b", Gifted())]:
        newer.fire(NewerOrder, id, event)
    assert ids(engine.find(cls, where=F("total") < 3, position=2)) == ["a", "b"]
    for moment in ({}, {"position": 5}):
        assert ids(engine.find(cls, where=F("total") != 2, order_by="-total", **moment)) == ["a"]
        with pytest.raises(UnreadableEvent, match="this total needs .* has gifted"):
            engine.summarize(cls, {"sum": F("total").sum()}, **moment)
        with pytest.raises(UnreadableEvent, match="'b' has gifted"):
            engine.find(cls, where=F("total") == 2, **moment)


def test_a_query_inside_a_hosts_transaction_sees_what_that_has_written(engine, cls, connect):
    place(engine, cls, {"a": {"total": 1}})
    with closing(connect()) as connection:
        connection.execute("BEGIN")
        with engine.transaction(connection=connection):
            assert ids(engine.iterate(cls, where=F("total") > 0, position=1)) == ["a"]
            engine.fire(cls, "a", changed(total=2))
            engine.fire(cls, "b", placed(total="2.5"))
        with engine.transaction(connection=connection):
            assert engine.summarize(cls, {"sum": F("total").sum()})[0]["sum"] == Decimal("4.5")
            assert engine.count(cls, where=F("total") == 1, position=2) == 0
            assert engine.count(cls, where=F("total") == 1, position=1) == 1
        connection.execute("ROLLBACK")
    assert [each.total for each in engine.find(cls, order_by="total")] == [1]
