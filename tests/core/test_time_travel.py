from collections import Counter as Tally
from datetime import timedelta
from decimal import Decimal
from itertools import count

import pytest
from hypothesis import given
from hypothesis import strategies as st

from erstwhile import ANY, Aggregate, Engine, Event, InvalidInput, Lifecycle, NotFound, Transition
from erstwhile.domain.model.snapshots import Count, Every, Terminal, Time
from tests.support.models import (
    Added,
    Counter,
    Drafted,
    Invoice,
    LineAdded,
    Paid,
    day,
    sent_invoice,
)


class Moved(Event):
    to: str
    n: int


def walker(strategies, name):
    class Walker(Aggregate, name=name):
        seen: list[int] = []
        lifecycle = Lifecycle(
            Transition(Moved, to=lambda _, event: event.to),
            Transition(Moved, source=ANY, to=lambda _, event: event.to),
            terminal=["end"],
            snapshots=strategies,
        )

        def apply(self, event):
            self.seen.append(event.n)

    return Walker


NAMES = (f"walker{n}" for n in count())
STRATEGIES = st.sampled_from([Every(), Terminal(), Count(2), Count(5), Time(timedelta(days=2))])
STEP = st.tuples(
    st.sampled_from("abc"),
    st.sampled_from(["x", "x", "y", "y", "z", "z", "end"]),
    st.integers(0, 2),
    st.sampled_from([None, None, True, False]),
)


@given(
    st.lists(STRATEGIES, max_size=3), st.lists(st.lists(STEP, min_size=1, max_size=5), max_size=6)
)
def test_every_past_state_equals_a_plain_fold(url, strategies, transactions):
    cls, log = walker(strategies, next(NAMES)), []

    def fold(events):
        states = {}
        for id, state, n, *_ in events:
            states[id] = (state, [*states.get(id, (0, []))[1], n])
        return dict(sorted(states.items()))

    with Engine(url, [cls]) as engine:
        start, times = engine.position(), Tally()
        for steps in transactions:
            with engine.transaction():
                for id, state, days, snapshot in steps:
                    if fold(log).get(id, [""])[0] != "end":
                        times[id] += days
                        event = Moved(to=state, n=len(log))
                        engine.fire(cls, id, event, at=day(times[id]), snapshot=snapshot)
                        log.append((id, state, len(log), times[id]))

        moments = [({"position": start + n}, log[:n]) for n in range(len(log) + 1)]
        for n in range(-1, max(times.values(), default=0) + 1):
            moments.append(({"at": day(n)}, [event for event in log if event[3] <= n]))
        for moment, events in [*moments, ({}, log)]:
            expected = fold(events)
            assert {w.id: (w.state, w.seen) for w in engine.find(cls, **moment)} == expected
            assert engine.counts(cls, **moment) == Tally(s for s, _ in expected.values())
            in_x = [id for id, (state, _) in expected.items() if state == "x"]
            assert [w.id for w in engine.find(cls, state="x", **moment)] == in_x
            for id, (state, seen) in expected.items():
                for bounds in (moment, {"version": len(seen)}):
                    found = engine.get(cls, id, **bounds)
                    assert (found.version, found.state, found.seen) == (len(seen), state, seen)


@pytest.mark.parametrize(
    "bounds",
    [{"version": 0}, {"version": 3}, {"at": day(0)}, {"position": 0}, {"version": 3, "at": day(9)}],
)
def test_a_moment_at_which_there_was_no_such_version_is_not_found(engine, bounds, clock):
    clock.now = day(9)
    for n in (1, 2):
        engine.fire(Counter, "a", Added(), at=day(n))
    with pytest.raises(NotFound, match="counter 'a' did not exist at"):
        engine.get(Counter, "a", **bounds)


def test_when_it_happened_and_when_it_was_known_combine(engine, clock):
    for happened, learnt in [(1, 1), (2, 5), (6, 6)]:
        clock.now = day(learnt)
        engine.fire(Counter, "a", Added(), at=day(happened))
    assert engine.get(Counter, "a", at=day(3)).version == 2
    assert engine.get(Counter, "a", at=day(3), known_at=day(4)).version == 1
    assert engine.get(Counter, "a", known_at=day(5)).version == 2


def test_find_pages_in_id_order_and_refuses_an_unknown_state(engine):
    for id in "cadb":
        engine.fire(Invoice, id, Drafted())
    assert [i.id for i in engine.find(Invoice, state=["draft"], after="a", limit=2)] == ["b", "c"]
    with pytest.raises(InvalidInput, match="did you mean 'draft'"):
        engine.find(Invoice, state="drafted")


def test_diff_and_blame_name_the_fields_and_events_that_changed(engine, clock):
    clock.now = day(2)
    sent_invoice(engine, at=day(1))
    engine.fire(Invoice, "a", Paid(), at=day(2))
    assert engine.diff(Invoice, "a", 1, day(1)) == {
        "state": ("draft", "sent"),
        "total": (Decimal(0), Decimal(10)),
    }
    assert engine.diff(Invoice, "a", 3)["state"].after == "paid"
    blamed = engine.blame(Invoice, "a")
    assert {name: r.version for name, r in blamed.items()} == {
        "state": 4,
        "customer": 1,
        "total": 2,
    }
    assert engine.blame(Invoice, "a", version=2)["total"].event == LineAdded(amount=10)
