from datetime import datetime, timedelta

import pytest

from erstwhile import SYSTEM, Aggregate, Event, Lifecycle, Retries, Transition
from tests.support.models import day
from tests.support.processes import in_threads


class Offered(Event):
    until: datetime | None = None


class Held(Event): ...


class Reminded(Event): ...


class Expired(Event): ...


class Lapsed(Event): ...


class Offer(Aggregate, scoped="optional"):
    until: datetime | None = None
    lifecycle = Lifecycle(
        Transition(Offered, to="sent"),
        Transition(Offered, source=["sent", "held"], to="sent"),
        Transition(Held, source="sent", to="held"),
        Transition(Reminded, source="sent", after=timedelta(days=7)),
        Transition(
            Expired,
            source="sent",
            to="expired",
            after=timedelta(days=14),
            guards=[lambda offer, _: offer.id != "guarded" or "not this one"],
        ),
        Transition(Lapsed, source="sent", to="lapsed", after=lambda offer: offer.until),
    )

    def apply(self, event):
        if isinstance(event, Offered):
            self.until = event.until


@pytest.fixture
def engine(open_engine, clock):
    return open_engine([Offer], clock=clock, retries=Retries(attempts=2))


@pytest.fixture
def on(engine, clock):
    """Works on a day, and returns the names of a record's events."""

    def work(number, id="a"):
        clock.now = day(number)
        assert engine.work() == []
        return [record.name for record in engine.history(Offer, id)][1:]

    return work


def test_each_timer_fires_once_when_its_time_has_come(engine, on):
    engine.fire(Offer, "a", Offered())
    assert on(6.99) == []
    assert on(7) == on(13) == ["reminded"]
    assert on(14) == on(99) == ["reminded", "expired"]
    last = engine.history(Offer, "a")[-1]
    assert (last.actor, last.cause, engine.status().outbox.depth) == (SYSTEM, 1, 0)
    assert engine.verify() == []


def test_leaving_the_state_cancels_a_timer_and_coming_back_starts_it_anew(engine, on):
    engine.fire(Offer, "a", Offered())
    engine.fire(Offer, "a", Held())
    assert on(20) == ["held"]
    engine.fire(Offer, "a", Offered())
    assert on(26) == ["held", "offered"]
    engine.fire(Offer, "a", Reminded())
    assert on(30) == ["held", "offered", "reminded"]


def test_a_deadline_can_come_from_the_records_own_data(engine, on):
    engine.fire(Offer, "a", Offered(until=day(1)))
    engine.fire(Offer, "a", Offered(until=day(3)))
    assert on(2) == ["offered"]
    assert on(3) == ["offered", "lapsed"]


def test_a_timer_fires_once_in_its_records_scope_however_many_workers_run(engine, open_engine):
    with engine.scope("t", "w"), engine.transaction():
        for n in range(30):
            engine.fire(Offer, str(n), Offered())
    in_threads(*(open_engine([Offer], clock=lambda: day(8)).work for _ in range(4)))
    with engine.scope("t"):
        assert {offer.version for offer in engine.find(Offer)} == {2}


def test_imported_history_starts_timers_only_if_asked_also_after_a_rebuild(engine, on):
    for id, timers in [("a", False), ("b", True)]:
        with engine.importing(timers=timers):
            engine.fire(Offer, id, Offered(), at=day(-8))
    engine.rebuild()
    assert (on(0, "a"), on(0, "b")) == ([], ["reminded"])


def test_a_timer_that_a_guard_refuses_becomes_a_dead_letter(engine, on):
    engine.fire(Offer, "guarded", Offered())
    on(14, "guarded"), on(15, "guarded")
    [letter] = engine.outbox.dead_letters()
    assert "not this one" in letter.error
    engine.outbox.discard(letter.id)
    assert on(16, "guarded") == on(17, "guarded") == ["reminded"]
    assert (engine.outbox.dead_letters(), engine.status().outbox.depth) == ([], 0)


def test_of_several_overdue_timers_the_earliest_goes_first(engine, on):
    engine.fire(Offer, "a", Offered(until=day(10)))
    assert on(20) == ["reminded", "lapsed"]
