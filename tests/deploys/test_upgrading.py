"""From the released formats to today's."""

import gzip
import json
import os
import sqlite3
import subprocess
import tarfile
import tempfile
from contextlib import ExitStack, closing
from functools import partial
from io import BytesIO
from pathlib import Path
from subprocess import PIPE
from typing import NamedTuple

import psycopg
import pytest
from psycopg.conninfo import conninfo_to_dict

from erstwhile import Engine, StoreError
from erstwhile.infrastructure.store.urls import is_postgres
from tests.deploys import released_process
from tests.support import everything
from tests.support.models import TYPES, Added, Addressed, Counter, User, day, sent_invoice
from tests.support.postgres import new_schema
from tests.support.processes import PATIENCE, ROOT, child, in_threads
from tests.support.projections import Revenue

RELEASE = "c8f2d49"
FORMAT = "SELECT value FROM erstwhile_meta WHERE name = 'format'"


def run_sql(url, statement):
    connect = partial(psycopg.connect, autocommit=True) if is_postgres(url) else sqlite3.connect
    with closing(connect(url)) as connection:
        cursor = connection.execute(statement)
        return cursor.fetchall() if cursor.description else None


def write_format(number, url):
    fixture = ROOT / f"tests/fixtures/format-{number}"
    if is_postgres(url):
        run_sql(url, gzip.decompress((fixture / "postgres.sql.gz").read_bytes()))
    else:
        Path(url).write_bytes(gzip.decompress((fixture / "sqlite.db.gz").read_bytes()))


def tables(url):
    if is_postgres(url):
        query = "SELECT tablename FROM pg_tables WHERE schemaname = current_schema()"
    else:
        query = "SELECT name FROM sqlite_master WHERE type = 'table'"
    return {name for (name,) in run_sql(url, query)}


def every_row(url):
    return {name: set(run_sql(url, f"SELECT * FROM {name}")) for name in tables(url)}


@pytest.fixture
def format_1(url):
    write_format(1, url)


def test_four_engines_can_migrate_a_store_at_once(format_1, url, open_engine, sql):
    [(newest,)] = sql("SELECT max(position) FROM erstwhile_events")
    assert in_threads(*[lambda: open_engine().position()] * 4) == [newest] * 4
    everything.check(url)


def test_the_worker_drops_what_format_1_had_derived(format_1, url):
    with everything.app(url) as engine:
        assert "erstwhile_state_format_1" in tables(url)
        assert engine.work() == []
        assert {each.ours for each in engine.status().generations} == {True}
        assert not [name for name in tables(url) if "format_1" in name or "generation_" in name]
        assert engine.verify() == []


def test_outside_readers_keep_their_rows_through_the_migration(format_1, url, sql):
    lines = partial(sql, "SELECT _key, lines FROM erstwhile_rows_revenue")
    with everything.app(url) as engine:
        assert lines() == [("Acme", 1)]
        sent_invoice(engine, "second")
        engine.work()
        assert lines() == [("Acme", 2)]


def test_migrate_says_what_it_did(format_1, cli):
    assert cli("migrate").out == "migrated from format 1 to 3\n"
    assert cli("migrate").out == "the store has format 3\n"


@pytest.mark.parametrize("number", [1, 2])
def test_no_other_command_migrates(url, cli, number):
    write_format(number, url)
    before = every_row(url)
    commands = ["check", "status", "verify", "export", "list invoice", "rebuild", "worker"]
    for command in [*commands, "fields define invoice size text"]:
        assert "run `erstwhile migrate`" in cli(*command.split()).error
    assert every_row(url) == before


def test_an_engine_says_that_it_has_migrated(format_1, open_engine, caplog):
    for _ in range(2):
        open_engine()
    assert caplog.text.count("has been migrated from format 1") == 1


@pytest.mark.parametrize("kind", ["postgres"])
@pytest.mark.parametrize("number", [1, 2, None], ids=["format 1", "format 2", "new"])
@pytest.mark.parametrize("rights", [None, "SELECT"])
def test_a_role_that_may_not_write_changes_nothing_through_any_function(
    url, open_engine, new_role, sql, number, rights
):
    if number:
        write_format(number, url)
    open_engine().fire(Counter, "more", Added())
    theirs = new_role(rights or "REFERENCES")
    before = every_row(url)
    owners = "SELECT proname FROM pg_proc WHERE prosecdef AND pronamespace = current_schema()"
    assert sql(f"{owners}::regnamespace") == [("erstwhile_alter",)]
    for name in [*(name for name, _ in before["erstwhile_meta"]), "request 0"]:
        with pytest.raises(psycopg.Error):
            run_sql(theirs, f"SELECT erstwhile_alter('erstwhile_meta', '{name}')")
    assert every_row(url) == before


@pytest.mark.parametrize("kind", ["postgres"])
def test_a_role_without_the_right_is_told_and_works_once_the_owner_has_migrated(
    format_1, new_role, open_engine, cli, sql
):
    restricted = new_role()
    with pytest.raises(StoreError, match="run `erstwhile migrate` as the store's owner"):
        open_engine(url=restricted)
    assert sql(FORMAT) == [("1",)]
    assert cli("migrate").status == 0
    engine = open_engine(url=restricted)
    assert engine.fire(User, "kim", Addressed(email="kim@x")).version == 1
    assert not engine.can(User, "lee", Addressed(email="ada@example.com"))
    assert engine.work() == []


@pytest.mark.parametrize("kind", ["postgres"])
def test_a_role_with_its_old_grants_does_everything_after_the_owners_warm_up(
    format_1, new_role, url
):
    restricted = new_role()
    with everything.app(url) as owner:
        owner.rebuild()
    everything.check(restricted)


