"""A field whose type only newer code has affects no other field."""

import pytest

from erstwhile import Card, F, FieldType, InvalidInput, InvalidValue
from tests.support.models import Invoice


class Zip(FieldType):
    name = "zip"

    def cast(self, raw):
        return str(raw)


@pytest.fixture
def newer(engine, open_engine):
    return open_engine([Invoice, Zip])


def test_older_code_uses_every_field_but_that_one(engine, newer):
    newer.fields.define(Invoice, "z", "zip", required=True, default="0")
    newer.fields.define(Invoice, "t", "text")
    written = newer.values.set(Invoice, "a", {"z": "1", "t": "x"})
    values = engine.values
    values.initialize(Invoice, "b", {"t": "y"})
    assert (values.get(Invoice, "a"), values.validate(Invoice, "b")) == ({"t": "x"}, {})
    assert [field.name for field in engine.fields.by_section(Invoice, "a")[None]] == ["t"]
    assert engine.count(Invoice, where=F("t") == "y") == 1
    for use in (
        lambda: values.set(Invoice, "a", {"z": None}),
        lambda: values.history(Invoice, "a", "z"),
        lambda: values.revert_transaction(written.transaction),
        lambda: engine.fields.get(Invoice, "z"),
    ):
        with pytest.raises(InvalidInput, match="unknown field type 'zip'"):
            use()
    engine.fields.change_type(Invoice, "t", "long_text")
    assert newer.values.get(Invoice, "a") == {"z": "1", "t": "x"}
    assert "unknown field type 'zip'" in str(engine.check())
    newer.fields.delete(Invoice, "z")
    assert [change.field for change in values.history(Invoice, "a")] == ["t"]


def test_it_still_hides_a_wider_field_and_goes_with_a_cards_life(engine, newer):
    engine.fields.define(Card, "z", "text")
    with newer.scope("acme"), engine.scope("acme"):
        newer.fields.define(Card, "z", "zip")
        id = newer.cards.create("A").id
        newer.values.set(Card, id, {"z": "1"})
        assert engine.fields.list(Card) == []
        with pytest.raises(InvalidValue):
            engine.values.set(Card, id, {"z": "2"})
        deleted = engine.cards.delete("A")
        revived = engine.cards.create("A")
        assert newer.values.get(Card, id) == {}
        engine.cards.undo(revived.act)
        engine.cards.undo(deleted.act)
        assert newer.values.get(Card, id) == {"z": "1"}
