"""No change of code alters or hides stored data silently."""

import dataclasses
import io
from datetime import date
from decimal import Decimal
from uuid import UUID, uuid4

import pydantic
import pytest
from pydantic import AliasChoices, Field, create_model

from erstwhile import (
    Aggregate,
    DefinitionError,
    Engine,
    Event,
    F,
    InvalidInput,
    Lifecycle,
    Projection,
    Transition,
    UnreadableEvent,
)
from tests.deploys.steps import ids
from tests.deploys.versions import Count


def placed(options=None, **fields):
    return create_model("Placed", __base__=Event, __cls_kwargs__=options, **fields)


def order(event, options=None, called="Order", **fields):
    class Base(Aggregate):
        lifecycle = Lifecycle(Transition(event, to="placed"), Transition(event, source="placed"))

    return create_model(called, __base__=Base, __cls_kwargs__=options, **fields)


def first_event(engine, cls, id="old"):
    return engine.history(cls, id)[0].event


@pytest.fixture
def ran(deploy):
    """Runs one version of an event, which stores an order, and returns its engine and type."""

    def run(event, id, **values):
        cls = order(event)
        engine = deploy(cls)
        engine.fire(cls, id, event(**values))
        return engine, cls

    return run


def assert_refused(engine, cls, problem, id="old"):
    for call in (engine.get, engine.history):
        with pytest.raises(UnreadableEvent, match=problem):
            call(cls, id)
    assert problem in engine.check().problems[0]


# Defaults of events


@pytest.mark.parametrize("default", [10, Field(default_factory=lambda: int("10"))])
def test_an_event_that_left_a_field_at_none_does_not_take_a_later_default(ran, default):
    before, Before = ran(placed(discount=(int | None, None)), "old")
    engine, cls = ran(placed(discount=(int | None, default)), "new")
    old = first_event(engine, cls)
    assert (old.discount, old.model_fields_set) == (None, set())
    assert engine.check().problems == []
    assert first_event(engine, cls, "new").discount == 10
    assert first_event(before, Before).discount is None


def test_such_an_event_is_refused_if_the_field_no_longer_takes_none(ran):
    ran(placed(discount=(int | None, None)), "old")
    assert_refused(
        *ran(placed(discount=(int, 0)), "new"), "lacks discount, whose default has changed"
    )


def test_a_default_that_old_events_were_given_may_not_change_either(ran):
    ran(placed(), "old")
    engine, cls = ran(placed(currency=(str, "EUR")), "middle")
    assert first_event(engine, cls).currency == "EUR"
    engine, cls = ran(placed(currency=(str, "USD")), "new")
    assert_refused(engine, cls, "lacks currency, whose default has changed")
    assert first_event(engine, cls, "middle").currency == "EUR"


def test_the_same_holds_for_a_nested_field(ran):
    def version(**fields):
        return placed(line=(create_model("Line", sku=(str, ...), **fields), ...))

    ran(version(), "old", line={"sku": "a"})
    ran(version(count=(int, 1)), "middle", line={"sku": "a"})
    engine, cls = ran(version(count=(int, 2)), "new", line={"sku": "a"})
    assert_refused(engine, cls, "lacks line.count, whose default has changed")


@pytest.mark.parametrize(
    "options", [{"version": 2, "upcasters": {1: dict}}, {"name": "made", "aliases": ["placed"]}]
)
def test_a_new_version_or_name_leaves_such_a_field_at_none(ran, options):
    ran(placed(discount=(int | None, None)), "old")
    assert first_event(*ran(placed(options, discount=(int | None, 10)), "new")).discount is None


def test_an_upcaster_that_supplies_the_field_mends_it(ran):
    ran(placed(discount=(int | None, None)), "old")
    options = {"version": 2, "upcasters": {1: lambda data: {"discount": 0} | data}}
    engine, cls = ran(placed(options, discount=(int, 10)), "new")
    assert first_event(engine, cls).discount == 0
    assert engine.check().problems == []


def test_a_default_that_every_event_has_stored_is_free_to_change_even_to_none(ran):
    ran(placed(discount=(int | None, 10)), "old")
    engine, cls = ran(placed(discount=(int | None, None)), "new")
    assert first_event(engine, cls).discount == 10
    new = first_event(engine, cls, "new")
    assert (new.discount, new.model_fields_set) == (None, set())
    assert engine.check().problems == []


def test_code_that_was_only_checked_leaves_no_default_behind(ran, deploy):
    ran(placed(), "old")
    assert deploy(order(placed(currency=(str, "EUR")))).check().problems == []
    assert first_event(*ran(placed(currency=(str, "USD")), "new")).currency == "USD"


