import shlex

import pytest

from tests.support.models import Drafted, Invoice, Order, Paid, day, sent_invoice


@pytest.fixture
def story(engine, clock):
    clock.now = day(4)
    sent_invoice(engine, at=day(1), actor="ada")
    engine.fire(Invoice, "a", Paid(), at=day(3))
    engine.fire(Invoice, "b", Drafted(customer="[red]\x1b[2J"), at=day(4))


def test_show_prints_a_record_now_or_as_it_was(cli, story):
    data = {"customer": "Acme", "total": "10"}
    expected = {"type": "invoice", "id": "a", "version": 3, "state": "sent", "data": data}
    for moment in (["--version", 3], ["--position", 3], ["--at", "2024-01-03"]):
        assert cli("show", "invoice", "a", *moment, "--json").json == expected
    assert "version 4, paid" in cli("show", "invoice", "a").out


def test_a_time_without_an_offset_is_in_the_given_zone(cli, story):
    asked = ("--json", "counts", "invoice", "--at", "2024-01-03 20:00")
    assert cli(*asked).json == {"sent": 1}
    assert cli("--tz", "America/New_York", *asked).json == {"paid": 1}


def test_history_and_list_print_plain_json(cli, story):
    assert cli("history", "invoice", "a", "--json").json[0] == {
        "version": 1,
        "position": 1,
        "event": "drafted",
        "source": None,
        "target": "draft",
        "actor": "ada",
        "at": "2024-01-02T00:00:00+00:00",
        "data": {"customer": "Acme"},
    }
    assert [r["id"] for r in cli("list", "invoice", "--json").json] == ["a", "b"]
    assert [r["id"] for r in cli("list", "invoice", "--limit", 1, "--json").json] == ["a"]
    assert cli("list", "invoice", "--state", "sent", "--json").json == []


@pytest.mark.parametrize("command", ["show invoice b", "history invoice b", "list invoice"])
def test_stored_text_reaches_the_terminal_as_text(cli, story, command):
    assert "[red]\\x1b[2J" in cli(*command.split()).out


def test_a_scoped_type_is_read_through_its_tenant(cli, engine):
    with engine.scope("t"):
        engine.fire(Order, "1", Drafted())
    assert cli("counts", "order", "--tenant", "t", "--json").json == {"draft": 1}
    assert cli("list", "order", "--all-tenants", "--json").json[0]["tenant"] == "t"


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("show invoice nope", "does not exist"),
        ("show invoce a", "did you mean 'invoice'"),
        ("show invoice a --at soon", "'soon' is not one clear time"),
        ("show invoice a --version x", "--version"),
        ("counts order", "--tenant"),
        ("counts invoice --tz Mars/Base", "not a time zone"),
        ("counts invoice --workspace w", "needs --tenant"),
        ("counts invoice --app nowhere:app", "No module named 'nowhere'"),
        ("counts invoice --app os:sep", "must be a list of types"),
        ("shwo", "shwo"),
    ],
)
def test_a_mistake_gets_one_line_that_names_the_cause(cli, story, command, cause):
    outcome = cli(*command.split())
    assert cause in outcome.error
    assert outcome.out == ""


def test_a_command_that_reads_never_creates_a_store(cli, tmp_path):
    for _ in range(2):
        assert "no Erstwhile store" in cli("counts", "case").error
    assert list(tmp_path.iterdir()) == []


def test_the_demo_keeps_to_its_own_store_and_its_suggestions_work(cli, monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    for _ in range(2):
        told, _, suggestions = cli("demo").out.partition("Try next\n")
        assert "an invoice needs at least one line" in told
        assert "starts from the snapshot" in told
    for line in suggestions.splitlines():
        if " console " not in line:
            assert cli(*shlex.split(line)[1:]).status == 0
    assert "no Erstwhile store" in cli("counts", "case").error
