import io
from datetime import timedelta
from decimal import Decimal
from typing import Annotated, Any

import pytest
from pydantic import AliasChoices, BaseModel, Field

from erstwhile import (
    Adopted,
    Aggregate,
    Card,
    ClaimTaken,
    Event,
    F,
    InvalidInput,
    Lifecycle,
    NotFound,
    Personal,
    Refused,
    Transition,
    UnknownEvent,
)
from tests.support.models import TYPES, Invoice, LineAdded, Order, Paid, User, day

effects = []


class Address(BaseModel):
    city: str = ""


class Placed(Event):
    email: Annotated[str, Personal("erased")] = ""


class Lapsed(Event): ...


def note(record, event):
    effects.append(event)


LIFECYCLE = Lifecycle(
    Transition(Placed, to="placed", effects=[note], roles=["clerk"]),
    Transition(Lapsed, source="placed", to="lapsed", after=timedelta(days=1)),
)


class Sale(Aggregate, indexed=["total"]):
    email: str = ""
    phone: Annotated[str, Personal("")] = ""
    total: Decimal = Decimal(0)
    address: Address = Address()
    anything: Any = None
    lifecycle = LIFECYCLE

    def apply(self, event, stamp):
        assert not isinstance(event, Adopted)


SALES = [Sale]


class LaterSale(Aggregate, name="sale"):
    """It has renamed `total` and `email`, removed `address`, and gained `channel`."""

    amount: Decimal = Field(Decimal(0), validation_alias=AliasChoices("amount", "total"))
    contact: str = Field("", validation_alias=AliasChoices("contact", "email"))
    channel: str = "shop"
    lifecycle = LIFECYCLE


@pytest.fixture
def engine(open_engine, clock):
    clock.advance(timedelta(days=30))
    return open_engine([*TYPES, Sale], clock=clock)


def test_an_adopted_record_goes_on_through_its_lifecycle(engine):
    adopted = engine.adopt(
        Invoice, 7, state="sent", fields={"total": "9.50"}, at=day(1), actor="bo"
    )
    assert (adopted.state, adopted.total, adopted.customer) == ("sent", Decimal("9.50"), "")
    assert engine.fire(Invoice, 7, Paid()).total == Decimal("9.50")
    first, _ = engine.history(Invoice, 7)
    assert (first.event, first.at, first.actor) == (
        Adopted(state="sent", fields={"total": "9.50"}),
        day(1),
        "bo",
    )
    assert engine.blame(Invoice, 7)["total"].version == 1
    assert engine.verify() == []


def test_past_versions_become_history(engine):
    versions = [("placed", {"total": 1, "email": "a"}), ("lapsed", {"total": 5}), ("placed", {})]
    rows = [
        {"id": "a", "state": state, "fields": fields, "at": day(n), "key": n}
        for n, (state, fields) in enumerate(versions)
    ]
    assert engine.adopt_many(Sale, rows[:2]) == 2
    assert engine.adopt_many(Sale, rows) == 1
    past = [engine.get(Sale, "a", at=day(n)) for n in range(3)]
    assert [(each.total, each.email) for each in past] == [(1, "a"), (5, ""), (0, "")]
    assert engine.count(Sale, where=F("total") > 2, at=day(1)) == 1
    assert engine.counts(Sale, at=day(1)) == {"lapsed": 1}
    engine.rebuild()
    assert engine.verify() == []


def test_adopting_ends_with_the_first_ordinary_event(engine):
    assert [engine.adopt(Invoice, "a", state="draft").version for _ in range(2)] == [1, 1]
    with engine.transaction():
        engine.fire(Invoice, "a", LineAdded(amount=1))
        with pytest.raises(InvalidInput, match="can no longer be adopted"):
            engine.adopt(Invoice, "a", state="sent")
    with pytest.raises(InvalidInput, match="can no longer be adopted"):
        engine.adopt(Invoice, "a", state="sent")


@pytest.mark.parametrize(
    "cls, row, problem",
    [
        (Sale, {"state": "placd"}, "did you mean 'placed'"),
        (Sale, {"fields": {"totl": 1}}, "did you mean 'total'"),
        (Sale, {"fields": {"version": 9}}, "unknown field"),
        (Sale, {"fields": {"total": "many"}}, "total"),
        (Sale, {"fields": {"anything": Decimal(1)}}, "would read back"),
        (Sale, {"total": 1}, "put its own in 'fields'"),
        (Card, {}, "built in"),
    ],
)
def test_a_bad_row_stores_none(engine, cls, row, problem):
    good = {"id": "a", "state": "placed"}
    with pytest.raises(InvalidInput, match=problem):
        engine.adopt_many(cls, [good, good | {"id": "b"} | row])
    assert engine.position() == 0


def test_fire_does_not_adopt(engine):
    with pytest.raises(UnknownEvent):
        engine.fire(Invoice, "a", Adopted(state="paid", fields={}))


