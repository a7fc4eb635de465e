"""Ordinary files, through the command line, and the values that they must give."""

import io
from contextlib import redirect_stdout
from datetime import UTC, date, datetime
from decimal import Decimal

import openpyxl
import pytest

from erstwhile import ActivityRecorded, Case
from erstwhile.cli import run

LOG = ["--id", "id", "--event", "status", "--time", "at"]


@pytest.fixture
def kind():
    return "sqlite"


def column(*cells):
    quoted = (cell.replace('"', '""') for cell in cells)
    return "id,v\n" + "".join(f'{n},"{cell}"\n' for n, cell in enumerate(quoted))


def workbook(*cells):
    book, out = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["id", "v"])
    for n, cell in enumerate(cells):
        value, format = cell if isinstance(cell, tuple) else (cell, None)
        book.active.append([n, value])
        if format:
            book.active.cell(n + 2, 2).number_format = format
    book.save(out)
    return out.getvalue()


@pytest.fixture
def imported(cli, engine, write):
    """The values of the field `v`, or the error."""

    def values(content, type, *options, **settings):
        engine.fields.define(Case, "v", type, **settings)
        outcome = cli("import-values", "case", write(content), "--id", "id", *options)
        if outcome.status:
            return outcome.error
        return [engine.values.get(Case, case.id).get("v") for case in engine.find(Case)]

    return values


def decimals(*texts):
    return list(map(Decimal, texts))


def money(*texts):
    return [{"amount": Decimal(text[:-4]), "currency": text[-3:]} for text in texts]


@pytest.mark.parametrize(
    "content, type, options, expected",
    [
        (workbook(1.234, "2,5", 7), "decimal", [], decimals("1.234", "2.5", "7")),
        (workbook(1.234, 2.125), "decimal", ["--decimal-comma"], decimals("1.234", "2.125")),
        ('{"id":0,"v":1.234}\n{"id":1,"v":"2,5"}', "decimal", [], decimals("1.234", "2.5")),
        ('[{"id":0,"v":[1.234,2.125]}]', "decimal_array", [], [decimals("1.234", "2.125")]),
        (workbook((7, "000")), "integer", [], [7]),
        (workbook((0.125, "0.0%")), "percentage", [], decimals("0.125")),
        (workbook(date(2024, 3, 5), "06.03.24"), "date", ["--time-format", "%d.%m.%y"],
         [date(2024, 3, 5), date(2024, 3, 6)]),
    ],
)  # fmt: skip
def test_what_the_file_has_typed_is_not_guessed_again(imported, content, type, options, expected):
    assert imported(content, type, *options) == expected


def test_a_code_is_read_as_it_is_shown(imported):
    shown = {
        (600042, "000-0000"): "060-0042",
        (12345678, r"000\-00\-0000"): "012-34-5678",
        (5551234, r"[<=9999999]###\-####;\(###\)\ ###\-####"): "555-1234",
        (2125551234, r"[<=9999999]###\-####;\(###\)\ ###\-####"): "(212) 555-1234",
        (42, '"INV-"0000'): "INV-0042",
        (123456, "000"): "123456",
        (1200, "#,##0"): "1200",
        (1200, r"#\ ##0"): "1200",
        (5, '0" kg"'): "5",
        (1.234, "0.0"): "1.234",
    }
    assert imported(workbook(*shown), "text") == list(shown.values())


@pytest.mark.parametrize(
    "content, options, default, expected",
    [
        (column("€12.50", "£8.00", "US$3", "4 CHF", "5", "$6 CAD", "7 zł"), [], "EUR",
         money("12.50 EUR", "8.00 GBP", "3 USD", "4 CHF", "5 EUR", "6 CAD", "7 PLN")),
        (column("$12.50", "-$1.00"), [], "CAD", money("12.50 CAD", "-1.00 CAD")),
        (column("$12.50", "€1.00"), ["--currency", "usd"], "EUR", money("12.50 USD", "1.00 EUR")),
        ('{"id":0,"v":{"amount":1.234,"currency":"KWD"}}', [], "EUR", money("1.234 KWD")),
        ("id,v (£)\n0,1.50\n", [], "EUR", money("1.50 GBP")),
        (workbook((2, "[$$-1009]#,##0.00")), [], "USD", money("2 CAD")),
        (workbook((2, r'#,##0\ "Ft"')), ["--currency", "HUF"], "EUR", money("2 HUF")),
        ("id,v,currency\n0,1.50,JPY\n1,$2,AUD\n", [], "EUR", money("1.50 JPY", "2 AUD")),
        (workbook((1.5, "[$£-809]#,##0.00"), (2, "#,##0.00 [$CHF]")), [], "EUR",
         money("1.5 GBP", "2 CHF")),
    ],
)  # fmt: skip
def test_money_keeps_its_currency(imported, content, options, default, expected):
    assert imported(content, "currency", *options, default_currency=default) == expected


