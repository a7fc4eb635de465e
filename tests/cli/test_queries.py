import csv
import io
import os
import shlex
import tracemalloc
from contextlib import redirect_stdout

import pytest

from erstwhile import ActivityRecorded, Case
from erstwhile.cli import run
from tests.support.sales import FEBRUARY_15, TYPES, Made, Sale, sell


@pytest.fixture
def engine(open_engine, clock):
    engine = open_engine(TYPES, clock=clock)
    sell(engine, clock)
    return engine


@pytest.fixture
def ask(cli, engine, monkeypatch):
    monkeypatch.setenv("ERSTWHILE_APP", "tests.support.sales:TYPES")
    return lambda line, *more: cli(*shlex.split(line), *more)


@pytest.fixture
def ids(ask):
    def listed(options, *more):
        return "".join(each["id"] for each in ask(f"list sale --json {options}", *more).json)

    return listed


def test_a_filter_can_name_any_kind_of_field(ids):
    expected = {
        "": "abcd",
        "  ": "abcd",
        "customer in (Ann,Cy)": "acd",
        "customer IN ('Bo, Ltd' , Cy)": "bd",
        "customer not in (Ann, 'Bo, Ltd')": "d",
        "customer in ()": "",
        "total in (0.1, 7) and state = open": "d",
        "(id in (a) or id in (b))": "ab",
        "address.city in (null)": "acd",
        "address.city in ('null')": "",
        "address.city not in (Oslo)": "acd",
        "tags any_eq y": "ac",
        "tags all_eq x,y": "a",
        "tags in (x, z)": "a",
        "version > 1": "a",
        "state_since >= 2024-03-01T00:00:00Z": "ac",
    }
    assert {where: ids("--where", where) for where in expected} == expected


def test_a_filter_can_name_a_cases_attribute(ask, engine):
    for id, priority in (("x", "high"), ("y", "low")):
        engine.fire(Case, id, ActivityRecorded(activity="opened", attributes={"a:day": priority}))
    assert ask("counts case --where 'a:day in (high)' --json").json == {"opened": 1}
    found = ask("summarize case --by attributes.a:day --json").json
    assert [row["attributes.a:day"] for row in found] == ["high", "low"]


def test_a_time_in_a_filter_is_in_the_given_zone_unless_it_has_an_offset(ids, engine):
    engine.fields.define(Sale, "due", "date_time")
    engine.values.set(Sale, "a", {"due": "2024-01-31T23:30:00Z"})
    february = "--where 'created_at between 2024-02-01 and \"2024-02-29 23:59\"'"
    assert ids(february) == ""
    assert ids(f"{february} --tz Europe/Oslo") == "b"
    assert ids("--where 'due >= 2024-02-01' --tz Europe/Oslo") == "a"
    assert ids("--where 'due >= 2024-02-01T00:00:00Z' --tz Europe/Oslo") == ""


def test_is_not_empty_is_the_complement_of_is_empty(ids, engine):
    engine.fields.define(Sale, "note", "text")
    engine.fields.define(Sale, "codes", "text_array")
    engine.values.set_many(
        Sale,
        {"a": {"note": "x", "codes": ["x"]}, "b": {"note": None, "codes": None}},
    )
    engine.values.set(Sale, "c", {"note": "", "codes": []})
    for name in ("note", "codes", "address.city", "tags", "customer"):
        empty, present = (ids("--where", f"{name} is {test}") for test in ("empty", "not empty"))
        assert sorted(empty + present) == list("abcd"), name
    assert "d" in ids("--where 'note is empty'")


@pytest.mark.parametrize("limit", ["", "--limit 3", "--limit 99999999999999999999999"])
def test_a_list_goes_on_after_a_record_in_any_order(ids, limit):
    assert ids(f"--after a {limit}") == "bcd"
    assert ids(f"--order-by -total --after d {limit}") == "ca"
    assert ids(f"--order-by -total --after a {limit}") == ""
    assert ids(f"--order-by -total --after d --where 'customer != Cy' {limit}") == "ca"


def test_a_backdated_record_is_seen_by_at_and_not_by_known_at(ask, ids):
    assert ids(f"--at {FEBRUARY_15}") == "abd"
    assert ids(f"--known-at {FEBRUARY_15}") == "ab"
    for option, records in (("--at", 3), ("--known-at", 2)):
        moment = f"{option} {FEBRUARY_15} --json"
        assert ask(f"counts sale {moment}").json == {"open": records}
        assert ask(f"counts sale --where 'total > 1' {moment}").json == {"open": records - 1}
        assert ask(f"summarize sale {moment}").json == [{"count": records}]
    assert ask(f"show sale d --at {FEBRUARY_15}").status == 0
    assert "did not exist as known at" in ask(f"show sale d --known-at {FEBRUARY_15}").error


