"""Models of any shape, with values that JSON alone would alter."""

from collections import Counter, OrderedDict, defaultdict, deque
from dataclasses import is_dataclass, make_dataclass
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from functools import partial
from itertools import count
from typing import NamedTuple
from uuid import UUID
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import BaseModel, create_model

from erstwhile import Aggregate, Engine, Event, Lifecycle, Transition
from erstwhile.testing import assert_replays

ZONES = [UTC, ZoneInfo("America/New_York"), ZoneInfo("Asia/Kolkata")]
TIMES = st.builds(
    datetime.astimezone,
    st.datetimes(datetime(2026, 11, 1), datetime(2026, 11, 2), timezones=st.just(UTC)),
    st.sampled_from(ZONES),
)
_names = count()


class Kind(NamedTuple):
    annotation: object
    values: st.SearchStrategy


KEYS = [Kind(str, st.text("ab~,\n", max_size=2)), Kind(int, st.integers(-3, 3))]
LEAVES = [
    *KEYS,
    Kind(bool, st.booleans()),
    Kind(float, st.floats(allow_nan=False, allow_infinity=False)),
    Kind(Decimal, st.decimals(-100, 100, places=2)),
    Kind(datetime, TIMES),
    Kind(date, st.dates()),
    Kind(timedelta, st.timedeltas(timedelta(days=-9), timedelta(days=9))),
    Kind(UUID, st.uuids()),
]


def containers(inner, key):
    items = st.lists(inner.values, max_size=3)
    by_key = st.dictionaries(key.values, inner.values, max_size=3)
    return st.sampled_from(
        [
            Kind(list[inner.annotation], items),
            Kind(tuple[inner.annotation, ...], items.map(tuple)),
            Kind(deque[inner.annotation], st.builds(deque, items, st.sampled_from([None, 3, 9]))),
            Kind(inner.annotation | None, st.none() | inner.values),
            Kind(dict[key.annotation, inner.annotation], by_key),
            Kind(OrderedDict[key.annotation, inner.annotation], by_key.map(OrderedDict)),
            Kind(Counter[key.annotation], st.lists(key.values).map(Counter)),
            Kind(frozenset[key.annotation], st.frozensets(key.values)),
            Kind(
                defaultdict[key.annotation, int],
                st.integers(0, 2).map(lambda start: defaultdict(partial(int, start))),
            ),
        ]
    )


def model(fields):
    defaults = {"optional": (str | None, None), "counted": (int, 0)}
    required = {f"f{number}": kind for number, kind in enumerate(fields)}
    cls = create_model(
        f"Model{next(_names)}",
        **{name: (kind.annotation, ...) for name, kind in required.items()},
        **defaults,
    )
    values = st.fixed_dictionaries(
        {name: kind.values for name, kind in required.items()},
        optional={"optional": st.none() | st.just("x"), "counted": st.integers(0, 1)},
    )
    return Kind(cls, values.map(lambda given: cls(**given)))


def dataclass(inner):
    cls = make_dataclass(f"Data{next(_names)}", [("inner", inner.annotation)])
    return Kind(cls, inner.values.map(cls))


KINDS = st.recursive(
    st.sampled_from(LEAVES),
    lambda inner: (
        st.tuples(inner, st.sampled_from(KEYS)).flatmap(lambda pair: containers(*pair))
        | st.lists(inner, max_size=2).map(model)
        | inner.map(dataclass)
    ),
    max_leaves=5,
)


def observed(value):
    """All that a program could find out about a value."""
    if isinstance(value, BaseModel):
        return type(value), sorted(value.model_fields_set), observed(vars(value))
    if is_dataclass(value):
        return type(value), observed(vars(value))
    if isinstance(value, dict):
        factory = getattr(value, "default_factory", None)
        return type(value), factory and factory(), observed(list(value.items()))
    if isinstance(value, list | tuple | deque):
        return type(value), getattr(value, "maxlen", None), list(map(observed, value))
    if isinstance(value, datetime):
        return value.isoformat(), getattr(value.tzinfo, "key", None), value.fold
    return value if isinstance(value, frozenset) else repr(value)


@pytest.mark.filterwarnings("error")
@settings(max_examples=150)
@given(st.data())
def test_any_model_reads_back_as_it_was_given_from_events_and_from_state(data):
    kind = data.draw(KINDS)
    put = create_model("Put", __base__=Event, value=(kind.annotation, ...))

    class Base(Aggregate):
        lifecycle = Lifecycle(Transition(put, to="on"), Transition(put, source="on"))

        def apply(self, event):
            self.kept.append(event.value)

    cls = create_model("Keeper", __base__=Base, kept=(list[kind.annotation], []))
    events = [
        put(value=value) for value in data.draw(st.lists(kind.values, min_size=1, max_size=3))
    ]
    expected = observed([event.value for event in events])
    with Engine(":memory:", [cls]) as engine:
        for event in events:
            engine.fire(cls, "x", event)
        assert observed([record.event.value for record in engine.history(cls, "x")]) == expected
        assert observed(engine.get(cls, "x").kept) == expected
        assert observed(engine.get(cls, "x", version=len(events)).kept) == expected
        assert_replays(engine)
