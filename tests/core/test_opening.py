import subprocess
import sys

import pytest

from erstwhile import Engine, InvalidInput, StoreError
from erstwhile.infrastructure.store.urls import hide_passwords, is_postgres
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
        "host=h password='hun ter2",
        r"host=h password=hun\ ter2",
        "host=h password=hun&ter2",
        "Server=h;Password=hunter2",
    ],
)
def test_a_password_is_hidden_however_it_is_given(url):
    assert "hun" not in hide_passwords(url) and "ter2" not in hide_passwords(url)


@pytest.mark.parametrize("name", ["env=prod.db", "a=1 b=2.db", "./host=h.db", "my host=h.db"])
def test_a_name_with_an_equals_sign_is_still_a_file(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    Engine(name).close()
    assert (tmp_path / name).is_file()


@pytest.mark.parametrize(
    "form", ["host={} dbname=x", "passfile={}/none host={}", "hots={} password=hunter2"]
)
def test_a_libpq_string_with_a_path_is_never_a_file(tmp_path, monkeypatch, form):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(StoreError, match="cannot connect|not a valid PostgreSQL") as caught:
        Engine(form.format(tmp_path, tmp_path))
    assert "hunter2" not in str(caught.value)
    assert list(tmp_path.iterdir()) == []


def test_any_keyword_of_libpq_or_of_ours_names_postgresql():
    assert is_postgres("sslrootcert=/etc/root.crt") and is_postgres("schema = 'a/b'")


@pytest.mark.parametrize("option", [{"lock_timeout": "5"}, {"pool_size": "5"}, {"pool_size": 0}])
def test_a_bad_setting_is_named(option):
    with pytest.raises(InvalidInput, match=next(iter(option))):
        Engine(":memory:", **option)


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