@pytest.mark.parametrize(
    ("kind", "format"), [("sqlite", ""), ("sqlite", "--json"), ("postgres", "--csv")]
)
def test_a_list_takes_no_more_memory_as_it_grows(ask, engine, monkeypatch, format):
    for size in (
        "cli.reading._BATCH",
        "cli.output._MOST_WRAPPED_ROWS",
        "cli.output._MOST_IN_MEMORY",
        "projections.queries.pages._ITERATED_AT_ONCE",
    ):
        monkeypatch.setattr(f"erstwhile.{size}", 50)
    with engine.transaction():
        for number in range(600):
            engine.fire(Sale, f"{number:0900}", Made(total=number))

    def peak(records):
        command = f"list sale --order-by -total --where 'total < {records}' {format}"
        with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere):
            tracemalloc.start()
            try:
                assert run(shlex.split(command)) == 0
                return tracemalloc.get_traced_memory()[1]
            finally:
                tracemalloc.stop()

    peak(1)  # The first run also fills caches.
    smaller = peak(200)
    # The ids of the later records alone would take 360 kB.
    assert peak(600) - smaller < 180_000


def test_a_summary_has_exact_totals_under_plain_names(ask):
    command = "summarize sale --by customer --sum total --max total --avg total --min created_at"
    command += " --order-by -count,-sum_total --limit 2"
    first, second = ask(f"{command} --json").json
    assert first == {
        "customer": "Ann",
        "count": 2,
        "sum_total": "0.30",
        "avg_total": "0.15",
        "min_created_at": "2024-01-10T00:00:00Z",
        "max_total": "0.20",
    }
    assert second["customer"] == "Bo, Ltd"
    rows = list(csv.DictReader(io.StringIO(ask(f"{command} --csv").out)))
    assert rows[0] == first | {"count": "2"}
    header, line, _ = ask(f"{command} --tz +01:00").out.splitlines()
    assert header.split() == list(first)
    assert line.split() == ["Ann", "2", "0.30", "0.15", "2024-01-10", "01:00:00+01:00", "0.20"]


def test_a_summary_takes_the_same_choices_as_a_list(ask):
    assert ask("summarize sale --state open --where 'total < 10' --sum total --json").json == [
        {"count": 2, "sum_total": "7.20"}
    ]
    assert ask("summarize sale --position 1 --json").json == [{"count": 1}]
    assert ask("summarize sale --by id --position 0 --csv").out == '"id","count"\n'


def test_a_period_is_in_its_own_zone_or_else_in_the_shared_one(ask):
    def months(options):
        found = ask(f"summarize sale --by created_at:month --json {options}").json
        return {row["created_at"]: row["count"] for row in found}

    assert months("") == {"2024-01-01": 3, "2024-03-01": 1}
    in_oslo = {"2024-01-01": 2, "2024-02-01": 1, "2024-03-01": 1}
    assert months("--zone Europe/Oslo --tz America/Lima") == months("--tz +01:00") == in_oslo


def test_a_custom_fields_name_may_hold_a_colon_or_a_comma(ask, engine):
    values = {"created_at:month": "May", "due:by": "2024-05-17", "net, kg": 3}
    for name, type in zip(values, ("text", "date", "integer"), strict=True):
        engine.fields.define(Sale, name, type)
    engine.values.set(Sale, "b", values)
    command = "summarize sale --by created_at:month --by due:by:month --sum 'net, kg'"
    assert ask(f"{command} --order-by '-sum_net, kg' --limit 1 --json").json == [
        {"created_at:month": "May", "due:by": "2024-05-01", "count": 1, "sum_net, kg": 3}
    ]


def test_a_summary_keeps_text_as_text_and_numbers_as_numbers(ask, engine):
    engine.fire(Sale, "e", Made(customer="=1+1\t[red]\x1b[2J", total="-1E-9"))
    command = "summarize sale --by customer --sum total --where 'id = e'"
    assert "=1+1\\t[red]\\x1b[2J" in ask(command).out
    _, row = csv.reader(io.StringIO(ask(f"{command} --csv").out))
    assert row == ["'=1+1\t[red]\x1b[2J", "1", "-0.000000001"]


def test_a_mistake_in_a_query_gets_one_line_that_names_the_cause(ask):
    causes = {
        "list sale --where 'id in a'": "a list in brackets",
        "list sale --where 'id in (a'": "`)` of a list",
        "list sale --where 'id in (a b)'": "expected `,` or `)` before 'b'",
        "list sale --where 'id in (a,,b)'": "lacks a value",
        "list sale --where 'id in (a,)'": "lacks a value",
        "list sale --where 'id not a'": "expected 'in'",
        "list sale --where 'total in (1, x)'": "total",
        "list sale --where 'created_at > soon'": "created_at",
        "list sale --order-by total --after z": "to start the page after",
        "list sale --known-at soon": "'soon' is not one clear time",
        "counts sale --where 'totl > 1'": "did you mean 'total'",
        "summarize sale --by creatd_at:month": "did you mean 'created_at'",
        "summarize sale --by created_at:year": "unknown period 'year'",
        "summarize sale --by customer:month": "no time or date",
        "summarize sale --by created_at:day --zone Mars": "--zone 'Mars' is not a time zone",
        "summarize sale --sum customer": "is not a number",
        "summarize sale --sum total --order-by total": "did you mean 'sum_total'",
    }
    for command, cause in causes.items():
        outcome = ask(command)
        assert cause in outcome.error, command
        assert outcome.out == ""
