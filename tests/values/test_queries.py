import operator
import random
from decimal import Decimal as D

import pytest

from erstwhile import F, InvalidInput, LimitExceeded
from erstwhile.domain.model.filters import MAX_DEPTH, Condition
from erstwhile.projections.queries import question
from tests.support.models import Added, Counter, Invoice, day

X = F("x")
MONEY = {"amount": 5, "currency": "EUR"}
# Record a holds the value, b holds None, and for c it is missing.
OPERATORS = [
    ("text", "Ab", {"a": [X == "Ab", X.is_not_null(), X != None], "": [X == "ab"]}),  # noqa: E711
    ("text", "Ab", {"b": [X == None, X.is_null(), X != "Ab"], "ab": [X != "x"]}),  # noqa: E711
    ("text", "Ab", {"bc": [X.is_null(include_missing=True), ~(X == "Ab")], "abc": [~(X == "x")]}),
    (
        "integer",
        9,
        {"a": [X < 10, X <= "9", X > -10, X >= 9, X.between(9, 10)], "": [X < 9, X > 9]},
    ),
    ("date", "2024-02-01", {"a": [X > "2024-01-31"], "": [X.between("2023-01-01", "2024-01-31")]}),
    ("date_time", day(1), {"a": [X == "2024-01-02T01:00+01:00"], "": [day(1) > X]}),
    (
        "text",
        "Straße 5%_\\É",
        {"a": [X.contains("SSE"), X.starts_with("sTR"), X.ends_with("%_\\é")]},
    ),
    (
        "text",
        "abc",
        {"": [X.contains("%"), X.contains("a_c"), X.not_contains("B")], "a": [X.not_contains("x")]},
    ),
    (
        "long_text",
        "x" * 3000 + "End",
        {"a": [X.ends_with("end"), X == "x" * 3000 + "End"], "": [X == "x" * 3000]},
    ),
    (
        "integer_array",
        [1, 2],
        {"a": [X.any_eq("2"), X.all_eq([2, 1])], "": [X.any_eq(3), X.all_eq([1, 3])]},
    ),
    (
        "currency",
        MONEY,
        {"a": [X.currency_eq("eur"), X > 4, X == "5.00"], "": [X.currency_eq("USD")]},
    ),
    (
        "reference",
        "c",
        {
            "a": [X.references("c"), X.references(Invoice(id="c"))],
            "": [X.references(Counter(id="c"))],
        },
    ),
]


def ids(engine, **query):
    return "".join(invoice.id for invoice in engine.find(Invoice, **query))


def test_an_operator_treats_present_none_and_missing_as_the_table_says(engine):
    for type, value, expected in OPERATORS:
        options = {"target": Invoice} if type == "reference" else {}
        engine.fields.define(Invoice, "x", type, on_delete="nullify", **options)
        engine.values.set_many(Invoice, {"a": {"x": value}, "b": {"x": None}})
        for matches, filters in expected.items():
            for where in filters:
                now, then = ids(engine, where=where), ids(engine, where=where, at=day(1))
                assert now == then == matches, (type, where)
        engine.fields.delete(Invoice, "x")


def test_a_mistaken_filter_says_what_there_is(engine):
    engine.fields.define(Invoice, "x", "boolean")
    for where, cause in [
        (X > 1, "it has eq, ne, is_in, is_null"),
        (X == "banana", "not true or false"),
        (F("totl") == 1, "did you mean 'total'"),
        (F("total").contains("1"), "it has eq, ne, lt"),
        ({"name": "x"}, "not a filter"),
    ]:
        with pytest.raises(InvalidInput, match=cause):
            ids(engine, where=where)


def test_the_deepest_filter_runs_and_a_deeper_one_is_refused(engine):
    engine.fields.define(Invoice, "x", "text")
    where = X.ends_with("a")
    for level in range(MAX_DEPTH):
        where = (X != "a") | where if level % 2 else (X != "b") & where
    assert ids(engine, where=where, at=day(1)) == ""
    with pytest.raises(LimitExceeded):
        _ = ~where


def test_totals_are_exact(engine):
    engine.fields.define(Invoice, "x", "decimal")
    engine.fields.define(Invoice, "y", "currency")
    engine.fields.define(Invoice, "z", "text")
    big, long = "1" + "0" * 40 + ".1", "é" * 900
    engine.values.set_many(Invoice, ["a", "b"], {"x": "0.10", "y": MONEY, "z": long})
    engine.values.set(Invoice, "c", {"x": big, "y": {"amount": 1, "currency": "USD"}})
    found = [getattr(engine.values, total)(Invoice, "x") for total in ("min", "max", "sum")]
    assert found == [D("0.1"), D(big), D(big[:-1] + "3")]
    assert engine.values.distinct(Invoice, "z") == {long: 2}
    assert engine.values.sum(Invoice, "y", where=F("y").currency_eq("EUR")) == 10
    with pytest.raises(InvalidInput, match="mixes EUR, USD"):
        engine.values.sum(Invoice, "y")


