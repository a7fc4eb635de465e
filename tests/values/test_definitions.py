import json

import pytest

from erstwhile import Conflict, F, FieldInUse, InvalidInput, InvalidValue, NotFound
from erstwhile.domain.values.values import ValuesRecord
from tests.support.models import Drafted, Invoice, Order, day


def test_a_faulty_definition_fails_at_once(engine):
    faulty = [
        ("x", "integer", {"min": 2, "max": 1}, "2 is above 1"),
        ("x", "text", {"pattern": "("}, "does not compile"),
        ("x", "integer", {"max": 1, "default": 2}, "default.*at most 1"),
        ("x", "integer", {"mim": 1}, "mim"),
        ("x", "integr", {}, "did you mean 'integer'"),
        ("x", "select", {"choices": ["a", "a"]}, "same value"),
        ("total", "text", {}, "cannot name"),
        ("state", "text", {}, "cannot name"),
    ]
    for name, type, options, cause in faulty:
        with pytest.raises(InvalidInput, match=cause):
            engine.fields.define(Invoice, name, type, **options)


@pytest.mark.parametrize("allowed", [["text"], "text"])
def test_a_type_may_limit_its_field_types(open_engine, allowed):
    class Plain(Invoice, field_types=allowed): ...

    with pytest.raises(InvalidInput, match="known: text"):
        open_engine([Plain]).fields.define(Plain, "x", "integer")


def test_a_bad_write_names_every_fault_and_stores_nothing(engine):
    engine.fields.define(Invoice, "age", "integer")
    engine.fields.define(Invoice, "note", "text")
    with pytest.raises(InvalidValue, match="did you mean 'age'") as caught:
        engine.values.set(Invoice, "a", {"age": "x", "agee": 1, "note": "fine"})
    assert (list(caught.value.errors), engine.values.get(Invoice, "a")) == (["age", "agee"], {})
    with pytest.raises(NotFound):
        engine.values.set(Invoice, "nobody", {"age": 1})


def test_the_narrowest_definition_wins_by_the_records_own_scope(engine):
    engine.fields.define(Order, "size", "text")
    places = [("t", "w"), ("t", None), ("u", None)]
    for scope in places:
        with engine.scope(*scope):
            engine.fire(Order, scope[1] or scope[0], Drafted())
            engine.values.set(Order, scope[1] or scope[0], {"size": "1"})
    for scope, type in zip(places, ["boolean", "integer"], strict=False):
        with engine.scope(*scope):
            engine.fields.define(Order, "size", type)
    with engine.scope("t"):
        assert engine.find(Order, where=F("size") == "1") == []
        engine.values.set_many(Order, ["t", "w"], {"size": "1"})
        assert (
            repr(engine.values.get_many(Order, ["t", "w"]))
            == "{'t': {'size': 1}, 'w': {'size': True}}"
        )
        assert [o.id for o in engine.find(Order, where=F("size") > 0)] == ["t"]
        with pytest.raises(InvalidInput, match="global"):
            engine.fields.define(Invoice, "size", "text")
    with engine.unscoped():
        assert [o.id for o in engine.find(Order, where=F("size") == "1")] == ["t", "u", "w"]


def test_required_refuses_blanks_and_takes_false_and_zero(engine):
    for name, type in {"t": "text", "l": "text_array", "b": "boolean", "n": "integer"}.items():
        engine.fields.define(Invoice, name, type, required=True)
    with pytest.raises(InvalidValue) as caught:
        engine.values.set(Invoice, "a", {"t": " ", "l": [" "], "b": None, "n": 0})
    assert list(caught.value.errors) == ["t", "l", "b"]
    engine.values.set(Invoice, "a", {"b": False, "n": 0})
    assert engine.values.validate(Invoice, "a", {"t": "x"}) == {"l": ["is required"]}
    with pytest.raises(InvalidValue, match="t: is required"):
        engine.values.initialize(Invoice, "a")


