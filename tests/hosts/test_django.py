"""Django has one set of settings to a process, so each of these starts its own."""

import json
import os
import shutil
import subprocess
import sys
from secrets import token_hex

import psycopg
import pytest
from psycopg.conninfo import conninfo_to_dict

from tests.support.processes import ROOT, run_python

CASES = "tests.hosts.django.cases"
LIBPQ = {"host": "PGHOST", "port": "PGPORT", "user": "PGUSER", "password": "PGPASSWORD"}


@pytest.fixture
def environment(kind, request, tmp_path):
    env = {name: value for name, value in os.environ.items() if name != "PGDATABASE"}
    env |= {"DJANGO_SETTINGS_MODULE": "tests.hosts.django.settings"}
    env |= {"REAL_FILE": str(tmp_path / "real.db"), "PYTHONPATH": str(ROOT)}
    if kind != "postgres":
        yield env | ({"TEST_FILE": str(tmp_path / "test.db")} if kind == "sqlite" else {})
        return
    server, name = request.getfixturevalue("postgres"), f"shop_{token_hex(4)}"
    given = conninfo_to_dict(server)
    with psycopg.connect(server, autocommit=True) as admin:
        admin.execute(f"CREATE DATABASE {name}")
        yield env | {LIBPQ[key]: given[key] for key in LIBPQ.keys() & given} | {"PGDATABASE": name}
        admin.execute(f"DROP DATABASE {name} WITH (FORCE)")
        assert not admin.execute(f"SELECT 1 FROM pg_database WHERE datname ~ '{name}'").fetchall()


@pytest.fixture
def python(environment, tmp_path):
    def run(*arguments, status=0, cwd=tmp_path):
        done = run_python(*arguments, cwd=cwd, env=environment)
        assert done.returncode == status, (done.stdout + done.stderr)[-6000:]
        return done

    return run


@pytest.mark.parametrize("kind", ["memory", "postgres"])
def test_djangos_runner_isolates_tests_and_leaves_nothing_behind(python, tmp_path):
    python("-m", "django", "test", CASES, "--noinput", "--shuffle", "1")
    assert list(tmp_path.iterdir()) == []


def test_pytest_django_does_so_too(environment, tmp_path):
    """In a new interpreter, which also shows that the imports work in Django's own order."""
    cases = ROOT / "tests/hosts/django/cases.py"
    options = ["-qx", "-o", "addopts=", "-p", "no:cacheprovider"]
    command = [sys.executable, "-m", "pytest", *options, cases]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    assert list(tmp_path.iterdir()) == []


def test_the_example_shop_passes_its_tests_and_its_commands_run(python, environment, tmp_path):
    shutil.copytree(ROOT / "docs/example/shop", tmp_path, dirs_exist_ok=True)
    del environment["DJANGO_SETTINGS_MODULE"]
    assert "no issues" in python("manage.py", "test", "--noinput").stdout
    assert "manage.py migrate" in python("manage.py", "erstwhile", "status", status=1).stderr
    python("manage.py", "migrate")
    placed = json.dumps({"customer": "acme", "total": "5"})
    python("manage.py", "erstwhile", "fire", "order", "1", "placed", "--data", placed)
    worked = python("manage.py", "erstwhile", "--settings=shop.settings", "worker", "--once")
    counts = python("manage.py", "erstwhile", "counts", "order", "--json")
    assert (worked.stderr, json.loads(counts.stdout)) == ("", {"placed": 1})


@pytest.mark.parametrize("kind", ["memory"])
def test_a_fault_in_the_settings_is_named_by_the_check(python, tmp_path, environment):
    (tmp_path / "wrong.py").write_text(
        "from tests.hosts.django.settings import *\n"
        "INSTALLED_APPS.pop()\n"
        "ERSTWHILE = {'TYPE': 'shop.domain:TYPES'}"
    )
    environment["DJANGO_SETTINGS_MODULE"] = "wrong"
    said = python("-m", "django", "check", status=1).stderr
    assert "erstwhile.E001" in said
    assert "did you mean 'TYPES'" in said


@pytest.mark.parametrize("kind", ["memory"])
def test_the_migration_of_another_test_database_cannot_reach_the_real_store(
    python, tmp_path, environment
):
    (tmp_path / "two.py").write_text(
        "from tests.hosts.django.settings import *\n"
        "DATABASES['events'] = DATABASES['default'] | {'NAME': 'events.db', 'TEST': {}}\n"
        "ERSTWHILE['DATABASE'] = 'events'"
    )
    (tmp_path / "test_seeding.py").write_text(
        "from django.db.models.signals import post_migrate\n"
        "from django.test import TestCase\n"
        "from erstwhile.django import engine\n"
        "post_migrate.connect(lambda **_: engine.cards.create('Seed'), weak=False)\n"
        "class Case(TestCase):\n"
        "    databases = '__all__'\n"
        "    def test(self): ..."
    )
    environment["DJANGO_SETTINGS_MODULE"] = "two"
    python("-m", "django", "migrate", "--database", "events")
    assert "would reach the real store" in python("-m", "django", "test", status=1).stderr


