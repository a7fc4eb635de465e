"""An old event never reads differently from one time to the next."""

import dataclasses
import datetime as dt
import random
import time
from decimal import Decimal
from functools import partial
from itertools import count
from types import SimpleNamespace
from typing import Annotated, NamedTuple, NotRequired
from uuid import UUID, uuid4

import pytest
from pydantic import BaseModel, Field, RootModel, create_model, model_serializer, model_validator
from typing_extensions import TypedDict

from erstwhile import Aggregate, DefinitionError, Event, Lifecycle, Transition, UnreadableEvent
from erstwhile.infrastructure.codec import defaults
from erstwhile.infrastructure.codec.codec import Codec

NUMBERS = count()
DRAWN = []
CONFIG = SimpleNamespace(today=dt.date(2020, 1, 1))
DICE = random.Random(1)


def next_number():
    DRAWN.append(None)
    return len(DRAWN)


def this_year():
    return dt.date.today().year


class Slot(BaseModel):
    time: dt.time = dt.time(9)
    day: dt.date = Field(default_factory=dt.date.today)


VARYING = {
    "uuid4": (UUID, uuid4),
    "uuid4 as text": (str, lambda: uuid4().hex),
    "now": (dt.datetime, partial(dt.datetime.now, dt.UTC)),
    "today": (dt.date, dt.date.today),
    "year in a helper": (int, lambda: this_year()),
    "whole seconds": (int, lambda: int(time.time())),
    "rare chance": (bool, lambda: random.random() < 1e-9),
    "own dice": (bool, lambda: DICE.random() < 1e-9),
    "counter": (int, lambda: next(NUMBERS)),
    "bound counter": (int, NUMBERS.__next__),
    "counter by hand": (int, next_number),
    "counter that takes the data": (int, lambda data: next(NUMBERS)),
}
FIXED = {
    "empty": (list[int], list),
    "constant": (list[int], lambda: [1]),
    "decimal": (Decimal, lambda: Decimal("1.5")),
    "time of day": (dt.time, lambda: dt.time(9)),
    "model with its clock overridden": (Slot, lambda: Slot(day=dt.date(2020, 1, 1))),
    "from the data": (int, lambda data: len(data)),
    "from the data alone": (int, lambda data: 1 if "a" not in data else data["b"]),
    "uuid": (UUID, lambda: UUID(int=1)),
    "setting that is called today": (dt.date, lambda: CONFIG.today),
}


def as_model(kind, factory):
    return create_model("Part", a=(int, 0), x=(kind, Field(default_factory=factory)))


def as_dataclass(kind, factory):
    @dataclasses.dataclass
    class Part:
        a: int = 0
        x: kind = dataclasses.field(default_factory=factory)

    return Part


def as_typed_dict(kind, factory):
    class Part(TypedDict):
        a: int
        x: NotRequired[Annotated[kind, Field(default_factory=factory)]]

    return Part


def as_named_tuple(kind, factory):
    class Part(NamedTuple):
        a: int
        x: kind = Field(default_factory=factory)

    return Part


def paid_with(**fields):
    return create_model("Paid", __base__=Event, **fields)


def bill_of(event):
    class Bill(Aggregate):
        lifecycle = Lifecycle(Transition(event, to="paid"))

    return Bill


def read(event, text):
    return Codec(bill_of(event)).decode("a", 1, "paid", text)


def each_of(table):
    return pytest.mark.parametrize(("hint", "factory"), table.values(), ids=list(table))


@each_of(VARYING)
def test_an_event_that_lacks_a_varying_default_is_unreadable_and_one_that_has_it_is_not(
    hint, factory
):
    paid = paid_with(x=(hint, Field(default_factory=factory)))
    with pytest.raises(UnreadableEvent, match="lacks x, whose default varies"):
        read(paid, "{}")
    event = paid()
    assert read(paid, event.model_dump_json()) == event


@pytest.mark.parametrize("name", ["today", "year in a helper", "whole seconds", "rare chance"])
def test_a_type_may_not_have_a_default_that_varies_slowly(name):
    hint, factory = VARYING[name]
    with pytest.raises(DefinitionError, match="default that varies"):
        create_model("Bill", __base__=Aggregate, x=(hint, Field(default_factory=factory)))


@each_of(FIXED)
def test_a_fixed_factory_fills_in_an_old_event(hint, factory):
    paid = paid_with(x=(hint, Field(default_factory=factory)))
    assert read(paid, "{}") == paid()


