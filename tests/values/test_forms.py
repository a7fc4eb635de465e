"""What a form needs: its fields, its blanks, and sending back what it was given."""

import json
from datetime import date

import pytest

from erstwhile import F, InvalidInput, Upload
from tests.support.models import Drafted, Order


@pytest.fixture
def engine(open_engine):
    engine = open_engine([Order], scope_resolver=lambda: "acme")
    for id in "ab":
        engine.fire(Order, id, Drafted())
    return engine


def written(engine, type, value, **options):
    engine.fields.define(Order, "f", type, **options)
    engine.values.set(Order, "a", {"f": value})
    return engine.values.get(Order, "a")


@pytest.mark.parametrize("text", ['"123"', '"hello"', '""', '[{"b": 1, "a": "2"}]'])
def test_json_that_was_read_is_written_back_and_copied_as_it_is(engine, text):
    read = written(engine, "json", json.loads(text))
    assert read == {"f": json.loads(text)}
    for again in (read, json.loads(json.dumps(read, sort_keys=True))):
        assert engine.values.validate(Order, "a", again) == {}
        assert engine.values.set(Order, "a", again).changed == []
    engine.values.set(Order, "b", read)
    assert engine.values.get(Order, "b") == read


@pytest.mark.parametrize(
    ("type", "value", "options", "stricter"),
    [
        ("decimal", "1.234", {}, {"scale": 2}),
        ("integer", "9", {}, {"max": 1}),
        ("select", "1", {"choices": ["1"]}, {"choices": ["y"]}),
        ("decimal_array", ["1.25"], {}, {"scale": 1}),
        ("multi_select", "x", {"choices": ["x"]}, {"choices": ["y"]}),
    ],
)
def test_writing_back_changes_nothing_though_the_rules_have(engine, type, value, options, stricter):
    read = written(engine, type, value, **options)
    engine.fields.update(Order, "f", **stricter)
    for again in (read, {"f": value}):
        assert engine.values.validate(Order, "a", again) == {}
        assert engine.values.set(Order, "a", again).changed == []


@pytest.mark.parametrize(
    ("type", "options", "blank", "stored"),
    [
        ("multi_select", {"choices": ["x", "y"], "min_size": 2}, [""], None),
        ("integer_array", {"min_size": 2}, [], []),
        ("text", {"min_length": 3, "pattern": "a"}, "", ""),
        ("currency", {}, {"amount": " ", "currency": "EUR"}, None),
        ("integer", {}, [""], None),
        ("image", {}, Upload(b"", ""), None),
    ],
)
def test_a_blank_is_empty_and_refused_only_where_required(engine, type, options, blank, stored):
    assert written(engine, type, blank, **options) == {"f": stored}
    engine.fields.update(Order, "f", required=True)
    assert engine.values.validate(Order, None, {"f": blank}) == {"f": ["is required"]}


def test_a_new_record_is_validated_as_initialize_would(engine):
    engine.fields.define(Order, "size", "integer", required=True, max=5)
    engine.fields.define(Order, "colour", "text", required=True, default="red")
    assert list(engine.values.validate(Order, None)) == ["size"]
    assert list(engine.values.validate(Order, None, {"size": 6, "typo": 1})) == ["size", "typo"]
    assert engine.values.validate(Order, None, {"size": "5"}) == {}


@pytest.mark.parametrize("ids", ["ab", "a", "", b"ab"])
def test_a_string_is_never_taken_for_a_list_of_ids(engine, ids):
    written(engine, "text", None)
    with pytest.raises(InvalidInput, match="a list of ids"):
        engine.values.get_many(Order, ids)
    with pytest.raises(InvalidInput, match="a list of ids"):
        engine.values.set_many(Order, ids, {})


def test_an_argument_that_would_be_misread_is_refused(engine):
    written(engine, "text", None)
    for call in (
        lambda: engine.values.content(Order, "a", None),
        lambda: engine.values.on_change(5),
        lambda: engine.values.on_image(5),
        lambda: engine.fields.on_change(5),
        lambda: engine.fields.define(Order, "r", "reference", target=Order, target_scope=""),
    ):
        with pytest.raises(InvalidInput):
            call()


def sections(engine, id=None, **moment):
    found = engine.fields.by_section(Order, id, **moment)
    return [(section, "".join(field.name for field in fields)) for section, fields in found.items()]


def test_a_record_has_its_own_workspaces_fields_by_section(engine):
    engine.fields.define(Order, "a", "text", section="One")
    with engine.scope("acme", "north"):
        engine.fire(Order, "n", Drafted())
        engine.fields.define(Order, "b", "text", section="One")
        engine.fields.define(Order, "c", "text")
        assert sections(engine, "a") == [("One", "a")]
    assert sections(engine, "n") == [(None, "c"), ("One", "ab")]


def test_a_section_is_renamed_in_its_place_and_deleted_without_its_fields(engine):
    for name, section in {"a": "One", "b": "Two", "c": "One", "d": None}.items():
        engine.fields.define(Order, name, "text", section=section)
    with pytest.raises(InvalidInput, match="already exists"):
        engine.fields.rename_section(Order, "One", "Two")
    engine.fields.rename_section(Order, "One", "First")
    renamed = engine.position()
    engine.fields.delete_section(Order, "First")
    assert sections(engine, position=renamed) == [(None, "d"), ("First", "ac"), ("Two", "b")]
    assert sections(engine) == [(None, "dac"), ("Two", "b")]


def test_a_label_that_was_never_given_follows_the_name(engine):
    engine.fields.define(Order, "typo", "text")
    engine.fields.define(Order, "other", "text", label="Own")
    labels = [
        engine.fields.update(Order, name, name=f"{name}2").label for name in ("typo", "other")
    ]
    assert labels == ["typo2", "Own"]


def test_a_small_decimal_is_spelt_out_and_a_subclass_of_date_is_a_date(engine):
    class Day(date): ...

    read = written(engine, "decimal", "0.0000001")
    assert engine.fields.get(Order, "f").format(read["f"]) == "0.0000001"
    engine.fields.change_type(Order, "f", "text")
    engine.fields.define(Order, "day", "date")
    engine.values.set(Order, "a", {"day": Day(2020, 1, 1)})
    [found] = engine.find(Order, where=F("day") == Day(2020, 1, 1))
    assert engine.values.get(Order, found.id) == {"f": "0.0000001", "day": date(2020, 1, 1)}