def test_a_filter_works_on_records_that_other_code_wrote(engine, open_engine):
    class Changed(Invoice, name="invoice", revision=2): ...

    where = F("customer") != "nobody"
    found = open_engine([Changed]).find(Changed, where=where)
    assert [each.id for each in found] == [each.id for each in engine.find(Invoice)] != []


def test_the_command_line_filters_sorts_and_shows_values(engine, cli):
    engine.fields.define(Invoice, "age", "integer")
    engine.values.set_many(Invoice, {"a": {"age": 31}, "b": {"age": 100}, "c": {"age": 4}})
    for where, expected in [
        ("age > 30", "ba"),
        ("not (age between 5 and 50 or customer = 'B')", "c"),
    ]:
        found = cli("list", "invoice", "--where", where, "--order-by", "-age", "--json").json
        assert "".join(record["id"] for record in found) == expected
    assert cli("show", "invoice", "a", "--json").json["values"] == {"age": 31}
    assert "ends where a value" in cli("list", "invoice", "--where", "age >").error


POOLS = {
    "i": ("integer", [-10, -9, 0, 9, 10]),
    "d": ("decimal", [D("-1.5"), D("-1.55"), D(0), D("0.01"), D("1e3")]),
    "t": ("text", ["", "a", "Ab", "ß", "É%"]),
    "total": (None, [1, 2, 3]),
}
PLAIN = {
    "eq": operator.eq,
    "ne": operator.ne,
    "lt": operator.lt,
    "gte": operator.ge,
    "contains": lambda value, text: text.casefold() in value.casefold(),
    "ends_with": lambda value, text: value.casefold().endswith(text.casefold()),
}


def random_filter(rng, depth):
    """A filter, and the same in plain Python."""
    if depth and rng.random() < 0.7:
        (a, f), (b, g) = random_filter(rng, depth - 1), random_filter(rng, depth - 1)
        return rng.choice(
            [
                (a & b, lambda r: f(r) and g(r)),
                (a | b, lambda r: f(r) or g(r)),
                (~a, lambda r: not f(r)),
            ]
        )
    name = rng.choice(list(POOLS))
    op = rng.choice(
        ["eq", "ne", "is_null", *(["contains", "ends_with"] if name == "t" else ["lt", "gte"])]
    )
    value = rng.random() < 0.5 if op == "is_null" else rng.choice(POOLS[name][1])

    def plain(record):
        if name not in record:
            return op == "is_null" and value
        if record[name] is None:
            return op in ("is_null", "ne")
        return op != "is_null" and PLAIN[op](record[name], value)

    return Condition(name, op, value), plain


@pytest.mark.parametrize("seed", range(3))
def test_random_filters_and_orders_equal_plain_python_now_and_then(
    engine, clock, seed, monkeypatch
):
    monkeypatch.setattr(question, "_FEW", 3)
    monkeypatch.setattr(question, "_SELECTIVE", 8)
    rng, model, moments = random.Random(seed), {}, []
    for name, (type, _) in list(POOLS.items())[:3]:
        engine.fields.define(Counter, name, type)
    for step in range(4):
        clock.now = day(step)
        for id in rng.sample("abcdefghijklmnop", 10):
            record = model.setdefault(id, {})
            record["total"] = engine.fire(Counter, id, Added()).total
            given = {name: rng.choice([None, *POOLS[name][1]]) for name in rng.sample("idt", 2)}
            engine.values.set(Counter, id, given)
            engine.values.unset(Counter, id, gone := rng.choice("idt"))
            record |= given
            record.pop(gone, None)
        snapshot = {id: dict(model[id]) for id in sorted(model)}
        moments += [({"at": day(step)}, snapshot), ({"position": engine.position()}, snapshot)]
    for _ in range(80):
        moment, records = rng.choice([*moments, *[({}, moments[-1][1])] * 4])
        where, plain = random_filter(rng, 3)
        order = [rng.choice(["", "-"]) + name for name in rng.sample(list(POOLS), rng.randrange(3))]
        expected = [id for id in records if plain(records[id])]
        for key in reversed(order):
            held = {id: records[id].get(key.lstrip("-")) for id in expected}
            present = sorted(
                (id for id in held if held[id] is not None),
                key=lambda id: (held[id].casefold(), held[id]) if key[-1] == "t" else held[id],
                reverse="-" in key,
            )
            expected = present + [id for id in held if held[id] is None]
        found = engine.find(Counter, where=where, order_by=order, offset=1, limit=9, **moment)
        assert [counter.id for counter in found] == expected[1:10], (where, order, moment)