@pytest.mark.parametrize(
    "content, problem",
    [
        (column("$12.50"), "the symbol $, which several currencies share"),
        (column("¥500"), "--currency JPY"),
        (workbook((12.5, '"$"#,##0.00')), "--currency USD"),
        (workbook((12.5, r'#,##0\ "Ft"')), "is shown in 'Ft'"),
        (column("€5 USD"), "is in both € and USD"),
    ],
)
def test_a_doubtful_symbol_never_becomes_the_default(imported, content, problem):
    assert problem in imported(content, "currency", default_currency="EUR")


@pytest.mark.parametrize(
    "cells, type, expected",
    [
        (["101,102,103", "1,2"], "integer_array", [[101, 102, 103], [1, 2]]),
        (["1,5, 2,5", "3"], "decimal_array", [decimals("1.5", "2.5"), decimals("3")]),
        (["101,102,103", "4;5", "6,7"], "integer_array", [[101, 102, 103], [4, 5], [6, 7]]),
        (["[u'a', u'b']", "set()", "ARRAY['c']", "List(d, e)"], "text_array",
         [["a", "b"], [], ["c"], ["d", "e"]]),
        (["101, 102", "7"], "integer_array", [[101, 102], [7]]),
        (["1,200; 3,400", "5,100"], "integer_array", [[1200, 3400], [5100]]),
        (["[101,102]", "{3,4}", "(5, 6)", "[7 8]"], "integer_array",
         [[101, 102], [3, 4], [5, 6], [7, 8]]),
        (["['red', \"it's\", None]", "Holt, Mira; Brek, Tomas"], "text_array",
         [["red", "it's"], ["Holt, Mira", "Brek, Tomas"]]),
        (['{a,"b, c",NULL}', "[d, e]", "[f]", "('g',)", "['h' 'i']", 'c("j")'], "text_array",
         [["a", "b, c"], ["d", "e"], ["f"], ["g"], ["h", "i"], ["j"]]),
        (['a, "b, c"', "it's, Bo's", "(draft)", "[x] y, [z]"], "text_array",
         [["a", "b, c"], ["it's", "Bo's"], ["(draft)"], ["[x] y", "[z]"]]),
    ],
)  # fmt: skip
def test_a_list_is_parted_as_it_was_joined(imported, cells, type, expected):
    assert imported(column(*cells), type) == expected


@pytest.mark.parametrize("separator", ", ")
def test_a_list_that_could_be_one_number_needs_an_option(imported, cli, write, separator):
    content = column(separator.join(["101", "102", "103"]), "204")
    assert f"--list-separator '{separator}'" in imported(content, "integer_array")
    cli("import-values", "case", write(content), "--id", "id", "--list-separator", separator)
    assert cli("show", "case", "0", "--json").json["values"] == {"v": [101, 102, 103]}


@pytest.mark.parametrize(
    "cells, type, expected",
    [
        (["Y", "n", "WAHR"], "boolean", [True, False, True]),
        (["1,200", "17,500", "5"], "integer", [1200, 17500, 5]),
        (["Tue Mar 05 2024 10:00:00 GMT+0100 (Central European Standard Time)",
          "2024-03-05T10:00+01:00[Europe/Paris]", "2024-03-05 10:00:00 +0100 CET"], "date_time",
         [datetime(2024, 3, 5, 9, tzinfo=UTC)] * 3),
    ],
)  # fmt: skip
def test_usual_spellings_are_read(imported, cells, type, expected):
    assert imported(column(*cells), type) == expected


def test_a_new_field_finds_its_header_whatever_the_separators(cli, write):
    file = write("id,Ship Date\na,2024-03-05\n")
    cli("import-values", "case", file, "--id", "id", "--field", "ship_date=date")
    assert cli("show", "case", "a", "--json").json["values"] == {"ship_date": "2024-03-05"}


@pytest.mark.parametrize(
    "footer", ['\n"Report"\n"© Example, inc."\n', "\nMade by us,,\n", "(1 row)\n"]
)
def test_a_footer_is_left_out_with_a_note(cli, write, engine, footer):
    outcome = cli("import-log", write(f"id,status,at\na,New,2024-03-05\n{footer}"), *LOG)
    assert "left out a footer" in outcome.err
    assert engine.counts(Case) == {"New": 1}


def test_a_short_row_is_no_footer(cli, write):
    file = write("id,status,at\na,New,2024-03-05\n\nb\nc,New,2024-03-05\n")
    assert "line 4 has 1 cell" in cli("import-log", file, *LOG).error