def test_a_default_applies_on_initialize_and_backfill_only(engine):
    engine.fields.define(Invoice, "n", "integer", default=42)
    engine.values.initialize(Invoice, "a", {"n": 99})
    engine.values.initialize(Invoice, "b", {"n": None})
    assert list(engine.values.get_many(Invoice, list("abc")).values()) == [
        {"n": 99},
        {"n": None},
        {},
    ]
    assert [engine.values.backfill(Invoice, "n") for _ in range(2)] == [2, 0]
    assert engine.values.distinct(Invoice, "n") == {42: 2, 99: 1}


def test_fields_and_sections_move(engine):
    def order():
        return "".join(field.name for field in engine.fields.list(Invoice))

    for name, section in zip("wxyz", "AABA", strict=True):
        engine.fields.define(Invoice, name, "text", section=section)
    seen = [order()]
    for name, to in [("z", "up"), ("w", "bottom"), ("w", "down"), ("x", "top"), ("x", 1)]:
        engine.fields.move(Invoice, name, to)
        seen.append(order())
    engine.fields.move_section(Invoice, "B", "up")
    assert [*seen, order()] == ["wxzy", "wzxy", "zxwy", "zxwy", "xzwy", "zxwy", "yzxw"]


def test_after_a_rename_values_follow_and_the_past_keeps_its_name(engine, clock):
    told = []
    engine.fields.on_change(lambda change: told.append((change.change, change.field.name)))
    field = engine.fields.define(Invoice, "old", "integer")
    engine.values.set(Invoice, "a", {"old": 1})
    clock.now = day(1)
    assert engine.fields.update(Invoice, "old", name="new", label="New").id == field.id
    assert [engine.values.get(Invoice, "a", at=day(n)) for n in (0, 1)] == [{"old": 1}, {"new": 1}]
    assert [change.after for change in engine.values.history(Invoice, "a", "new")] == [1]
    assert len(engine.find(Invoice, where=F("old") == 1, at=day(0))) == 1
    engine.fields.update(Invoice, "new", min=0)
    engine.fields.delete(Invoice, "new")
    assert told == [("create", "old"), ("rename", "new"), ("update", "new"), ("destroy", "new")]


@pytest.mark.parametrize(
    ("policy", "changes"),
    [
        ("destroy", ["create", "destroy"]),
        ("nullify", ["create"]),
        ("restrict", ["create", "destroy"]),
    ],
)
def test_history_survives_every_delete_policy(engine, policy, changes):
    engine.fields.define(Invoice, "n", "integer", on_delete=policy)
    engine.values.set(Invoice, "a", {"n": 1})
    before = engine.position()
    if policy == "restrict":
        with pytest.raises(FieldInUse):
            engine.fields.delete(Invoice, "n")
        engine.values.unset(Invoice, "a", "n")
    engine.fields.delete(Invoice, "n")
    assert [change.change for change in engine.values.history(Invoice, "a", "n")] == changes
    engine.fields.define(Invoice, "n", "integer")
    assert [engine.values.get(Invoice, "a", position=p) for p in (before, None)] == [{"n": 1}, {}]


def test_a_definition_and_a_value_cannot_slip_past_each_other(engine, open_engine):
    engine.fields.define(Invoice, "n", "integer", on_delete="restrict")
    with pytest.raises(Conflict), engine.transaction():
        engine.values.set(Invoice, "a", {"n": 9})
        open_engine().fields.update(Invoice, "n", max=5)
    with pytest.raises(FieldInUse), engine.transaction():
        engine.fields.delete(Invoice, "n")
        open_engine().values.set(Invoice, "a", {"n": 1})


