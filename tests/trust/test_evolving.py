from decimal import Decimal

import pytest

from erstwhile import ANY, Aggregate, DefinitionError, Event, Lifecycle, Transition, UnreadableEvent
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


def to_cents(data):
    return {"cents": int(Decimal(data["amount"]) * 100)}


class Charged(
    Event, aliases=["line_added"], version=3, upcasters={1: to_cents, 2: lambda d: d | {"tax": 0}}
):
    cents: int
    tax: int


class Posted(Event, aliases="sent"): ...


def bill(*events, **options):
    class Bill(Aggregate, aliases=["invoice"]):
        cents: int = 0
        lifecycle = Lifecycle(
            Transition(Drafted, to="draft"),
            *(Transition(event, source=ANY) for event in events),
            Transition(Posted, source="draft", to="posted"),
            **options,
        )

        def apply(self, event):
            self.cents += getattr(event, "cents", 0)

    return Bill


Bill = bill(Charged, aliases={"sent": "posted"})
NEW, LACKING = [Bill], [bill()]


def test_old_data_loads_through_aliases_and_chained_upcasters(engine, open_engine):
    sent_invoice(engine, amount="1.50", snapshot=True)
    engine.fields.define(Invoice, "note", "text")
    engine.values.set(Invoice, "a", {"note": "kept"})
    engine.memberships.of(Invoice, "a").add("ada", role="owner")
    newer = open_engine(NEW)
    assert (newer.check().problems, newer.check().due) == ([], ["state"])
    for step in (
        lambda: None,
        lambda: newer.fire(Bill, "a", Charged(cents=0, tax=1)),
        newer.rebuild,
    ):
        step()
        assert [(b.state, b.cents) for b in newer.find(Bill, state="posted")] == [("posted", 150)]
        assert newer.counts(Bill) == newer.counts(Bill, at=day(0)) == {"posted": 1}
        assert newer.history(Bill, "a")[1].event == Charged(cents=150, tax=0)
    assert (newer.values.get(Bill, "a"), len(newer.memberships.of(Bill, "a").members())) == (
        {"note": "kept"},
        1,
    )
    assert (newer.check().due, newer.verify()) == ([], [])


def test_without_an_alias_the_error_names_what_is_missing(engine, open_engine, cli):
    sent_invoice(engine)
    for cls, missing in [(bill(Charged), "state 'sent'"), (LACKING[0], "line_added at version 2")]:
        with pytest.raises(UnreadableEvent, match=missing):
            open_engine([cls]).get(cls, "a")
    engine.fire(Counter, "c", Added())
    outcome = cli("check", "--app", f"{__name__}:LACKING")
    assert outcome.status == 1
    assert all(
        word in outcome.out for word in ("line_added", "'sent'", "type 'counter'", "rebuild: state")
    )
    assert cli("check", "--json").json == {"ok": True, "problems": [], "due": []}


class AddedTwo(Event, name="added", version=2, upcasters={1: dict}):
    n: int = 1


@pytest.mark.parametrize("event", [Paid, AddedTwo])
def test_old_code_fails_on_a_newer_event_for_that_record_only(engine, open_engine, event):
    class Newer(Counter, name="counter"):
        lifecycle = Lifecycle(Transition(event, to="open"))

        def apply(self, event): ...

    open_engine([Newer]).fire(Newer, "new", event(), snapshot=True)
    engine.fire(Counter, "old", Added())
    for call in (lambda: engine.get(Counter, "new"), lambda: engine.fire(Counter, "new", Added())):
        with pytest.raises(UnreadableEvent, match="counter 'new' has (paid|added@2)"):
            call()
    assert (engine.get(Counter, "old").total, engine.counts(Counter)) == (1, {"open": 2})


def test_check_finds_a_waiting_effect_that_the_code_has_lost(engine, open_engine):
    class Noisy(Counter, name="counter"):
        lifecycle = Lifecycle(Transition(Added, to="open", deferred={"mail": print}))

    open_engine([Noisy]).fire(Noisy, "a", Added())
    assert ["effect mail" in problem for problem in engine.check().problems] == [True]


def test_a_gap_in_the_upcasters_fails_where_the_event_is_defined():
    with pytest.raises(DefinitionError, match="each earlier"):

        class Gappy(LineAdded, version=3, upcasters={1: to_cents}): ...