def test_an_export_carries_the_earlier_defaults(ran, tmp_path):
    engine, _ = ran(placed(discount=(int | None, None)), "old")
    engine.export(file := io.BytesIO())
    cls = order(placed(discount=(int | None, 10)))
    with Engine(str(tmp_path / "restored.db"), [cls]) as restored:
        restored.restore(io.BytesIO(file.getvalue()))
        assert first_event(restored, cls).discount is None


# Renamed fields


def test_a_nested_field_of_an_event_that_is_renamed_does_not_read_as_its_default(ran):
    def version(*names):
        return placed(to=(create_model("Address", **dict.fromkeys(names, (str, ""))), ...))

    ran(version("zip", "city"), "old", to={"zip": "75001"})
    engine, cls = ran(version("zip"), "without", to={"zip": "75001"})
    assert first_event(engine, cls).to.zip == "75001"
    engine, cls = ran(version("postcode"), "new", to={})
    assert_refused(engine, cls, "lacks to.postcode, and has zip")


def test_a_renamed_field_of_an_event_needs_an_upcaster_and_not_an_alias(ran):
    ran(placed(total=(int, 0)), "old", total=9)
    amount = (int, Field(0, validation_alias=AliasChoices("amount", "total")))
    assert_refused(*ran(placed(amount=amount), "new"), "a new version, with an upcaster")
    options = {"version": 2, "upcasters": {1: lambda data: {"amount": data.get("total", 0)}}}
    assert first_event(*ran(placed(options, amount=amount), "newer")).amount == 9


@pytest.fixture
def adopted(deploy):
    """Deploys each set of fields in turn. The first adopts an order that has a total."""

    def run(*versions):
        event = placed()
        for number, fields in enumerate([{"total": (Decimal, 0), "note": (str, "")}, *versions]):
            engine = deploy(cls := order(event, **fields))
            if number:
                engine.fire(cls, str(number), event())
            else:
                engine.adopt(cls, "old", state="placed", fields={"total": "900"})
        return engine, cls

    return run


@pytest.mark.parametrize("names", [["amount"], ["amount", "sum"]])
def test_an_adopted_field_that_is_renamed_does_not_read_as_its_default(adopted, names):
    engine, cls = adopted(*({name: (Decimal, 0), "note": (str, "")} for name in names))
    assert_refused(engine, cls, f"lacks {names[-1]}, and has total")
    with pytest.raises(UnreadableEvent):
        engine.summarize(cls, {"all": F(names[-1]).sum()})


def test_an_alias_keeps_the_value_of_an_adopted_field(adopted):
    aliased = Field(0, validation_alias=AliasChoices("amount", "total"))
    engine, cls = adopted({"amount": (Decimal, 0)}, {"amount": (Decimal, aliased)})
    assert engine.get(cls, "old").amount == 900
    assert engine.check().problems == []


def test_a_validator_may_convert_an_adopted_field_while_another_is_added(adopted, deploy):
    adopted()

    class Order(order(placed())):
        cents: int = 0
        channel: str = "shop"

        @pydantic.model_validator(mode="before")
        @classmethod
        def convert(cls, data):
            return data | {"cents": int(data["total"]) * 100} if "total" in data else data

    assert deploy(Order).get(Order, "old").cents == 90_000


def test_an_adopted_field_may_be_removed_and_another_added_later(adopted):
    engine, cls = adopted({"note": (str, "")}, {"note": (str, ""), "channel": (str, "shop")})
    assert engine.get(cls, "old").channel == "shop"
    assert engine.check().problems == []


def test_a_nested_field_of_an_adopted_record_that_is_renamed_is_refused(deploy):
    event = placed()
    old, new = (
        order(event, to=(create_model("Address", **{name: (str, "")}) | None, None))
        for name in ("zip", "postcode")
    )
    deploy(old).adopt(old, "old", state="placed", fields={"to": {"zip": "75001"}})
    assert_refused(deploy(new), new, "lacks to.postcode, and has zip")


def address(called, **defaults):
    return create_model(called, **{name: (str, value) for name, value in defaults.items()})


OLD, NEW = address("Address", city=""), address("PostalAddress", town="")


@pytest.fixture(params=["fired", "adopted"])
def moved(request, deploy):
    """Deploys each set of nested models in turn. The first stores an order that goes to Oslo."""

    def run(*versions):
        for number, models in enumerate(versions):
            fields = {name: (model | None, None) for name, model in models.items()}
            event = placed(**fields) if request.param == "fired" else placed()

            class Order(order(event, **fields)):
                def apply(self, event):
                    vars(self).update(event)

            engine, values = deploy(Order), {"to": {"city": "Oslo"}}
            if number:
                engine.fire(Order, str(number), event())
            elif request.param == "fired":
                engine.fire(Order, "old", event(**values))
            else:
                engine.adopt(Order, "old", state="placed", fields=values)
        return engine, Order

    return run