@pytest.mark.parametrize("kind", ["postgres"])
def test_a_role_with_its_old_grants_reads_projections_once_the_owner_has_built_them(
    format_1, new_role, cli, url
):
    restricted = new_role()
    assert cli("migrate").status == 0
    with everything.app(restricted) as engine:
        with pytest.raises(StoreError, match="run `erstwhile rebuild` as the store's owner"):
            engine.projection(Revenue).get("Acme")
        with everything.app(url) as owner:
            owner.rebuild()
        assert engine.projection(Revenue).get("Acme").lines == 1


def open_without_permission(file):
    Engine(":memory:", TYPES).close()  # Everything is imported while it still can be.
    if os.geteuid() == 0:
        os.setuid(65534)
    try:
        Engine(file, TYPES).close()
    except StoreError as error:
        print(error)


def test_a_read_only_file_is_told_to_be_migrated_and_left_as_it_is():
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "store.db")
        write_format(1, str(file))
        before = file.read_bytes()
        file.chmod(0o444)
        Path(folder).chmod(0o777)
        program = f"from {__name__} import *; open_without_permission({str(file)!r})"
        with child("-c", program, stdout=PIPE) as process:
            assert "erstwhile migrate" in process.stdout.read()
        assert file.read_bytes() == before


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """Starts one of the programs of `released_process` with the code of the earlier release."""
    try:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    except (FileNotFoundError, subprocess.CalledProcessError):
        pytest.skip(f"needs git, and the commit {RELEASE}")
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(fileobj=BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    package = (folder / "application").rename(folder / "erstwhile")
    for layer in ("domain", "infrastructure", "projections"):
        (folder / layer).rename(package / layer)
    return partial(child, released_process.__file__, env=os.environ | {"PYTHONPATH": str(folder)})


@pytest.mark.slow
def test_a_timer_that_a_worker_of_format_1_discarded_fires(released, url, sql, open_engine):
    with released("discard_a_timer", url) as process:
        assert process.wait(PATIENCE) == 0
    assert sql("SELECT count(*) FROM erstwhile_outbox") == [(1,)]
    Offer = released_process.offer(days=7)
    engine = open_engine([Offer], clock=lambda: day(10))
    assert engine.work() == []
    assert engine.get(Offer, "a").state == "expired"


# What a replay gives after the writes below. Any other call has no right answer.
RIGHT_ANSWERS = {
    "can": False,
    "get": 4,
    "past get": 4,
    "history": 4,
    "find": ["ada", "kim", "lee"],
    "filter": ["lee"],
    "counts": {"sent": 2},
    "lookup": ["lee"],
    "cold lookup": ["lee"],
    "projection": 2,
}


class Outlived(NamedTuple):
    """What came of each call of a process of the earlier release, and the rows around them."""

    answers: dict
    errors: dict
    rows_before: dict
    rows_after: dict


@pytest.fixture(scope="module")
def outlived(store, released):
    """A process of the earlier release runs, while this release migrates the store and writes."""
    with released("outlive_the_migration", store, stdin=PIPE, stdout=PIPE) as process:
        assert process.stdout.readline() == "running\n"
        assert run_sql(store, FORMAT) == [("1",)]
        with everything.app(store, day(31)) as engine:
            engine.fire(Counter, "letters", Added())
            engine.fire(User, "lee", Addressed(email="lee@x"))
            sent_invoice(engine, "second")
            engine.rebuild("revenue")
        rows_before = every_row(store)
        printed, _ = process.communicate("go on\n", PATIENCE)
    return Outlived(**json.loads(printed), rows_before=rows_before, rows_after=every_row(store))


@pytest.fixture(scope="module")
def store(request, tmp_path_factory):
    """A store of format 1 that several tests share, since a process takes long to start."""
    with ExitStack() as stack:
        if request.param == "sqlite":
            url = str(tmp_path_factory.mktemp("shared") / "store.db")
        else:
            url = stack.enter_context(new_schema(request.getfixturevalue("postgres")))
        write_format(1, url)
        yield url


on_both_stores = pytest.mark.parametrize("store", ["sqlite", "postgres"], indirect=True)


@pytest.mark.slow
@on_both_stores
def test_a_running_process_of_the_earlier_release_changes_no_event_delivery_or_row(outlived):
    for table in outlived.rows_before.keys() - {"erstwhile_meta"}:
        assert outlived.rows_after[table] == outlived.rows_before[table]


@pytest.mark.slow
@on_both_stores
def test_a_running_process_of_the_earlier_release_leaves_nothing_behind(outlived, store):
    with everything.app(store) as engine:
        assert engine.work() == []
    new = tables(store) - outlived.rows_before.keys()
    assert {name for name in new if not name.startswith("erstwhile_present_")} == set()


@pytest.mark.slow
@on_both_stores
def test_a_running_process_of_the_earlier_release_gets_no_wrong_answer(outlived):
    assert outlived.answers == {
        call: RIGHT_ANSWERS.get(call, "an error") for call in outlived.answers
    }


@pytest.mark.slow
@on_both_stores
def test_each_error_of_a_running_process_of_the_earlier_release_names_the_upgrade(outlived):
    # SQLite counts the values of an insert before any trigger or view can speak.
    causes = ("upgrade", "erstwhile_events has 20 columns")
    errors = outlived.errors.items()
    assert {call: text for call, text in errors if not any(c in text for c in causes)} == {}


@pytest.mark.parametrize("kind", ["postgres"])
def test_a_store_migrates_through_a_url_that_names_its_schema(url, postgres):
    write_format(1, url)
    schema = conninfo_to_dict(url)["options"].partition("search_path=")[2]
    with everything.app(f"{postgres}{'&' if '?' in postgres else '?'}schema={schema}") as engine:
        assert engine.verify() == []
