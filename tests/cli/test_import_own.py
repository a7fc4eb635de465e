import csv
import io
from datetime import date
from decimal import Decimal as D

import pytest

from erstwhile import Case, InvalidValue, Lifecycle, Transition, current
from erstwhile.operations.importing import logs
from tests.support.models import Added, Box, Counter, Drafted, Invoice, Put

LOG = """Invoice;Step;Date;Customer;AMOUNT;Colour
1;Drafted;13.01.2024;007;;red
1;Line added;14.01.2024;;1.234,50;
1;line_added;14.01.2024;;2,000;
2;Drafted;15.01.2024;NA;;
1;SENT;16.01.2024;;;
"""


@pytest.fixture
def load(cli, tmp_path):
    def run(command, text, *options):
        (path := tmp_path / "table.csv").write_text(text)
        return cli(*command.split(), path, *options)

    return run


COLUMNS = ("--type", "invoice", "--id", "Invoice", "--event", "Step", "--time", "Date")


def test_rows_go_through_the_lifecycle_and_a_longer_export_adds_only_its_own(load, engine):
    assert "left out: Colour" in load("import-log", LOG, *COLUMNS).err
    found = [(i.customer, i.total, i.state) for i in engine.find(Invoice)]
    assert found == [("007", D("1236.50"), "sent"), ("NA", 0, "draft")]
    assert load("import-log", LOG + "1;Paid;17.01.2024;;;\n", *COLUMNS, "--json").json["added"] == 1


def test_a_dry_run_reports_every_refused_row_and_nothing_is_stored(load, cli):
    bad = (
        LOG
        + "2;Sent;17.01.2024;;;\n3;Paid;17.01.2024;;;\n"
        + "2;Lost;18.01.2024;;;\n2;Line added;19.01.2024;;x;\n"
    )
    outcome = load("import-log", bad, *COLUMNS, "--dry-run")
    causes = [
        "at least one line",
        "does not exist",
        "unknown event 'Lost'",
        "'AMOUNT'",
        "4 of 9 rows",
    ]
    assert [
        cause in line for cause, line in zip(causes, outcome.out.splitlines(), strict=True)
    ] == [True] * 5
    assert (outcome.status, outcome.out[:7]) == (1, "line 7:")
    assert "3 more" in load("import-log", bad, *COLUMNS).error
    assert load("import-log", LOG, *COLUMNS, "--dry-run").status == 0
    assert "no Erstwhile store" in cli("status").error


class Chained(Counter):
    """Each needs the one after it to exist, and would fail the import if its effect ran."""

    lifecycle = Lifecycle(
        Transition(
            Added,
            to="open",
            guards=[
                lambda it, _: it.id == "c" or bool(current().get(Chained, chr(ord(it.id) + 1)))
            ],
            effects=[lambda *_: 1 / 0],
        )
    )


APP = [Chained]


def test_a_guard_sees_the_files_earlier_rows_and_no_effect_runs(load, monkeypatch):
    monkeypatch.setattr(logs, "BATCH", 1)
    text = "Invoice,Step,Date\nc,added,2024-01-01\nb,added,2024-01-02\na,added,2024-01-03\n"
    options = (*COLUMNS, "--type", "chained", "--app", f"{__name__}:APP", "--json")
    assert load("import-log", text, *options).json["added"] == 3


TABLE = """Code,Total Cost,ship_date,Notes
007,"1,234.50",5/19/2006 0:00:00,x

NA,"2,000",1/2/2013,y
"""
FIELDS = ("--field", "total_cost=decimal", "--field", "ship_date=date", "--field", "Code=text")


def test_columns_go_to_fields_and_cases_are_numbered_by_data_row(load, engine):
    outcome = load("import-values case", TABLE.replace("Total Cost", "total_cost"), *FIELDS)
    assert (outcome.out, "left out: Notes" in outcome.err) == (
        "2 rows: 2 created, 2 changed, 0 skipped\n",
        True,
    )
    assert engine.values.get(Case, "2") == {
        "total_cost": 2000,
        "ship_date": date(2013, 1, 2),
        "Code": "NA",
    }
    assert (engine.counts(Case), engine.values.get(Case, "1")["Code"]) == ({"new": 2}, "007")
    before = engine.position()
    assert load("import-values case", TABLE, "--json").json["changed"] == 0
    assert engine.position() == before


def test_a_bad_cell_stops_the_whole_file_unless_it_is_to_be_skipped(load, engine):
    for id in "ab":
        engine.fire(Invoice, id, Drafted())
    before, options = engine.position(), ("--id", "id", "--field", "n=integer")
    text = "id,n\na,1\nb,many\nb,1.5\nnobody,2\n"
    assert "line 3, column 'n'" in load("import-values invoice", text, *options).error
    assert engine.position() == before
    report = load("import-values invoice", text, *options, "--skip-invalid", "--json").json
    assert [(f["line"], f["column"]) for f in report["invalid"]] == [(3, "n"), (4, "n"), (5, "id")]
    assert engine.values.get_many(Invoice, ["a", "b"]) == {"a": {"n": 1}, "b": {}}


@pytest.mark.parametrize(
    ("cell", "type", "option"),
    [("03/04/2024", "date", "--day-first"), ('"1,234"', "decimal", "--decimal-comma")],
)
def test_an_ambiguous_column_names_the_option_that_settles_it(load, cell, type, option):
    given = ("import-values case", f"k,x\na,{cell}\n", "--field", f"x={type}")
    assert option in load(*given, "--skip-invalid").error
    assert load(*given, option).status == 0


def test_one_rows_mapping_is_a_plain_function(engine):
    for name, type in {"tags": "text_array", "price": "currency", "share": "percentage"}.items():
        engine.fields.define(Case, name, type)
    row = {" Tags": "a; b", "PRICE": "12,50 EUR", "share": "7,5%", "other": "x"}
    price = {"amount": D("12.50"), "currency": "EUR"}
    assert engine.values.from_row(Case, row) == {
        "tags": ["a", "b"],
        "price": price,
        "share": D("0.075"),
    }
    with pytest.raises(InvalidValue, match="share"):
        engine.values.from_row(Case, {"share": "200%"})


@pytest.mark.parametrize("command", ["list box", "history box =id"])
def test_a_cell_of_csv_cannot_become_a_formula(engine, cli, command):
    value = {
        "=key": "=1+1",
        "b": " +x",
        "c": "@x",
        "d": "-1+1",
        "e": "\tx",
        "f": -1.5,
        "g": 'a,"b"\n',
    }
    engine.fire(Box, "=id", Put(value=value), actor="@ada")
    header, row = csv.reader(io.StringIO(cli(*command.split(), "--csv").out))
    cells = dict(zip(header, row, strict=True))
    assert [cells[f"value.{key}"] for key in value] == [
        "'=1+1",
        "' +x",
        "'@x",
        "'-1+1",
        "'\tx",
        "-1.5",
        value["g"],
    ]
    assert {"'=id", "'@ada"} & set(row)