@pytest.mark.parametrize("factory", [list, Decimal, lambda: [1]])
def test_an_event_with_plain_defaults_is_read_with_no_check(factory):
    paid = paid_with(x=(dt.time | object, Field(default_factory=factory)))
    reader = paid.model_validate_json
    assert defaults.guarded(paid, reader, defaults.FieldHistory()) is reader


@pytest.mark.parametrize(
    ("holder", "old", "new"),
    [
        (as_model, '{"a": 1}', '{"a": 1, "x": "2020-01-01"}'),
        (as_dataclass, '{"a": 1}', '{"a": 1, "x": "2020-01-01"}'),
        (as_typed_dict, '{"a": 1}', '{"a": 1, "x": "2020-01-01"}'),
        (as_named_tuple, "[1]", '[1, "2020-01-01"]'),
    ],
    ids=["model", "dataclass", "typed dict", "named tuple"],
)
@pytest.mark.parametrize(
    ("wrap", "layout"),
    [
        (lambda part: part | None, "OLD"),
        (lambda part: list[part], "[NEW, OLD]"),
        (lambda part: dict[int, tuple[str, part]], '{"1": ["a", NEW], "2": ["b", OLD]}'),
        (lambda part: RootModel[list[part]], "[NEW, OLD]"),
        (lambda part: dataclasses.make_dataclass("Outer", [("inner", part)]), '{"inner": OLD}'),
    ],
    ids=["optional", "list", "dict", "root model", "dataclass"],
)
def test_a_varying_default_is_found_at_any_depth(holder, old, new, wrap, layout):
    text = '{"part": ' + layout.replace("NEW", new) + "}"
    paid = paid_with(part=(wrap(holder(dt.date, dt.date.today)), ...))
    with pytest.raises(UnreadableEvent, match=r"lacks part\.(\w+\.)*x, whose default varies"):
        read(paid, text.replace("OLD", old))
    assert "2020, 1, 1" in repr(read(paid, text.replace("OLD", new)))
    fixed = paid_with(part=(wrap(holder(dt.date, lambda: dt.date(1999, 1, 1))), ...))
    assert "1999, 1, 1" in repr(read(fixed, text.replace("OLD", old)))


@pytest.mark.parametrize("holder", [as_model, as_dataclass])
def test_a_default_that_holds_a_varying_default_varies(holder):
    part = holder(dt.date, dt.date.today)
    with pytest.raises(UnreadableEvent, match="lacks part"):
        read(paid_with(part=(part, Field(default_factory=part))), "{}")


def test_a_field_of_the_same_name_in_another_class_is_not_taken_for_it():
    varying, fixed = as_typed_dict(UUID, uuid4), as_typed_dict(int, lambda: 7)
    paid = paid_with(one=(varying | None, None), two=(fixed, ...))
    assert read(paid, '{"two": {"a": 1}}').two == {"a": 1, "x": 7}


def test_a_field_that_is_stored_under_another_name_is_not_lacking():
    @dataclasses.dataclass
    class Part:
        x: UUID = dataclasses.field(default_factory=uuid4)

        @model_serializer
        def write(self):
            return {"id": self.x}

        @model_validator(mode="before")
        @classmethod
        def read(cls, data):
            return {"x": data["id"]}

    paid = paid_with(part=(Part, ...))
    assert read(paid, f'{{"part": {{"id": "{UUID(int=1)}"}}}}').part.x == UUID(int=1)


def test_opening_an_engine_uses_up_no_number():
    numbers = count()
    paid = paid_with(x=(int, Field(default_factory=lambda: next(numbers))))
    assert read(paid, '{"x": 9}').x == 9
    assert paid().x == 0


def test_check_names_the_field_and_an_upcaster_mends_it(open_engine):
    before = paid_with()
    old = bill_of(before)
    open_engine([old]).fire(old, "old", before())

    after = paid_with(receipt=(UUID, Field(default_factory=uuid4)))
    new = bill_of(after)
    engine, event = open_engine([new]), after()
    engine.fire(new, "new", event)
    assert engine.history(new, "new")[0].event == event
    for call in (engine.get, engine.history):
        with pytest.raises(UnreadableEvent, match="'old' has paid at version 1.*lacks receipt"):
            call(new, "old")
    [problem] = engine.check().problems
    assert "'old'" in problem
    assert "lacks receipt" in problem

    class Paid(after, version=2, upcasters={1: lambda data: {"receipt": UUID(int=0)} | data}): ...

    mended = bill_of(Paid)
    engine = open_engine([mended])
    assert engine.check().problems == []
    assert engine.history(mended, "old")[0].event.receipt == UUID(int=0)
