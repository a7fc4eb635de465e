"""A projection's row may be any ordinary model, and whatever stops a job shows in `status`."""

import random
from collections import deque
from datetime import datetime
from decimal import Decimal
from enum import Enum
from zoneinfo import ZoneInfo

import pytest
from pydantic import BaseModel, ConfigDict, Field, RootModel, computed_field, create_model

from erstwhile import F, Projection
from tests.support.models import Added, Counter
from tests.support.projections import Trail


def projection_of(fold, row_class, **attributes):
    class Rows(Projection):
        name, row, types = "rows", row_class, [Counter]

        def keys(self, record):
            return ["k"]

        def fold(self, key, row, record):
            return fold(row)

    return type("Rows", (Rows,), attributes)


def folded(open_engine, projection, events=1):
    engine = open_engine([Counter, projection])
    for _ in range(events):
        engine.fire(Counter, "a", Added())
        assert engine.work() == []
    assert engine.verify() == []
    engine.rebuild("rows")
    return engine.projection(projection)


def test_any_name_will_do_for_a_field(open_engine):
    long = "x" * 70
    names = ["xmin", "xmin_", "ctid", "rowid", "order", "a", "A", f"{long}1", f"{long}2"]
    names += ["erstwhile_events", "odd :name'\""]
    row = create_model("Row", **dict.fromkeys(names, int))
    expected = row(**{name: number for number, name in enumerate(names)})
    rows = folded(open_engine, projection_of(lambda _: expected, row, indexes=names))
    assert rows.get("k") == expected
    assert [rows.count(where=F(name) == n) for n, name in enumerate(names)] == [1] * len(names)


def test_an_index_takes_the_longest_values_of_all_its_fields(open_engine):
    class Wide(BaseModel):
        a: str
        b: str
        c: str
        tags: list[str]

    a, b, c, *tags = (random.Random(seed).randbytes(500).hex() for seed in range(9))
    wide = Wide(a=a, b=b, c=c, tags=tags)
    rows = folded(open_engine, projection_of(lambda _: wide, Wide, indexes=[(*"abc",), "tags"]))
    assert rows.count(where=(F("a") == a) & (F("b") == b) & (F("c") == c)) == 1


class Colour(Enum):
    RED = "red"


class Inner(BaseModel):
    model_config = ConfigDict(extra="forbid")
    size: int = Field(0, serialization_alias="Size")

    @computed_field
    def double(self) -> int:
        return 2 * self.size


class Open(BaseModel, extra="allow"):
    size: int = 0


class Unusual(BaseModel):
    model_config = ConfigDict(use_enum_values=True, frozen=True)
    colour: Colour
    inner: Inner
    at: datetime


@pytest.mark.parametrize(
    "row",
    [
        RootModel[list[int]]([1]),
        Open(colour="red"),
        Unusual(colour="red", inner=Inner(size=2), at=datetime(2024, 1, 1, tzinfo=ZoneInfo("UTC"))),
    ],
    ids=["a root model", "extra fields", "aliases and enums"],
)
def test_an_unusual_model_reads_back(open_engine, row):
    assert folded(open_engine, projection_of(lambda _: row, type(row)), 2).get("k") == row


def test_a_row_is_the_same_wherever_a_batch_ends(open_engine):
    class Recent(BaseModel):
        last: deque[int] = Field(default_factory=lambda: deque(maxlen=2))
        _count: int = 0

    def fold(row):
        row = row or Recent()
        row._count += 1
        row.last.append(row._count)
        return row

    assert list(folded(open_engine, projection_of(fold, Recent), 4).get("k").last) == [3, 4]


def test_a_row_that_the_database_refuses_shows_in_another_processs_status(open_engine, sql, cli):
    engine = open_engine([Counter, Trail])
    engine.work()
    sql("CREATE UNIQUE INDEX one_only ON erstwhile_rows_trail (_tenant)")
    for _ in range(2):
        engine.fire(Counter, "a", Added())
    assert len(engine.work()) == 1
    status = open_engine([Counter, Trail]).status()
    assert "unique" in status.projections[0].error.lower()
    assert [(each.job, "unique" in each.error.lower()) for each in status.failing_jobs] == [
        ("projection trail", True)
    ]
    assert "projection trail: " in cli("status").out
    sql("DROP INDEX one_only")
    assert open_engine([Counter, Trail]).work() == []
    status = open_engine([Counter, Trail]).status()
    assert (status.failing_jobs, status.projections[0].error) == ([], None)


def test_a_job_that_exits_shows_in_status_and_stops_no_other(open_engine):
    def leave(row):
        raise SystemExit("enough")

    engine = open_engine([Counter, projection_of(leave, Inner), Trail])
    engine.fire(Counter, "a", Added())
    engine.work()
    assert [(each.lag, each.error) for each in engine.status().projections] == [
        (1, "SystemExit: enough"),
        (0, None),
    ]


@pytest.mark.parametrize(("given", "stored"), [(0, "0"), (Decimal("-0.00"), "0.00")])
def test_a_zero_reads_back_alike_on_both_stores(open_engine, given, stored):
    row = create_model("Row", amount=(Decimal, given))
    assert str(folded(open_engine, projection_of(lambda _: row(), row)).get("k").amount) == stored
