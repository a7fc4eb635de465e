"""What is stored reads back the same at every depth, or the write is refused."""

import io
from collections import Counter, OrderedDict, defaultdict, deque
from copy import deepcopy
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal
from enum import StrEnum
from functools import cached_property
from itertools import count
from typing import Any
from uuid import UUID, uuid4
from zoneinfo import ZoneInfo

import pytest
from pydantic import BaseModel, Field, FutureDatetime, create_model

from erstwhile import (
    Aggregate,
    DefinitionError,
    Event,
    InvalidInput,
    Lifecycle,
    Projection,
    Transition,
    UnreadableEvent,
    snapshots,
)
from erstwhile.testing import assert_replays
from tests.support import models

NEW_YORK = ZoneInfo("America/New_York")
BEFORE_SUMMER = datetime(2026, 3, 6, 9, tzinfo=NEW_YORK)


class Ticked(Event): ...


def ticking(annotation, default, tick):
    """A type whose `tick` works on one field, and whose `log` has what each tick returned."""

    class Base(Aggregate):
        log: list[str] = []
        lifecycle = Lifecycle(
            Transition(Ticked, to="on"),
            Transition(Ticked, source="on"),
            snapshots=[snapshots.Count(2)],
        )

        def apply(self, event):
            self.log.append(repr(tick(self)))

    field = (annotation, Field(default_factory=default))
    return create_model("Ticking", __base__=Base, value=field)


def replayed(cls, events):
    record = cls(id="x")
    for record.version in range(1, events + 1):
        record.apply(Ticked())
    return record


class Numbers(BaseModel):
    given: list[int] = []
    _last: int = 0


class Line(BaseModel):
    n: int = 0
    note: str = ""


class Basket(BaseModel):
    lines: list[Line] = []
    last: Line | None = None


class Size(StrEnum):
    SMALL = "small"


def next_day(self):
    self.value = [self.value[0] + timedelta(days=1)] if self.value else [BEFORE_SUMMER]
    return self.value[0].isoformat()


def add_to_set(self):
    self.value = {time + timedelta(days=1) for time in self.value} or {BEFORE_SUMMER}
    return [time.isoformat() for time in self.value]


def append(self):
    self.value["a"].append(self.version)
    return self.value


def take_one(self):
    self.value[self.version] -= 1
    return dict(self.value)


def count_within(self):
    self.value["a"][str(self.version)] += 1
    return dict(self.value["a"])


def most_common(self):
    self.value.update("ab"[: self.version])
    return self.value.most_common(1)


def rotate(self):
    self.value.move_to_end(next(iter(self.value)))
    return list(self.value)


def number(self):
    self.value._last += 1
    self.value.given.append(self.value._last)
    return self.value.given


def share(self):
    if self.value.last is None:
        self.value.lines.append(line := Line())
        self.value.last = line
    self.value.last.n += 1
    return self.value.lines


def set_fields(self):
    self.value.append(Line(n=self.version))
    return [line.model_dump(exclude_unset=True) for line in self.value]


def halve(self):
    return self.value / 2


KEPT = {
    "a zone": (list[datetime], list, next_day),
    "a zone in a set": (set[datetime], set, add_to_set),
    "a maxlen": (dict[str, deque[int]], lambda: {"a": deque(maxlen=2)}, append),
    "a factory": (defaultdict[int, int], lambda: defaultdict(lambda: 10), take_one),
    "factories within": (
        dict[str, dict[str, int]],
        lambda: defaultdict(lambda: defaultdict(int)),
        count_within,
    ),
    "a counter": (dict[str, int], Counter, most_common),
    "an ordered dict": (dict[str, int], lambda: OrderedDict(a=1, b=2), rotate),
    "a private attribute": (Numbers, Numbers, number),
    "one object in two places": (Basket, Basket, share),
    "the fields that were set": (list[Line], list, set_fields),
    "an int as a decimal": (Decimal, lambda: 1, halve),
    "an int as a float": (list[float], lambda: [1], lambda self: self.value),
    "an enum as a key": (dict[str, int], lambda: {Size.SMALL: 1}, lambda self: self.value),
}


@pytest.mark.parametrize("case", KEPT)
def test_live_state_is_what_plain_python_gives(open_engine, case):
    cls = ticking(*KEPT[case])
    engine = open_engine([cls])
    for _ in range(3):
        open_engine([cls]).fire(cls, "x", Ticked())
    with engine.transaction():
        engine.fire(cls, "x", Ticked())
        engine.fire(cls, "x", Ticked())
    assert engine.get(cls, "x").log == replayed(cls, 5).log
    assert engine.get(cls, "x", version=3).log == replayed(cls, 3).log
    assert_replays(engine)


