"""A timer's event is dated at its deadline, and `apply` can read that date."""

import io
from datetime import datetime, timedelta
from functools import wraps

import pytest
from pydantic import BaseModel

from erstwhile import (
    SYSTEM,
    Agent,
    Aggregate,
    DefinitionError,
    Event,
    Lifecycle,
    Projection,
    Retries,
    Transition,
    snapshots,
)
from erstwhile.testing import assert_replays, given
from tests.support.models import T0, day

DAY = timedelta(days=1)


class Sent(Event): ...


class Muted(Event): ...


class Reminded(Event): ...


class Expired(Event): ...


class Flipped(Event): ...


class Bill(Aggregate):
    is_muted: bool = False
    touched_at: datetime | None = None
    touched_by: list[str] = []
    lifecycle = Lifecycle(
        Transition(Sent, to="sent"),
        Transition(Muted, source="sent"),
        Transition(Reminded, source="sent", every=3 * DAY, guards=[lambda b, _: not b.is_muted]),
        Transition(Expired, source="sent", to="expired", after=30 * DAY),
        snapshots=[snapshots.Count(2)],
        claims={"time": lambda bill: bill.touched_at.isoformat()},
    )

    def apply(self, event, stamp):
        self.is_muted ^= isinstance(event, Muted)
        self.touched_at = stamp.at
        self.touched_by.append(repr(stamp.actor))


@pytest.fixture
def engine(open_engine, clock):
    engine = open_engine([Bill], clock=clock)
    engine.fire(Bill, "a", Sent(), actor=Agent("bot"))
    return engine


@pytest.fixture
def on(engine, clock):
    """Works on a day, and returns the days of the events after the first."""

    def work(number):
        clock.now = day(number)
        assert engine.work() == []
        return [(record.at - T0) / DAY for record in engine.history(Bill, "a")[1:]]

    return work


def test_a_recurring_timer_keeps_its_rhythm_and_makes_up_for_missed_turns_once(engine, on):
    assert on(2.9) == []
    assert on(3) == on(5) == [3]
    engine.rebuild()
    assert on(16) == [3, 15]
    assert on(18.5) == [3, 15, 18]
    assert on(99) == [3, 15, 18, 27, 30]
    last = engine.history(Bill, "a")[-1]
    assert (last.name, last.actor, last.recorded_at) == ("expired", SYSTEM, day(99))
    assert engine.get(Bill, "a", at=day(31)).state == "expired"
    assert_replays(engine)


def test_a_timer_is_dated_no_earlier_than_its_records_last_event(engine, clock, on):
    clock.now = day(31)
    engine.fire(Bill, "a", Muted())
    assert on(40) == [31, 31]


def test_firing_it_by_hand_stands_for_a_missed_turn_and_moves_no_later_one(engine, clock, on):
    for number in (1, 4):
        clock.now = day(number)
        engine.fire(Bill, "a", Reminded())
    assert on(5) == [1, 4]
    assert on(6) == [1, 4, 6]


def test_a_guard_turns_down_one_turn_and_not_the_later_ones(engine, on):
    engine.fire(Bill, "a", Muted())
    assert on(3) == on(7) == [0]
    assert (engine.status().outbox.depth, engine.outbox.dead_letters()) == (0, [])
    engine.fire(Bill, "a", Muted())
    assert on(8) == [0, 7]
    assert on(9) == [0, 7, 9]


def test_after_gives_a_recurring_timers_first_turn(open_engine, clock):
    class Late(Aggregate):
        lifecycle = Lifecycle(
            Transition(Sent, to="sent"),
            Transition(Reminded, source="sent", after=10 * DAY, every=DAY),
        )

    engine = open_engine([Late], clock=clock)
    engine.fire(Late, "a", Sent())
    for number in (9, 10, 11):
        clock.now = day(number)
        engine.work()
    assert [record.at for record in engine.history(Late, "a")] == [T0, day(10), day(11)]
    with pytest.raises(DefinitionError, match="cannot recur"):
        Transition(Reminded, source="sent", to="other", every=DAY)