def test_it_has_no_effects_and_starts_timers_only_if_asked(engine):
    engine.adopt(Sale, "a", state="placed", at=day(0))
    engine.adopt(Sale, "b", state="placed", at=day(0), timers=True)
    engine.work()
    assert [each.state for each in engine.find(Sale)] == ["placed", "lapsed"]
    assert effects == []


def test_claims_and_scopes_hold(engine):
    engine.adopt(User, "a", state="active", fields={"email": "x"})
    with pytest.raises(ClaimTaken):
        engine.adopt(User, "b", state="active", fields={"email": "x"})
    with engine.scope("acme", "east"):
        assert engine.adopt(Order, "a", state="sent").workspace == "east"
    with engine.scope("acme", "west"), pytest.raises((NotFound, Refused)):
        engine.adopt(Order, "a", state="paid")


def test_it_survives_changes_to_the_class_and_a_restore(engine, open_engine, new_url):
    engine.adopt(Sale, "a", state="placed", fields={"total": 3, "address": {"city": "Oslo"}})
    engine.export(file := io.BytesIO())
    restored = open_engine([LaterSale], url=new_url())
    restored.restore(io.BytesIO(file.getvalue()))
    for later in (open_engine([LaterSale]), restored):
        [found] = later.find(LaterSale, where=F("amount") == 3)
        assert found.channel == "shop"
    assert engine.get(Sale, "a").address.city == "Oslo"


def test_an_erasure_reaches_adopted_fields(engine, sql):
    fields = {"email": "kim@example.com", "phone": "555-kim", "total": 2}
    engine.adopt(Sale, "a", state="placed", fields=fields)
    engine.erase(Sale, "a", reason="asked")
    found = engine.get(Sale, "a")
    assert (found.email, found.phone, found.total) == ("erased", "", 2)
    assert engine.adopt(Sale, "a", state="placed", fields=fields).version == 1
    assert engine.adopt(Sale, "a", state="lapsed", fields=fields).email == "erased"
    assert sql("SELECT count(*) FROM erstwhile_events WHERE data LIKE '%kim%'") == [(0,)]
    assert engine.verify() == []


def test_an_erasure_reaches_a_field_that_was_renamed(engine, open_engine):
    engine.adopt(Sale, "a", state="placed", fields={"email": "kim@example.com"})
    later = open_engine([LaterSale])
    later.erase(LaterSale, "a", reason="asked")
    assert later.get(LaterSale, "a").contact == "erased"


def test_a_row_that_changes_while_its_time_does_not_is_adopted_again(engine):
    row = {"id": "a", "state": "placed", "at": day(1), "key": "k"}
    added = [engine.adopt_many(Sale, [row | {"fields": {"total": n}}]) for n in (1, 1, 2, 2, 3)]
    assert (added, engine.get(Sale, "a").total) == ([1, 0, 1, 0, 1], 3)


def test_a_wholly_erased_record_is_passed_over(engine):
    engine.adopt(Sale, "a", state="placed")
    engine.erase(Sale, "a", whole=True, reason="asked")
    assert engine.adopt_many(Sale, [{"id": id, "state": "placed"} for id in "ab"]) == 1


def test_the_command_fills_lists_and_nested_fields(cli, engine, tmp_path):
    (file := tmp_path / "t.csv").write_text("id,state,tags,address.city\na,placed,x;y,Oslo\n")
    cli("adopt", "sale", file, "--app", f"{__name__}:SALES")
    file.write_text(file.read_text().replace("placed", "active"))
    cli("adopt", "user", file)
    assert (engine.get(Sale, "a").address.city, engine.get(User, "a").tags) == ("Oslo", ["x", "y"])


TABLE = """No;Status;Total;Changed;Colour
1;Draft;1.234,50;01.02.2023;red
1;Sent;2,5;13.02.2023;red
2;Lost;1;13.02.2023;
"""


def test_the_command_adopts_versions_and_can_be_run_again(cli, engine, tmp_path):
    (file := tmp_path / "t.csv").write_text(TABLE)
    command = ["adopt", "invoice", file, "--id", "No", "--state", "Status", "--time", "Changed"]
    assert "line 4" in cli(*command).error
    assert [cli(*command, "--skip-invalid", "--json").json["added"] for _ in range(2)] == [2, 0]
    assert engine.get(Invoice, 1, version=1).total == Decimal("1234.50")
    assert engine.get(Invoice, 1).state == "sent"


def test_the_command_adopts_what_list_has_written(cli, engine, tmp_path, new_url):
    engine.adopt(User, "a", state="active", fields={"email": "+a", "tags": ["x, y"]})
    (file := tmp_path / "t.csv").write_text(cli("list", "user", "--csv").out)
    other = ["--db", new_url(), "--json"]
    assert [cli("adopt", "user", file, *other).json["added"] for _ in range(2)] == [1, 0]
    assert cli("list", "user", *other).json == cli("list", "user", "--json").json