@pytest.mark.parametrize(
    "versions",
    [
        [{"to": OLD}, {"to": NEW}],
        [{"to": OLD}, {"to": address("Address", town="")}, {"to": NEW}],
        [{"to": OLD}, {"to": address("PostalAddress", city="")}, {"to": NEW}],
        [{"to": OLD, "payer": OLD}, {"to": NEW, "payer": OLD}],
        [{"to": OLD, "payer": NEW}, {"to": NEW, "payer": NEW}],
    ],
    ids=["at once", "field first", "class first", "old class stays", "new class was there"],
)
def test_a_nested_field_that_is_renamed_with_its_class_is_refused(moved, versions):
    assert_refused(*moved(*versions), "lacks to.town, and has city")


def test_a_nested_class_may_be_renamed_and_gain_a_field(moved):
    engine, cls = moved({"to": OLD}, {"to": address("PostalAddress", city="", country="NO")})
    assert dict(engine.get(cls, "old").to) == {"city": "Oslo", "country": "NO"}
    assert engine.check().problems == []


def test_such_a_rename_may_be_taken_back(moved):
    engine, cls = moved({"to": OLD}, {"to": NEW}, {"to": address("Address", city="", country="NO")})
    assert dict(engine.get(cls, "old").to) == {"city": "Oslo", "country": "NO"}


def test_a_nested_class_that_is_renamed_keeps_its_earlier_defaults(ran):
    ran(placed(to=(OLD, ...)), "old", to={})
    ran(placed(to=(address("Address", city="", country="NO"), ...)), "middle", to={})
    engine, cls = ran(placed(to=(address("Place", city="", country="SE"), ...)), "new", to={})
    assert_refused(engine, cls, "lacks to.country, whose default has changed")


# Scoping


@pytest.mark.parametrize(("before", "after"), [(False, True), (True, False), ("optional", False)])
@pytest.mark.parametrize("is_running", [False, True], ids=["restarted", "running"])
def test_a_type_whose_scoping_would_hide_records_is_refused(deploy, before, after, is_running):
    event = placed()
    old, new = (order(event, {"scoped": scoped}) for scoped in (before, after))
    other = order(event, called="Other")
    running = deploy(new, other)
    with (writer := deploy(old, other)).scope("acme"):
        writer.fire(old, "a", event())
        writer.fire(other, "a", event())
    engine = running if is_running else deploy(new, other)
    assert engine.work() == []
    with engine.scope("acme"):
        for call in (
            lambda: engine.get(new, "a"),
            lambda: engine.get(new, "a", version=1),
            lambda: engine.history(new, "a"),
            lambda: engine.erase(new, "a", reason="asked", whole=True),
            lambda: engine.count(new),
            lambda: engine.fire(new, "a", event()),
        ):
            with pytest.raises(DefinitionError, match="put `scoped` back"):
                call()
        assert engine.count(other) == 1
    [problem] = engine.check().problems
    assert "put `scoped` back" in problem
    assert engine.position() == 2


@pytest.mark.parametrize(
    ("before", "advice", "inside", "outside"),
    [(False, "only outside any scope", [], ["a"]), (True, "each in its own tenant", ["a"], [])],
)
def test_the_refusal_says_where_optional_scoping_reaches_the_records(
    deploy, before, advice, inside, outside
):
    event = placed()
    old, refused, new = (order(event, {"scoped": s}) for s in (before, not before, "optional"))
    with (engine := deploy(old)).scope("acme"):
        engine.fire(old, "a", event())
    assert deploy(refused).check().problems[0].endswith(f"'optional' would reach them {advice}")
    with (engine := deploy(new)).scope("acme"):
        assert ids(engine.find(new)) == inside
    assert ids(engine.find(new)) == outside


def test_a_projection_of_such_a_type_is_refused(deploy):
    event = placed()
    old, new = order(event), order(event, {"scoped": True})

    class Orders(Projection[Count]):
        name, row, types = "orders", Count, [new]

        def keys(self, record):
            return ["all"]

        def fold(self, key, row, record):
            return Count(events=1)

    deploy(old).fire(old, "a", event())
    engine = deploy(new, Orders)
    with engine.scope("acme"), pytest.raises(DefinitionError, match="put `scoped` back"):
        engine.projection(Orders).get("all")


def test_scoping_may_change_once_the_records_are_erased_whole(deploy):
    event = placed()
    old, new = order(event), order(event, {"scoped": True})
    (engine := deploy(old)).fire(old, "a", event())
    engine.erase(old, "a", reason="a trial", whole=True)
    with (engine := deploy(new)).scope("acme"):
        engine.fire(new, "a", event())
        assert ids(engine.find(new)) == ["a"]


