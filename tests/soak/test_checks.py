"""The final checks notice each kind of damage."""

import sqlite3
from contextlib import closing

import pytest

from tests.soak import app
from tests.soak.journal import Journal
from tests.soak.operations import OPERATIONS
from tests.soak.run import examine
from tests.soak.writer import ACKNOWLEDGED, NOT_STORED, Writer


@pytest.fixture
def url(tmp_path):
    return str(tmp_path / "soak.db")


@pytest.fixture
def journal(tmp_path):
    return Journal(tmp_path, "writer")


@pytest.fixture
def engine(url, journal):
    with app.open_engine(url, journal) as engine:
        app.prepare(engine)
        yield engine


@pytest.fixture
def problems(engine, url, tmp_path):
    return lambda: "\n".join(examine(url, tmp_path)[1])


def answer(journal, outcome):
    journal.note("tried", kind="tick", op="a", attempt="a-1")
    journal.note("answered", attempt="a-1", outcome=outcome, error=None)


def tamper(url, statement):
    with closing(sqlite3.connect(url, isolation_level=None)) as connection:
        connection.execute(statement)


def test_a_run_in_which_nothing_was_written_fails(problems):
    assert problems().splitlines() == [
        *(f"no {kind} was acknowledged" for kind in OPERATIONS),
        "no rebuild finished",
        "the worker delivered nothing",
    ]


def test_an_acknowledged_write_that_is_missing_is_noticed(journal, problems):
    answer(journal, ACKNOWLEDGED)
    assert "tick a was acknowledged, and is lost" in problems()


def test_a_write_that_is_stored_twice_is_noticed(engine, journal, problems):
    writer = Writer(engine, journal, seed=1)
    writer.write("tick", "a")
    writer.write("tick", "a")
    assert "tick a is stored 2 times" in problems()


def test_a_failed_write_that_was_stored_is_noticed(engine, journal, problems):
    answer(journal, NOT_STORED)
    with engine.context(op="a", attempt="a-1"):
        OPERATIONS["tick"].write(engine, "a")
    assert "its writer was told otherwise" in problems()


def test_half_a_transfer_is_noticed(engine, problems):
    engine.fire(app.Account, app.ACCOUNTS[0], app.Posted(amount=-1))
    assert "the ledger is out of balance" in problems()


def test_a_deferred_effect_that_never_ran_is_noticed(engine, journal, url, problems):
    writer = Writer(engine, journal, seed=1)
    writer.write("transfer", "a")
    writer.write("card", "b")
    tamper(url, "DELETE FROM erstwhile_deliveries")
    found = problems()
    assert "the effect of position" in found
    assert "the delayed handler of b never ran" in found


def test_derived_rows_that_differ_from_the_log_are_noticed(url, problems):
    tamper(url, "UPDATE erstwhile_rows_inline_balances SET amount = 0")
    assert "verify: " in problems()
