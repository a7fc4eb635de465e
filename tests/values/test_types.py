from datetime import UTC, date, datetime
from decimal import Decimal as D
from io import BytesIO

import pytest

from erstwhile import F, FieldType, InvalidInput, InvalidValue, NotFound, Upload
from erstwhile.domain.values.types import BUILT_IN
from tests.support.models import Added, Counter, Drafted, Invoice, Order

PNG = b"\x89PNG\r\n\x1a\n" + bytes(40)
JAN, NOON = date(2024, 1, 2), datetime(2024, 1, 2, 12, tzinfo=UTC)
EUR = {"amount": D("1.50"), "currency": "EUR"}
# For each type: its options, inputs with what they become, and inputs that fail.
TABLE = {
    "text": (
        {"max_length": 4, "pattern": "^[^x]*$"},
        [(" a ", " a "), ("", "")],
        ["abcde", "x", "\0", []],
    ),
    "long_text": ({"min_length": 2}, [("é" * 5000, "é" * 5000)], ["a", "\ud800\ud800"]),
    "email": ({}, [(" Ada@Example.COM ", "ada@example.com"), (" ", None)], ["user@", "a b@c.d"]),
    "url": ({}, [(" https://a.b/c ", "https://a.b/c")], ["ftp://a.b", "javascript:x", "http://"]),
    "color": ({}, [(" #AbC ", "#abc")], ["#abcde", "red"]),
    "integer": (
        {"min": -5},
        [("42", 42), ("3.0", 3), (-5, -5), (2**63 - 1, 2**63 - 1), ("", None)],
        [3.7, "abc", True, 2**63, -6, D("1e999999999")],
    ),
    "decimal": (
        {"scale": 2, "max": 10**30},
        [("2.675", D("2.68")), (-0.125, D("-0.13")), (10**30, D(f"{10**30}.00"))],
        ["NaN", float("inf"), True, 10**31, "1e999999999"],
    ),
    "percentage": ({}, [("0.755", D("0.755")), (1, D(1)), ("5%", D("0.05"))], ["1.01", -0.1]),
    "boolean": ({}, [(" YES ", True), ("off", False), ("T", True), (0, False)], ["banana", 2, "y"]),
    "date": (
        {"min": "2024-01-02"},
        [("2024-01-02", JAN), (JAN, JAN)],
        ["2024-01-01", "2/1/2024", 1e9, NOON],
    ),
    "date_time": (
        {"max": NOON},
        [("2024-01-02T13:00+01:00", NOON)],
        ["2024-01-02T10:00", "2025-01-01T00:00Z"],
    ),
    "select": ({"choices": ["a", ("b", "Bee")]}, [("b", "b")], ["B", "Bee", " a"]),
    "multi_select": (
        {"choices": ["a", "b", "c"], "max_size": 2},
        [(["b", "a", "b"], ["b", "a"])],
        [["d"], ["a", "b", "c"]],
    ),
    "text_array": (
        {"max_length": 1},
        [("a", ["a"]), (["b", " ", None], ["b"]), ([""], None), ([], [])],
        [["a", "bc"]],
    ),
    "integer_array": ({"min": 0, "min_size": 1}, [(["1", 1], [1, 1])], [[1, "x"], [-1], []]),
    "decimal_array": ({"max": 2}, [(["1.10"], [D("1.10")])], [[3]]),
    "date_array": ({}, [("2024-01-02", [JAN])], [["soon"]]),
    "json": (
        {},
        [({"a": [1]}, {"a": [1]}), ([2**80, "\0"], [2**80, "\0"]), ('"x"', '"x"'), (False, False)],
        [b"{}", float("nan"), {1: 2}, ["x" * 2**20], (1,)],
    ),
    "currency": (
        {"default_currency": "EUR", "allowed_currencies": ["EUR", "USD"]},
        [({"amount": "1.50"}, EUR), ({}, None), ({"amount": "1.50", "currency": "eur"}, EUR)],
        [5, {"currency": "EUR"}, {"amount": 1, "currency": "GBP"}],
    ),
    "reference": ({"target": Invoice}, [("b", "b")], ["nobody", 5]),
    "file": (
        {"allowed_content_types": ["text/*"], "max_size_bytes": 3},
        [],
        [b"abc", Upload(b"abcd", "a.txt"), "a.txt"],
    ),
    "image": ({}, [], [Upload(b"text", "a.png", "image/png")]),
}


def test_the_table_covers_the_22_types():
    assert (set(TABLE), len(TABLE)) == (set(BUILT_IN), 22)


def test_a_type_casts_what_it_can_and_refuses_the_rest(engine):
    for type, (options, good, bad) in TABLE.items():
        engine.fields.define(Invoice, name := f"my {type}", type, **options)
        for raw, value in good:
            engine.values.set(Invoice, "a", {name: raw})
            assert repr(engine.values.get(Invoice, "a")[name]) == repr(value), type
        before = engine.position()
        for raw in bad:
            with pytest.raises(InvalidValue) as caught:
                engine.values.set(Invoice, "a", {name: raw})
            assert list(caught.value.errors) == [name]
        assert engine.position() == before
    assert engine.verify() == []


