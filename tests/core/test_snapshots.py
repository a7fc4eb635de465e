from datetime import timedelta

import pytest

from erstwhile import Aggregate, Lifecycle, Transition
from erstwhile.domain.model.snapshots import Count, Every, Terminal, Time
from tests.support.models import Added, Counter, Paid, day

APPLIED = []


def counter(*strategies):
    class Counted(Aggregate, name="counter"):
        total: int = 0
        lifecycle = Lifecycle(
            Transition(Added, to="open"),
            Transition(Added, source="open"),
            Transition(Paid, source="open", to="paid"),
            terminal=["paid"],
            snapshots=strategies,
        )

        def apply(self, event):
            APPLIED.append(self.version)
            self.total += 1

    return Counted


@pytest.mark.parametrize(
    ("strategies", "expected"),
    [
        ([], []),
        ([Count(3)], [(3, "count"), (6, "count")]),
        ([Count(3), Terminal()], [(3, "count"), (6, "terminal")]),
        ([Time(timedelta(days=2))], [(3, "time"), (5, "time")]),
        ([Time(timedelta(days=2)), Count(2)], [(2, "count"), (4, "count"), (6, "count")]),
        ([Terminal(), Every()], [(n, "every") for n in range(1, 7)]),
    ],
)
def test_strategies_combine_and_the_first_gives_the_reason(open_engine, strategies, expected):
    cls = counter(*strategies)
    for n, event in enumerate([Added()] * 5 + [Paid()]):
        open_engine([cls]).fire(cls, "a", event, at=day(n))
    assert [(s.version, s.reason) for s in open_engine([cls]).snapshots(cls, "a")] == expected


def test_a_manual_choice_beats_the_strategies_and_restarts_the_count(open_engine):
    cls = counter(Count(2))
    engine = open_engine([cls])
    for options in [{"observations": {"mood": "fine"}}, {}, {"snapshot": False}, {}, {}]:
        engine.fire(cls, "a", Added(), **options)
    taken = engine.snapshots(cls, "a")
    found = [(s.version, s.reason, s.observations) for s in taken]
    assert found == [(1, "manual", {"mood": "fine"}), (4, "count", {})]
    assert (taken.last.version, taken.events_since) == (4, 1)


def filled(open_engine, events=35):
    cls = counter(Count(10))
    engine = open_engine([cls])
    with engine.transaction():
        for n in range(1, events + 1):
            engine.fire(cls, "a", Added(), at=day(n))
    APPLIED.clear()
    return engine, cls


@pytest.mark.parametrize("bounds", [{"version": 23}, {"at": day(23)}, {"position": 23}])
def test_time_travel_starts_at_the_nearest_snapshot(open_engine, bounds):
    engine, cls = filled(open_engine)
    assert engine.get(cls, "a", **bounds).total == 23
    assert APPLIED == [21, 22, 23]


def test_the_present_and_past_counts_replay_nothing(open_engine):
    engine, cls = filled(open_engine)
    assert engine.get(cls, "a").total == 35
    assert engine.counts(cls, at=day(23)) == {"open": 1}
    assert engine.find(cls, state="paid", at=day(23)) == []
    assert APPLIED == []


@pytest.mark.parametrize("damage", ["'{'", "replace(data, '\"total\":', '\"total\":9')"])
def test_damaged_stored_state_is_passed_over_with_a_log_line(open_engine, sql, caplog, damage):
    engine, cls = filled(open_engine)
    sql(f"UPDATE erstwhile_state_snapshots SET data = {damage} WHERE version = 30")
    sql(f"UPDATE {{present counter}} SET data = {damage}")
    assert engine.get(cls, "a").total == 35
    assert APPLIED[0] == 21
    assert "snapshot of counter 'a' at version 30 is damaged" in caplog.text


def test_a_record_whose_derived_rows_are_gone_still_reads_and_writes(open_engine, sql):
    _, cls = filled(open_engine)
    sql("DELETE FROM {present counter}")
    sql("DELETE FROM erstwhile_state_snapshots")
    assert open_engine([cls]).fire(cls, "a", Added()).total == 36


class Doubled(Counter, name="counter"):
    def apply(self, event):
        self.total += 2 * event.n


class Renamed(Aggregate, name="counter"):
    sum: int = 0
    lifecycle = Counter.lifecycle

    def apply(self, event):
        self.sum += 2 * event.n


@pytest.mark.parametrize(("cls", "field"), [(Doubled, "total"), (Renamed, "sum")])
def test_state_stored_by_other_code_is_passed_over(open_engine, cls, field):
    filled(open_engine)
    engine = open_engine([cls])
    found = [engine.get(cls, "a", version=25), *engine.find(cls), engine.fire(cls, "a", Added())]
    assert [getattr(record, field) for record in found] == [50, 70, 72]
