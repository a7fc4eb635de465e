import subprocess
import sys

import pytest

from erstwhile import Engine, InvalidInput, StoreError
from erstwhile.infrastructure.store.urls import hide_passwords
from tests.core.test_transactions import add_from_a_process
from tests.support.processes import in_processes


def test_eight_processes_open_an_empty_store_at_once(url):
    assert in_processes(add_from_a_process, [(url, 1, str(n)) for n in range(8)]) == [[1]] * 8


def test_a_newer_format_is_refused(engine, open_engine, sql):
    sql("UPDATE erstwhile_meta SET value = '99' WHERE name = 'format'")
    with pytest.raises(StoreError, match="format 99.*upgrade"):
        open_engine()


def test_a_closed_engine_says_so(engine):
    engine.close()
    with pytest.raises(StoreError, match="closed"):
        engine.position()


def test_a_url_of_another_database_is_not_taken_for_a_file():
    with pytest.raises(InvalidInput, match=r"mysql://ada:\*\*\*@"):
        Engine("mysql://ada:secret@127.0.0.1/shop")


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://ada:hunter2@h/db",
        "postgresql://ada:hun@ter2/x@h/db",
        "postgresql://h/db?password=hunter2&sslmode=require",
        "postgresql:/ada:hunter2@h/db",
        "host=h password='hun ter2' user=ada",
    ],
)
def test_a_password_is_hidden_however_it_is_given(url):
    assert "hun" not in hide_passwords(url) and "ter2" not in hide_passwords(url)


def test_psycopg_is_imported_only_for_postgresql():
    program = "import sys, erstwhile; erstwhile.Engine(':memory:'); print('psycopg' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False\n"


@pytest.mark.parametrize(
    "statement, unloaded",
    [
        ("import erstwhile", "erstwhile.domain.model.aggregate"),
        ("from erstwhile import Aggregate, Event, F, Lifecycle, snapshots", "erstwhile.engine"),
        ("from erstwhile import Projection, TimeInState, Card, Run", "erstwhile.engine"),
        ("from erstwhile import Engine", "psycopg"),
        ("import erstwhile.testing, erstwhile.types", "psycopg"),
        ("from erstwhile import *", "psycopg"),
    ],
)
def test_a_program_imports_only_what_it_uses(statement, unloaded):
    program = f"{statement}; import sys; print({unloaded!r} in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False\n"