def test_a_reader_gets_each_fields_declared_type(open_engine):
    cls = ticking(*KEPT["an int as a decimal"])
    engine = open_engine([cls])
    engine.fire(cls, "x", Ticked())
    assert [type(each.value) for each in (engine.get(cls, "x"), *engine.find(cls))] == [Decimal] * 2


class Stamped(BaseModel):
    id: UUID = Field(default_factory=uuid4)


class Summed(BaseModel):
    parts: list[int] = []

    @cached_property
    def total(self):
        return sum(self.parts)


class Guarded(BaseModel):
    _seen: set[int] = set()


@dataclass
class Loose:
    n: int = 0


class Seasons(tzinfo):
    def utcoffset(self, time):
        return timedelta(hours=time.month > 6)

    def dst(self, time):
        return None


def add_part(self):
    self.value.parts.append(1)
    return self.value.total


def in_seasons(self):
    self.value.append(datetime(2026, 1, 1, tzinfo=Seasons()))


def count_keys(self):
    self.value.default_factory = count().__next__


REFUSED = {
    r"value\[0\]\.id has a default": (list[Stamped], list, lambda s: s.value.append(Stamped())),
    r"value\.total is a cached": (Summed, Summed, add_part),
    r"value\._seen is private": (Guarded, Guarded, lambda s: s.value._seen.add(1)),
    r"value\.m is not a field": (Loose, Loose, lambda s: setattr(s.value, "m", 1)),
    r"value\[0\] is in": (list[datetime], list, in_seasons),
    r"value is a defaultdict": (defaultdict[int, int], lambda: defaultdict(int), count_keys),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_kept_is_refused_by_its_path(open_engine, message):
    cls = ticking(*REFUSED[message])
    engine = open_engine([cls])
    with pytest.raises(InvalidInput, match=message):
        for _ in range(2):
            engine.fire(cls, "x", Ticked())
    assert_replays(engine)


class Patch(BaseModel):
    name: str | None = None
    city: str | None = None
    visits: int = 0


class Edited(Event):
    patches: dict[str, list[Patch]]


class Person(Aggregate):
    fields: dict[str, Any] = {}
    lifecycle = Lifecycle(Transition(Edited, to="known"), Transition(Edited, source="known"))

    def apply(self, event):
        for patch in event.patches["own"]:
            self.fields |= patch.model_dump(exclude_unset=True)


def edit(engine, **fields):
    return engine.fire(Person, "p", Edited(patches={"own": [Patch(**fields)]}))


def test_a_nested_patch_changes_only_what_it_sets_also_after_a_restore(open_engine, new_url):
    engine = open_engine([Person])
    edit(engine, name="Ada", city="Porto", visits=3)
    edit(engine, city=None)
    engine.export(file := io.BytesIO())
    file.seek(0)
    (restored := open_engine([Person], url=new_url())).restore(file)
    for each in (engine, restored):
        assert each.get(Person, "p").fields == {"name": "Ada", "city": None, "visits": 3}
        assert each.history(Person, "p")[1].event.patches["own"][0].model_fields_set == {"city"}
        assert_replays(each)


class Planned(Event):
    patches: list[Patch]
    times: list[datetime]


def upcast_by(open_engine, upcaster, patch=Patch):
    class Plan(Aggregate):
        lifecycle = Lifecycle(Transition(Planned, to="made"))

    class Moved(Event, name="planned", version=2, upcasters={1: upcaster}):
        changes: list[patch]
        deadlines: list[datetime] = []

    class Later(Aggregate, name="plan"):
        lifecycle = Lifecycle(Transition(Moved, to="made"))

    times = [BEFORE_SUMMER, BEFORE_SUMMER.astimezone(ZoneInfo("America/Toronto"))]
    event = Planned(patches=[Patch(city="Faro"), Patch(name=None)], times=times)
    open_engine([Plan]).fire(Plan, "p", event)
    return open_engine([Later]).history(Later, "p")[0].event


def set_in(event):
    return [patch.model_dump(exclude_unset=True) for patch in event.changes]


@pytest.mark.parametrize("copied", [list, deepcopy], ids=["moved", "copied"])
def test_unset_fields_and_zones_follow_an_upcaster_that_moves_them(open_engine, copied):
    def upcast(data):
        return {"changes": copied(data["patches"][::-1]), "deadlines": copied(data["times"][::-1])}

    event = upcast_by(open_engine, upcast)
    assert set_in(event) == [{"name": None}, {"city": "Faro"}]
    assert [time.tzinfo.key for time in event.deadlines] == ["America/Toronto", "America/New_York"]


def test_a_value_that_an_upcaster_supplies_is_set_and_a_new_default_changes_nothing(open_engine):
    class Named(Patch):
        name: str | None = "nobody"

    def upcast(data):
        data["patches"][0]["visits"] = 7
        return {"changes": data["patches"][:1]}

    event = upcast_by(open_engine, upcast, Named)
    assert (set_in(event), event.changes[0].name) == ([{"city": "Faro", "visits": 7}], None)


def test_an_event_of_format_1_still_has_every_stored_field_set(open_engine, sql):
    engine = open_engine([Person])
    data = '{"patches":{"own":[{"name":null,"city":"Faro","visits":0}]}}'
    sql(
        "INSERT INTO erstwhile_events (position, txn, recorded_at, type, tenant, id, version, "
        "workspace, event, data, source, target, at) "
        f"VALUES (1, 1, 0, 'person', '', 'p', 1, '', 'edited', '{data}', '', 'known', 0)"
    )
    assert engine.get(Person, "p").fields == {"name": None, "city": "Faro", "visits": 0}


def carrying(annotation):
    event = create_model("Carried", __base__=Event, value=(annotation, ...))

    class Carrier(Aggregate):
        lifecycle = Lifecycle(Transition(event, to="on"))

    return Carrier, event


def test_an_event_keeps_a_zone_in_the_repeated_hour_and_its_key_can_come_back(open_engine):
    cls, event = carrying(tuple[datetime, ...])
    time = datetime(2026, 11, 1, 1, 30, fold=1, tzinfo=NEW_YORK)
    engine = open_engine([cls])
    for _ in range(2):
        engine.fire(cls, "x", event(value=(time,)), key="k")
    [record] = engine.history(cls, "x")
    assert repr(record.event.value) == repr((time,))


def test_a_default_that_varies_is_fixed_by_the_event_that_brings_it(open_engine):
    _, event = carrying(Stamped)

    class Keeper(Aggregate):
        value: Stamped | None = None
        lifecycle = Lifecycle(Transition(event, to="on"))

        def apply(self, event):
            self.value = event.value

    engine = open_engine([Keeper])
    engine.fire(Keeper, "x", event(value=(stamped := Stamped())))
    assert engine.get(Keeper, "x").value == stamped
    assert_replays(engine)


def test_an_event_with_private_data_or_a_future_date_inside_is_refused(open_engine):
    class Booking(BaseModel):
        until: FutureDatetime | None = None

    (numbers := Numbers())._last = 1
    booking = Booking(until=datetime(2999, 1, 1, tzinfo=UTC))
    for value, message in [(numbers, r"value\._last is private"), (booking, r"value\.until")]:
        cls, event = carrying(type(value))
        with pytest.raises(InvalidInput, match=message):
            open_engine([cls]).fire(cls, "x", event(value=value))
    assert open_engine([cls]).fire(cls, "x", event(value=Booking())).version == 1


def test_assert_replays_names_the_field_that_an_apply_made_up(open_engine):
    cls = ticking(int, int, lambda self: uuid4())
    engine = open_engine([cls])
    engine.fire(cls, "x", Ticked())
    with pytest.raises(AssertionError, match=r"'x'.*log is"):
        assert_replays(engine)


def test_neither_apply_nor_a_projection_may_fire_now_or_in_a_replay(open_engine):
    other = open_engine([models.Counter])

    def fire(*_):
        other.fire(models.Counter, "c", models.Added())

    class Firing(Projection[Line]):
        name, row, types = "firing", Line, [models.Counter]
        keys = fold = fire

    quiet, firing = ticking(int, int, id), ticking(int, int, fire)
    with pytest.raises(DefinitionError, match="apply may not fire"):
        open_engine([firing]).fire(firing, "x", Ticked())
    open_engine([quiet]).fire(quiet, "x", Ticked())
    for moment in ({}, {"version": 1}):
        with pytest.raises(UnreadableEvent, match="apply may not fire"):
            open_engine([firing]).get(firing, "x", **moment)
    fire()
    [error] = open_engine([models.Counter, Firing]).work()
    assert "a projection may not fire" in str(error)
    assert other.position() == 2
