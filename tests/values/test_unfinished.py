"""Work on a changed field ends one way or the other, and holds up nobody else's."""

import pytest

from erstwhile import FieldType, InvalidValue
from erstwhile.infrastructure.store import budget
from erstwhile.runtime import unit_of_work
from erstwhile.values.stored_values import StoredValues
from tests.support.models import Drafted, Order


class Brittle(FieldType):
    name = "brittle"

    def cast(self, raw):
        return {"fine": "fine"}[raw]


@pytest.fixture
def engine(open_engine):
    return open_engine([Order, Brittle])


def fill(engine, tenant, values, type="long_text"):
    with engine.scope(tenant), engine.transaction():
        engine.fields.define(Order, "f", type)
        for id, value in enumerate(values):
            engine.fire(Order, str(id), Drafted())
            engine.values.set(Order, str(id), {"f": value})


@pytest.mark.parametrize(("value", "type"), [('"\\ud83d"', "json"), ("other", "brittle")])
def test_a_value_that_cannot_be_converted_is_named_and_leaves_the_field_free(engine, value, type):
    fill(engine, "acme", [value])
    with engine.scope("acme"):
        assert [misfit.id for misfit in engine.fields.preview_type(Order, "f", type)] == ["0"]
        with pytest.raises(InvalidValue, match="'0'"):
            engine.fields.change_type(Order, "f", type)
        assert engine.fields.update(Order, "f", label="Free").type == "long_text"


def test_a_record_with_no_room_for_both_types_ends_the_change(engine, monkeypatch):
    fill(engine, "acme", ["x" * 1500])
    monkeypatch.setattr("erstwhile.infrastructure.codec.encoders.MAX_STATE", 2500)
    with engine.scope("acme"):
        with pytest.raises(InvalidValue, match=r"'0'.*over the limit"):
            engine.fields.change_type(Order, "f", "text")
        engine.fields.define(Order, "g", "text")
        assert list(
            engine.values.set_many(Order, ["0"], {"g": "y" * 1500}, skip_invalid=True).invalid
        ) == ["0"]
        engine.fields.delete(Order, "f")


def test_large_values_are_converted_backfilled_and_destroyed_in_batches_that_fit(
    engine, monkeypatch
):
    fill(engine, "acme", ["x" * 1000] * 30)
    monkeypatch.setattr(budget, "BYTES", 4000)
    monkeypatch.setattr(unit_of_work, "MAX_TRANSACTION", 15_000)
    with engine.scope("acme"):
        assert engine.fields.change_type(Order, "f", "text").type == "text"
        engine.fields.define(Order, "g", "text", default="y" * 1000)
        assert engine.values.backfill(Order, "g") == 30
        engine.fields.delete(Order, "f")
        assert engine.values.history(Order, "29", "f")[-1].change == "destroy"


def test_one_tenants_failing_work_shows_in_status_and_holds_up_no_other(engine, monkeypatch):
    write = StoredValues.write_slots

    def failing(writer, key, *rest, **options):
        if key.tenant == "acme":
            raise RuntimeError("broken")
        write(writer, key, *rest, **options)

    for tenant in ("acme", "globex"):
        fill(engine, tenant, ["x"])
        with engine.scope(tenant), engine.transaction():
            engine.fields.delete(Order, "f")
    monkeypatch.setattr(StoredValues, "write_slots", failing)
    assert len(engine.work()) == 1
    assert "tenant 'acme'" in engine.status().failing_jobs[0].error
    with engine.scope("globex"):
        assert engine.values.history(Order, "0")[-1].change == "destroy"


def test_a_global_field_is_backfilled_in_every_tenant(engine):
    for tenant in ("acme", "globex"):
        fill(engine, tenant, ["x", "y"])
    engine.fields.define(Order, "size", "integer", default=3)
    with engine.unscoped():
        assert engine.values.backfill(Order, "size") == 4
        assert engine.values.sum(Order, "size") == 12
