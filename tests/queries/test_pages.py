"""Paging and iterating."""

import gc
import tracemalloc
from datetime import timedelta

import pytest

from erstwhile import F, InvalidInput, NotFound
from tests.queries.orders import changed, ids, place


def paged(engine, cls, size, **query):
    found = []
    while page := engine.find(cls, **query, limit=size, after=found[-1] if found else None):
        found += page
    return ids(found)


@pytest.mark.parametrize("name", ["total", "discount"])
@pytest.mark.parametrize("size", [3, 20])
def test_many_ties_come_in_the_order_of_their_ids_in_both_directions(engine, cls, name, size):
    values = {f"o{number:02}": number % 3 for number in range(70)}
    place(engine, cls, {id: {name: value} for id, value in values.items()})
    assert paged(engine, cls, size, order_by=name) == sorted(values, key=values.get)
    assert paged(engine, cls, size, order_by=f"-{name}") == sorted(
        values, key=lambda id: -values[id]
    )


@pytest.mark.parametrize("order", ["total", "updated_at"])
def test_the_next_page_starts_where_the_last_record_stood_when_it_was_read(
    engine, cls, clock, order
):
    for number in range(4):
        clock.advance(timedelta(hours=1))
        place(engine, cls, {f"o{number}": {"total": number}})
    _, last = engine.find(cls, order_by=order, limit=2)
    clock.advance(timedelta(hours=1))
    engine.fire(cls, last.id, changed(total=100))
    assert ids(engine.find(cls, order_by=order, after=last, limit=2)) == ["o2", "o3"]


def test_an_id_stands_for_its_record_at_the_moment_of_the_query(engine, cls):
    place(engine, cls, {"a": {"total": 3}, "b": {"total": 1}, "c": {"total": 2}})
    before = engine.position()
    engine.fire(cls, "c", changed(total=0))
    assert ids(engine.find(cls, order_by="total", after="c")) == ["b", "a"]
    assert ids(engine.find(cls, order_by="total", after="c", position=before)) == ["a"]
    assert ids(engine.find(cls, order_by="-id", after="bb")) == ["b", "a"]


def test_an_id_that_the_scope_does_not_see_cannot_start_a_page(engine, cls):
    with engine.scope("acme", "north"):
        place(engine, cls, {"a": {}})
    with engine.scope("acme", "south"), pytest.raises(NotFound, match="to start the page after"):
        engine.find(cls, order_by="total", after="a")
    with engine.unscoped(), pytest.raises(InvalidInput, match="give the last record"):
        engine.find(cls, order_by="total", after="a")


def test_a_deep_offset_gives_the_same_records_now_and_in_the_past(engine, cls):
    place(engine, cls, {f"o{number:04}": {"total": number} for number in range(1100)})
    before = engine.position()
    query = {"order_by": "-total", "offset": 1098}
    assert ids(engine.find(cls, **query)) == ["o0001", "o0000"]
    engine.fire(cls, "o0001", changed(total=5000))
    assert [each.total for each in engine.find(cls, **query, position=before)] == [1, 0]


def test_a_past_page_in_id_order_is_right_across_chunks_of_changed_records(engine, cls):
    numbers = {f"o{number:03}": number % 150 for number in range(500)}
    place(engine, cls, {id: {"weight": number} for id, number in numbers.items()})
    before = engine.position()
    with engine.transaction():
        for id in list(numbers)[:440]:
            engine.fire(cls, id, changed(weight=0))
    assert paged(engine, cls, 3, where=F("weight") < 2, position=before) == [
        id for id, number in numbers.items() if number < 2
    ]


def test_iterating_gives_the_records_as_they_were_at_the_call_and_in_its_scope(engine, cls):
    with engine.scope("acme"):
        place(engine, cls, {f"o{number:04}": {"total": number} for number in range(1200)})
        records = engine.iterate(cls, order_by="total")
        assert next(records).id == "o0000"
        engine.fire(cls, "o1199", changed(total=-1))
        place(engine, cls, {"new": {"total": 5000}})
    assert [each.total for each in records] == list(range(1, 1200))


def test_iterating_holds_one_batch_at_a_time(open_engine, new_url, cls):
    def peak(records):
        engine = open_engine([cls], new_url())
        place(engine, cls, {str(number): {"note": "x" * 2000} for number in range(records)})
        gc.collect()
        tracemalloc.start()
        assert sum(1 for _ in engine.iterate(cls, order_by="-note")) == records
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    # The 2,000 further records are 8 MB with their sort keys.
    assert peak(3000) < peak(1000) + 1_000_000