def test_a_pattern_cannot_hang_the_process(engine):
    engine.fields.define(Invoice, "x", "text", pattern="^(a+)+$")
    with pytest.raises(InvalidValue, match="must match"):
        engine.values.set(Invoice, "a", {"x": "a" * 50_000 + "!"})


def test_a_percentage_is_formatted_by_its_options(engine):
    options = [{}, {"decimal_places": 0}, {"display_as": "fraction"}]
    fields = [
        engine.fields.define(Invoice, f"p{n}", "percentage", **o) for n, o in enumerate(options)
    ]
    assert [field.format(D("0.755")) for field in fields] == ["75.5%", "76%", "0.755"]


def test_a_choice_can_be_added_relabelled_and_retired(engine):
    engine.fields.define(Invoice, "stage", "select", choices=["lead"])
    engine.values.set(Invoice, "a", {"stage": "lead"})
    engine.fields.set_choice(Invoice, "stage", "won")
    field = engine.fields.set_choice(Invoice, "stage", "lead", label="Old", retired=True)
    engine.values.set_many(Invoice, {"a": {"stage": "lead"}, "b": {"stage": "won"}})
    with pytest.raises(InvalidValue, match="retired"):
        engine.values.set(Invoice, "c", {"stage": "lead"})
    assert (field.format("lead"), len(engine.find(Invoice, where=F("stage") == "lead"))) == (
        "Old",
        1,
    )


def test_a_reference_is_of_its_type_and_never_another_tenants(engine):
    engine.fields.define(Order, "parent", "reference", target=Order)
    with pytest.raises(InvalidValue, match="not scoped"):
        engine.fields.define(Order, "x", "reference", target=Invoice, target_scope="t")
    with engine.scope("u"):
        theirs = engine.fire(Order, "1", Drafted())
        engine.fire(Order, "only theirs", Drafted())
    with engine.scope("t"):
        ours = engine.fire(Order, "1", Drafted())
        for bad in (theirs, "only theirs", engine.fire(Counter, "1", Added())):
            with pytest.raises(InvalidValue):
                engine.values.set(Order, "1", {"parent": bad})
        engine.values.set(Order, "1", {"parent": ours})
        assert engine.values.get(Order, "1") == {"parent": "1"}


def test_an_attachment_is_stored_once_outside_the_log(engine, sql, tmp_path):
    attached = []
    engine.values.on_image(lambda change: attached.append(change.id))
    engine.fields.define(Invoice, "scan", "image", allowed_content_types=["image/*"])
    (path := tmp_path / "scan.txt").write_bytes(PNG)
    engine.values.set_many(Invoice, {"a": {"scan": path}, "b": {"scan": BytesIO(PNG)}})
    with pytest.raises(InvalidValue):
        engine.values.set(Invoice, "c", {"scan": PNG + b"x", "nope": 1})
    scan = engine.values.get(Invoice, "a")["scan"]
    assert (scan.filename, scan.content_type, attached) == ("scan.txt", "image/png", ["a", "b"])
    assert sql("SELECT count(*) FROM erstwhile_blobs") == [(1,)]
    engine.values.unset(Invoice, "a", "scan")
    assert engine.values.content(Invoice, "a", scan) == PNG
    with pytest.raises(NotFound):
        engine.values.content(Invoice, "c", scan)


class Span(FieldType):
    name = "span"
    operators = {"gte": "start", "lte": "end"}

    def cast(self, raw):
        start, end = map(int, raw.split(".."))
        return range(start, end)

    def cells(self, value):
        return {"start": value.start, "end": value.stop}

    def assemble(self, cells):
        return range(cells["start"][0], cells["end"][0])

    def operand(self, op, raw):
        return int(raw)


def test_an_application_can_add_a_type_that_spans_cells(engine, open_engine):
    ours = open_engine([Invoice, Span])
    ours.fields.define(Invoice, "weeks", "span")
    ours.values.set_many(Invoice, {"a": {"weeks": "1..5"}, "b": {"weeks": "3..9"}})
    engine.rebuild()
    assert ours.values.get(Invoice, "a") == {"weeks": range(1, 5)}
    assert [i.id for i in ours.find(Invoice, where=(F("weeks") >= 1) & (F("weeks") <= 6))] == ["a"]
    with pytest.raises(InvalidInput, match="unknown field type 'span'"):
        engine.find(Invoice, where=F("weeks") >= 1)


def test_a_reference_reaches_nothing_that_its_writer_cannot_see(engine):
    engine.fields.define(Invoice, "order", "reference", target=Order, target_scope="u")
    with engine.scope("u"):
        engine.fire(Order, "1", Drafted())
    with engine.scope("t"), pytest.raises(InvalidValue):
        engine.values.set(Invoice, "a", {"order": "1"})