# Renamed types


@pytest.mark.parametrize("starts", [1, -1], ids=["old starts first", "new starts first"])
@pytest.mark.parametrize("writes", [1, -1], ids=["old writes first", "new writes first"])
def test_a_type_that_is_renamed_before_its_first_event_has_one_set_of_records(
    deploy, starts, writes
):
    event = placed()
    types = [order(event, called="Bill"), order(event, {"aliases": ["bill"]}, "Charge")]
    engines = {cls: deploy(cls) for cls in types[::starts]}
    for cls in types[::writes]:
        engines[cls].fire(cls, cls.__name__, event())
    for cls, engine in [*engines.items(), *((cls, deploy(cls)) for cls in types)]:
        assert ids(engine.find(cls)) == ["Bill", "Charge"]
        assert engine.check().problems == []


def test_a_former_name_is_free_for_a_new_type_once_its_alias_is_gone(deploy):
    event = placed()
    renamed = order(event, {"aliases": ["bill"]}, "Charge")
    deploy(renamed).fire(renamed, "a", event())
    bill, charge = order(event, called="Bill"), order(event, called="Charge")
    deploy(bill, charge).fire(bill, "b", event())
    assert ids(deploy(bill).find(bill)) == ["b"]
    assert ids(deploy(charge).find(charge)) == ["a"]


# Custom fields


def test_a_custom_field_keeps_its_name_in_its_tenant_when_the_type_gains_such_a_field(deploy):
    event, is_high = placed(), F("priority") == "high"
    old = order(event, {"scoped": True})
    new = order(event, {"scoped": True}, priority=(str, "normal"), size=(int, 0))
    with (engine := deploy(old)).scope("acme"):
        engine.fire(old, "a", event())
        engine.fields.define(old, "priority", "text")
        engine.values.set(old, "a", {"priority": "high"})

    engine = deploy(new)
    [problem] = engine.check().problems
    assert "'priority' is both" in problem
    assert "'acme'" in problem
    with engine.scope("other"):
        assert engine.count(new, where=is_high) == 0
    with engine.unscoped(), pytest.raises(DefinitionError, match="custom field for some"):
        engine.find(new, order_by="priority")
    with engine.scope("acme"):
        assert engine.count(new, where=F("size") == 0) == 1
        assert engine.count(new, where=is_high) == 1
        [found] = engine.find(new, where=is_high, order_by="priority", position=engine.position())
        assert engine.find(new, order_by="priority", after=found) == []
        engine.fields.update(new, "priority", name="urgency")
        assert engine.count(new, where=F("urgency") == "high") == 1
        assert engine.count(new, where=is_high) == 0
    assert engine.check().problems == []


# Dataclasses whose defaults vary


def cart(make):
    event = placed(id=(UUID, UUID(int=1)))
    line = type(make(event()))

    class Cart(order(event)):
        lines: list[line] = []

        def apply(self, event):
            self.lines.append(make(event))

    return Cart, event


@pytest.mark.parametrize("decorator", [dataclasses.dataclass, pydantic.dataclasses.dataclass])
@pytest.mark.parametrize(("hint", "factory"), [(UUID, uuid4), (date, date.today)])
def test_apply_may_not_leave_a_dataclass_its_varying_default(deploy, decorator, hint, factory):
    @decorator
    class Line:
        x: hint = dataclasses.field(default_factory=factory)

    cls, event = cart(lambda event: Line())
    engine = deploy(cls)
    with pytest.raises(InvalidInput, match="Line.x has a default that varies"):
        engine.fire(cls, "a", event())
    with pytest.raises(InvalidInput, match="Line.x has a default that varies"):
        engine.fire_many(cls, [(str(n), event()) for n in range(20)])
    assert engine.position() == 0


@dataclasses.dataclass
class Line:
    id: UUID = dataclasses.field(default_factory=uuid4)
    price: Decimal = dataclasses.field(default_factory=lambda: Decimal(1))


def overwritten(event):
    line = Line()
    line.id = event.id
    return line


@pytest.mark.parametrize("make", [lambda e: Line(e.id), lambda e: Line(id=e.id), overwritten])
def test_apply_may_give_such_a_field_a_value(deploy, make):
    cls, event = cart(make)
    assert deploy(cls).fire(cls, "a", event()).lines == [Line(UUID(int=1))]


def test_check_names_new_code_whose_replays_differ(deploy):
    old, event = cart(lambda event: Line(event.id))
    deploy(old).fire(old, "a", event())
    new, _ = cart(lambda event: Line())
    [problem] = deploy(new).check().problems
    assert "'a' replays differently each time" in problem