def test_a_long_chain_catches_up_in_one_go(open_engine, clock):
    class Lamp(Aggregate):
        lifecycle = Lifecycle(
            Transition(Sent, to="on"),
            Transition(Flipped, source="on", to="off", after=DAY),
            Transition(Flipped, source="off", to="on", after=DAY),
        )

    engine = open_engine([Lamp], clock=clock)
    engine.fire(Lamp, "a", Sent())
    clock.now = day(110.5)
    engine.work()
    assert [record.at for record in engine.history(Lamp, "a")] == list(map(day, range(111)))


class Touch(BaseModel):
    by: list[str]


class Touches(Projection[Touch]):
    name, row, types, needs_state = "touches", Touch, [Bill], True

    def keys(self, record):
        return [record.id]

    def fold(self, key, row, record):
        return Touch(by=record.aggregate.touched_by)


def test_apply_gets_the_same_stamp_wherever_it_runs(engine, open_engine, new_url, on, clock):
    clock.now = day(1)
    engine.fire(Bill, "a", Reminded(), at=day(1))
    on(3)
    actors = ["Agent('bot')", "None", "SYSTEM"]
    engine.export(file := io.BytesIO())
    (restored := open_engine([Bill, Touches], url=new_url())).restore(file)
    for each in (engine, restored):
        assert each.get(Bill, "a").touched_by == actors
        assert each.get(Bill, "a", version=3).touched_at == day(3)
        assert each.blame(Bill, "a")["touched_at"].version == 3
    assert restored.projection(Touches).get("a").by == actors
    assert not engine.can(Bill, "b", Sent())  # Its claim is of this very moment.
    given(Bill, Sent()).when(Muted(), actor="ada", at=day(2)).then(
        touched_by=["None", "'ada'"], touched_at=day(2)
    )


def test_an_optional_second_parameter_of_apply_stays_the_applications_own(open_engine):
    class Old(Aggregate):
        scale: int = 0
        lifecycle = Lifecycle(Transition(Sent, to="sent"))

        def apply(self, event, scale=2):
            self.scale = scale

    assert open_engine([Old]).fire(Old, "a", Sent()).scale == 2


def test_a_decorator_that_supplies_an_argument_gets_no_stamp(open_engine):
    def with_rate(apply):
        return wraps(apply)(lambda self, event: apply(self, event, 3))

    def passing_on(apply):
        return wraps(apply)(lambda *arguments: apply(*arguments))

    class Rated(Aggregate):
        seen: str = ""
        lifecycle = Lifecycle(Transition(Sent, to="sent"))

        @with_rate
        def apply(self, event, rate):
            self.seen = str(rate)

    class Stamped(Rated):
        @passing_on
        def apply(self, event, stamp):
            self.seen = stamp.actor

    engine = open_engine([Rated, Stamped])
    assert [engine.fire(cls, "a", Sent(), actor="ada").seen for cls in (Rated, Stamped)] == [
        "3",
        "ada",
    ]


def test_a_broken_reminder_loses_a_turn_when_discarded_and_does_not_block_the_end(
    open_engine, clock
):
    def remind(bill, record):
        assert record.at == day(6)

    class Broken(Aggregate):
        lifecycle = Lifecycle(
            Transition(Sent, to="sent"),
            Transition(Reminded, source="sent", every=3 * DAY, effects=[remind]),
            Transition(Expired, source="sent", to="expired", after=10 * DAY),
        )

    engine = open_engine([Broken], clock=clock, retries=Retries(attempts=1))
    engine.fire(Broken, "a", Sent())
    for clock.now in (day(3), day(6), day(9)):
        engine.work()
        discarded = engine.outbox.discard_all(type=Broken)
        assert len(discarded) == (clock.now != day(6))
    clock.now = day(11)
    engine.work()
    assert [record.at for record in engine.history(Broken, "a")] == [T0, day(6), day(10)]