def test_a_models_rows_and_their_history_are_adopted(python):
    settings = "--settings=tests.adopting.legacy.settings"
    assert (
        "Ran 2 tests"
        in python("-m", "django", "test", "tests.adopting.legacy.cases", settings).stderr
    )


@pytest.mark.parametrize("kind", ["memory"])
def test_what_views_make_at_import_is_not_of_the_first_requests_tenant(python, tmp_path):
    (tmp_path / "views.py").write_text(
        "from tests.hosts.django.urls import *\n"
        "from erstwhile.django import Records\n"
        "wallets = Records(Wallet)\n"
        "urlpatterns.append(path('', lambda request: HttpResponse(wallets[0].tenant)))"
    )
    (tmp_path / "serve.py").write_text(
        "import django\n"
        "from django.conf import settings\n"
        "from django.core.management import call_command\n"
        "from django.test import Client\n"
        "django.setup()\n"
        "settings.ROOT_URLCONF, settings.ALLOWED_HOSTS = 'views', ['testserver']\n"
        "call_command('migrate', verbosity=0)\n"
        "for tenant in ('acme', 'globex'):\n"
        "    client = Client(headers={'x-tenant': tenant})\n"
        "    client.get('/open/1')\n"
        "    print(client.get('/').content.decode())"
    )
    assert python("serve.py").stdout.split() == ["acme", "globex"]


def with_database(tmp_path, environment, changes, script):
    """The arguments that run a script in a project whose database has some other settings."""
    (tmp_path / "changed.py").write_text(
        "from pathlib import Path\n"
        "from tests.hosts.django.settings import *\n"
        "INSTALLED_APPS, ERSTWHILE['OPTIONS'] = INSTALLED_APPS[:-1], {}\n"
        f"DATABASES['default'] |= {changes}"
    )
    environment["DJANGO_SETTINGS_MODULE"] = "changed"
    imports = "from django.db import connection; from erstwhile.django import engine; "
    return "-m", "django", "shell", "-v0", "-c", imports + script


@pytest.mark.parametrize("kind", ["postgres"])
def test_the_engine_connects_with_djangos_settings(python, tmp_path, environment, postgres):
    given = conninfo_to_dict(postgres) | {"dbname": environment["PGDATABASE"]}
    given["options"] = "-cwork_mem=5MB"
    (tmp_path / "services").write_text("[shop]\n" + "".join(f"{k}={v}\n" for k, v in given.items()))
    environment["PGSERVICEFILE"] = str(tmp_path / "services")
    options = (
        "{'service': 'shop', 'passfile': Path('/no/pass'), 'sslrootcert': Path('/no/c a&=.pem'), "
        "'keepalives_count': 7, 'sslcert': None, 'assume_role': 'pg_database_owner', "
        "'server_side_binding': True, 'prepare_threshold': 3, 'isolation_level': 2, 'pool': False}"
    )
    script = (
        "import json; engine.migrate(); connection.ensure_connection(); "
        "own = engine.internals.store._connector.connect(); "
        "ask = \"SELECT current_user, current_setting('work_mem')\"; "
        "print(json.dumps([[each.info.get_parameters(), each.execute(ask).fetchone()] "
        "for each in (connection.connection, own)]))"
    )
    changes = f"{{'NAME': '', 'OPTIONS': {options}}}"
    said = python(*with_database(tmp_path, environment, changes, script)).stdout
    (djangos, session), (ours, our_session) = json.loads(said)
    assert session == our_session == ["pg_database_owner", "5MB"]
    assert djangos["sslrootcert"] == "/no/c a&=.pem"
    del djangos["client_encoding"]
    assert {name: ours.get(name) for name in djangos} == djangos


@pytest.mark.parametrize("kind", ["sqlite"])
def test_the_engine_opens_a_file_as_django_does(python, tmp_path, environment):
    python("-m", "django", "migrate")
    changes = "{'NAME': 'file:real.db?mode=ro', 'OPTIONS': {'timeout': 43}}"
    script = (
        "print(engine.position(), engine.internals.store.lock_timeout); engine.cards.create('A')"
    )
    done = python(*with_database(tmp_path, environment, changes, script), status=1)
    assert (done.stdout, "readonly" in done.stderr) == ("0 43\n", True)


def test_without_autocommit_a_rollback_leaves_no_event(python, tmp_path, environment):
    python("-m", "django", "migrate")
    script = (
        "from django.db import transaction; from erstwhile import Card\n"
        "transaction.set_autocommit(False)\n"
        "engine.cards.create('A')\n"
        "transaction.rollback()\n"
        "with transaction.atomic(): engine.cards.create('B')\n"
        "transaction.rollback()\n"
        "print(engine.count(Card))"
    )
    assert python(*with_database(tmp_path, environment, {}, script)).stdout == "0\n"