def test_changing_a_type_converts_all_or_none(engine):
    engine.fields.define(Invoice, "n", "text", default="7")
    engine.values.set_many(Invoice, {"a": {"n": "10"}, "b": {"n": "many"}, "c": {"n": None}})
    before = engine.position()
    assert [(m.id, m.value) for m in engine.fields.preview_type(Invoice, "n", "integer")] == [
        ("b", "many")
    ]
    with pytest.raises(InvalidValue, match="'b'"):
        engine.fields.change_type(Invoice, "n", "integer")
    assert engine.position() == before
    engine.values.set(Invoice, "b", {"n": "9"})
    assert engine.fields.change_type(Invoice, "n", "integer", actor="ada").default == 7
    assert [invoice.id for invoice in engine.find(Invoice, order_by="n")] == ["b", "a", "c"]
    assert [(c.before, c.after) for c in engine.values.history(Invoice, "a")] == [
        (None, "10"),
        ("10", 10),
    ]
    for position in range(before + 1, engine.position() + 1):
        found = engine.values.get_many(Invoice, ["a", "b"], position=position).values()
        assert [values["n"] for values in found] in (["10", "9"], [10, 9])
    assert engine.verify() == []


@pytest.mark.parametrize("action", ["change_type", "delete"])
def test_an_interrupted_change_is_finished_by_the_worker(engine, open_engine, monkeypatch, action):
    engine.fields.define(Invoice, "n", "text")
    engine.values.set_many(Invoice, ["a", "b", "c"], {"n": "1"})
    monkeypatch.setattr("erstwhile.values.stored_values._BATCH", 1)

    def interrupt(change, record):
        if record.type == "erstwhile.values":
            raise KeyboardInterrupt

    engine.listen(interrupt, ValuesRecord)
    with pytest.raises(KeyboardInterrupt):
        getattr(engine.fields, action)(Invoice, "n", *["integer"] * (action == "change_type"))
    other = open_engine()
    if action == "change_type":
        other.values.set(Invoice, "a", {"n": "2"})
        with pytest.raises(InvalidValue):
            other.values.set(Invoice, "b", {"n": "many"})
    assert other.work() == []
    last = [other.values.history(Invoice, id)[-1] for id in "abc"]
    expected = (
        [("update", n) for n in (2, 1, 1)] if action == "change_type" else [("destroy", None)] * 3
    )
    assert [(change.change, change.after) for change in last] == expected


def test_definitions_export_and_import_atomically(engine, cli, tmp_path):
    assert (
        cli(
            "fields",
            "define",
            "order",
            "n",
            "decimal",
            "--option",
            "min=0.5",
            "--default",
            1,
            "--section",
            "S",
        ).status
        == 0
    )
    engine.fields.define(Order, "pick", "multi_select", choices=["a", "b"], default=["a"])
    (file := tmp_path / "fields.json").write_text(cli("fields", "export").out)
    data = json.loads(file.read_text())
    with engine.scope("t"):
        engine.fields.define(Order, "pick", "text")
        before = engine.position()
        assert [line.action for line in engine.fields.load(data, dry_run=True)] == [
            "create",
            "conflict",
        ]
        with pytest.raises(InvalidInput, match="skip or overwrite"):
            engine.fields.load(data)
        assert engine.position() == before
        assert [line.action for line in engine.fields.load(data, on_conflict="skip")] == [
            "create",
            "skip",
        ]
        engine.fields.load(data, on_conflict="overwrite")
        assert engine.fields.export() == data
    before = engine.position()
    again = cli("fields", "import", file, "--tenant", "t", "--json").json
    assert ([line["action"] for line in again], engine.position()) == (["unchanged"] * 2, before)
    assert [field["name"] for field in cli("fields", "list", "order", "--json").json] == [
        "pick",
        "n",
    ]


@pytest.mark.parametrize(
    ("old", "options", "value", "new", "expected"),
    [
        ("percentage", {"decimal_places": 0}, "0.755", "text", "0.755"),
        ("multi_select", {"choices": [("a", "Alpha"), "b"]}, ["a", "b"], "text", "a, b"),
        ("text", {}, '{"a": 1}', "json", {"a": 1}),
        ("integer_array", {}, [5], "decimal", 5),
    ],
)
def test_a_conversion_loses_nothing_to_display_options(engine, old, options, value, new, expected):
    engine.fields.define(Invoice, "x", old, **options)
    engine.values.set(Invoice, "a", {"x": value})
    engine.fields.change_type(Invoice, "x", new)
    assert engine.values.get(Invoice, "a") == {"x": expected}