NEWEST_FIRST = "id,status,at\na,Closed,2024-03-05\na,Resolved,2024-03-05\na,New,2024-03-01\n"


def test_ties_in_a_newest_first_file_are_read_from_the_bottom(cli, write, engine):
    assert "runs newest first" in cli("import-log", write(NEWEST_FIRST), *LOG).err
    assert [each.target for each in engine.history(Case, "a")] == ["New", "Resolved", "Closed"]


def test_a_filter_does_not_hide_that_a_file_runs_newest_first(cli, write, engine):
    cli("import-log", write(NEWEST_FIRST), *LOG, "--where", "at=2024-03-05")
    assert engine.get(Case, "a").state == "Closed"


def test_a_store_that_read_ties_from_the_top_takes_the_file_again_unchanged(cli, write, engine):
    cli("import-log", write(NEWEST_FIRST), *LOG, "--oldest-first")
    assert cli("import-log", write(NEWEST_FIRST), *LOG, "--json").json["added"] == 0
    assert engine.get(Case, "a").state == "Resolved"


ROUND_TRIP = [
    ("text", ["+44 20 7946", "=1+1", "'=quoted", "-", "two\nlines", "保留"]),
    ("decimal", decimals("1.234", "-2.125")),
    ("percentage", decimals("0.125")),
    ("boolean", [True, False]),
    ("date_time", [datetime(2024, 3, 5, 9, 0, 1, 5, tzinfo=UTC)]),
    ("currency", money("1.234 KWD", "-8.00 GBP")),
    ("json", [{"a": {"b": [1, "1"]}, "c": None}, {}, [1], '"1"', 2, {"amount": 1, "currency": 2}]),
    ("text_array", [["a, b", "[c]", "d; e", "-1"], ["x"], []]),
    ("decimal_array", [decimals("1.234", "2.125")]),
]


@pytest.mark.parametrize("name", ["v", "type"])
@pytest.mark.parametrize("type, values", ROUND_TRIP, ids=[type for type, _ in ROUND_TRIP])
def test_our_own_csv_imports_back_unchanged(
    cli, write, engine, open_engine, new_url, name, type, values
):
    other = open_engine(url=(url := new_url()))
    ids = [f"-{n}x" for n in range(len(values))]
    for each in (engine, other):
        each.fields.define(Case, name, type)
    for id, value in zip(ids, values, strict=True):
        engine.fire(Case, id, ActivityRecorded(activity="open"))
        engine.values.set(Case, id, {name: value})
    file = write(cli("list", "case", "--csv").out)
    assert cli("import-values", "case", file, "--id", "id", "--db", url).status == 0
    assert other.values.get_many(Case, ids) == engine.values.get_many(Case, ids)


@pytest.mark.parametrize(
    "command, expected",
    [
        (["list", "case", "--csv"], "保留".encode()),
        (["list", "case", "--json"], rb"\u4fdd\u7559"),
        (["counts", "case"], rb"\u4fdd\u7559"),
    ],
)
def test_output_survives_a_stream_in_a_code_page(engine, url, command, expected):
    engine.fire(Case, "a", ActivityRecorded(activity="保留"))
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), "cp1252")) as stream:
        assert run([*command, "--db", url]) == 0
    assert expected in stream.buffer.getvalue()


MIXED = """id,field,status,at
a,status,New,2024-03-01
a,owner,Bo,2024-03-02
a,status,Closed,2024-03-03
b,status,New,2024-03-01
b,status,Open,never
"""


def test_a_log_can_be_filtered_and_its_bad_rows_skipped(cli, write, engine):
    command = ["import-log", write(MIXED), *LOG, "--where", "field=status"]
    assert "line 6" in cli(*command).error
    for added in (3, 0):
        report = cli(*command, "--skip-invalid", "--json").json
        assert (report["added"], [each["line"] for each in report["invalid"]]) == (added, [6])
    assert engine.counts(Case) == {"Closed": 1, "New": 1}
    assert "'status'" in cli("import-log", write(MIXED), *LOG, "--where", "field=statu").error


def test_cases_in_a_final_state_are_not_stuck(cli, write, engine):
    command = ["import-log", write(MIXED), *LOG, "--skip-invalid", "--tenant", "acme", "--final"]
    assert "'Closed'" in cli(*command, "Close").error
    assert cli(*command, "Closed").status == 0
    position = engine.position()
    assert cli(*command, "Closed").status == 0
    assert engine.position() == position
    stuck = cli("stuck", "case", "--for", "1d", "--tenant", "acme", "--json").json
    assert [each["id"] for each in stuck] == ["b"]
