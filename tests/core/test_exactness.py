from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from enum import Enum
from uuid import UUID
from zoneinfo import ZoneInfo

import pytest
from pydantic import BaseModel, Field

from erstwhile import (
    Aggregate,
    DefinitionError,
    Event,
    InvalidInput,
    Lifecycle,
    LimitExceeded,
    Transition,
)
from tests.support.models import Added, Box, Counter, Put


class Colour(Enum):
    RED = "red"


class Part(BaseModel):
    size: Decimal = Field(alias="Size")


class Typed(Event):
    amount: Decimal = Decimal("1.10")
    time: datetime = datetime(2024, 10, 27, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Rome"))
    day: date = date(2024, 1, 1)
    span: timedelta = timedelta(microseconds=1)
    token: UUID = UUID(int=1)
    raw: bytes = b"\xff\x00"
    pair: tuple[int, str] = (2**80, "\x00é😀")
    tags: frozenset[str] = frozenset("ab")
    colour: Colour = Colour.RED
    by_number: dict[int, Part] = {1: Part(Size="0.50")}
    ratio: float = 0.1 + 0.2


class Holder(Aggregate):
    event: Typed | None = None
    lifecycle = Lifecycle(Transition(Typed, to="full"))

    def apply(self, event):
        self.event = event


def test_typed_fields_read_back_exactly(open_engine):
    open_engine([Holder]).fire(Holder, "a", Typed())
    engine = open_engine([Holder])
    for event in (engine.history(Holder, "a")[0].event, engine.get(Holder, "a").event):
        assert event.model_dump(exclude={"time"}) == Typed().model_dump(exclude={"time"})
        assert (str(event.amount), event.time.isoformat()) == ("1.10", "2024-10-27T02:30:00+01:00")


ALTERED_BY_JSON = [
    float("nan"),
    float("inf"),
    Decimal(1),
    (1, 2),
    {1: 2},
    {1},
    b"x",
    "\ud800",
    Colour.RED,
    datetime(2024, 1, 1, tzinfo=UTC),
    object(),
]


@pytest.mark.parametrize("value", ALTERED_BY_JSON, ids=lambda value: type(value).__name__)
def test_untyped_data_that_would_read_back_otherwise_is_refused(engine, value):
    for options in ({"metadata": {"x": value}}, {"observations": {"x": [value]}}):
        with pytest.raises(InvalidInput):
            engine.fire(Box, "a", Put(), **options)
    with pytest.raises(InvalidInput):
        engine.fire(Box, "a", Put(value=value))
    assert engine.position() == 0


@pytest.mark.parametrize("number", [2**63, 2**64, -(2**63) - 1])
def test_huge_integers_are_exact_or_refused(engine, number):
    engine.fire(Box, "a", Put(value=number))
    assert repr(engine.get(Box, "a", version=1).value) == repr(number)
    if number == 2**63:
        engine.fire(Box, "a", Put(), metadata={"n": number})
        assert repr(engine.history(Box, "a")[1].metadata["n"]) == repr(number)
    else:
        with pytest.raises(InvalidInput):
            engine.fire(Box, "a", Put(), metadata={"n": number})


@pytest.mark.parametrize("text", ["a\0b", "\ud800", "", 7.5, True])
def test_an_id_key_actor_or_tenant_that_a_store_could_not_keep_is_refused(engine, text):
    for call in (
        lambda: engine.fire(Counter, text, Added()),
        lambda: engine.fire(Counter, "a", Added(), key=text),
        lambda: engine.fire(Counter, "a", Added(), actor=text),
        lambda: engine.get(Counter, text),
        lambda: engine.scope(text),
    ):
        with pytest.raises(InvalidInput):
            call()


def test_awkward_text_stays_text_and_ids_sort_by_code_point(engine):
    ids = ["'; DROP TABLE x; --", "%s :id $1 ?", "a/b\\c\n", "007", "7", "Z", "z", "é", "😀" * 250]
    for id in ids:
        engine.fire(Box, id, Put(value=id + "\0"), key=id, actor=id)
    assert [(box.id, box.value) for box in engine.find(Box)] == [(i, i + "\0") for i in sorted(ids)]
    with pytest.raises(LimitExceeded):
        engine.fire(Box, "😀" * 251, Put())


def test_nothing_that_the_caller_holds_is_shared_with_the_store(engine):
    event = Put(items=[1])
    with engine.transaction():
        returned = engine.fire(Box, "a", event)
        event.items.append(2)
        assert returned.items == [1]
        returned.items.append(3)
        engine.get(Box, "a").items.append(4)
        assert engine.get(Box, "a").items == [1]
    assert engine.get(Box, "a").items == engine.get(Box, "a", version=1).items == [1]


@pytest.mark.parametrize(
    ("field", "value", "error"),
    [
        ("total", "many", InvalidInput),
        ("totl", 1, DefinitionError),
        ("state", "x", DefinitionError),
    ],
)
def test_state_that_would_not_read_back_is_refused(open_engine, field, value, error):
    class Sloppy(Counter):
        def apply(self, event):
            setattr(self, field, value)

    engine = open_engine([Sloppy])
    with pytest.raises(error, match=field):
        engine.fire(Sloppy, "a", Added())
    assert engine.position() == 0


def test_a_partial_update_still_knows_which_fields_were_set(open_engine):
    class Edited(Event):
        name: str | None = None
        email: str | None = Field(None, serialization_alias="E-mail")
        weight: float = 0

    class Contact(Aggregate, validate_assignment=True):
        name: str | None = None
        email: str | None = None
        lifecycle = Lifecycle(
            Transition(Edited, to="new"), Transition(Edited, source="new", to="old")
        )

        def apply(self, event):
            for name in event.model_fields_set - {"weight"}:
                setattr(self, name, getattr(event, name))

    engine = open_engine([Contact])
    engine.fire(Contact, "a", Edited(name="a", email="b"))
    live = engine.fire(Contact, "a", Edited(name=None))
    assert (live.version, live.state, live.name, live.email) == (2, "old", None, "b")
    assert engine.get(Contact, "a", version=2) == live


def test_two_fields_may_not_hold_one_list(open_engine):
    class Aliased(Box):
        def apply(self, event):
            self.value = self.items

    with pytest.raises(DefinitionError, match="same object"):
        open_engine([Aliased]).fire(Aliased, "a", Put())
