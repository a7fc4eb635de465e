import sqlite3
from contextlib import closing
from uuid import uuid4

import psycopg
import pytest

from tests.deploys.versions import New, Old


@pytest.fixture
def deploy(open_engine, clock):
    """Starts one version of the code. All of them share the store and the clock."""
    return lambda *types, **options: open_engine(types, clock=clock, **options)


@pytest.fixture
def old(deploy):
    return deploy(Old)


@pytest.fixture
def new(deploy):
    return deploy(New)


@pytest.fixture
def small_batches(monkeypatch):
    """A batch has four events, so that twenty make a long build."""
    monkeypatch.setattr("erstwhile.projections.rebuild.builder.NEAR", 4)
    monkeypatch.setattr("erstwhile.projections.state.building._PAGE", 4)
    monkeypatch.setattr("erstwhile.infrastructure.store.log.BATCH", 4)


@pytest.fixture
def host(kind, url):
    """An application's own connection, whose transaction an engine can join."""
    with closing(
        psycopg.connect(url) if kind == "postgres" else sqlite3.connect(url)
    ) as connection:
        yield connection


@pytest.fixture
def new_role(url, sql):
    """Makes a PostgreSQL role with rights on the tables that exist now, and returns its URL."""
    role = f"role_{uuid4().hex}"

    def make(rights="SELECT, INSERT, UPDATE, DELETE"):
        [(schema,)] = sql("SELECT current_schema()")
        sql(f"GRANT USAGE ON SCHEMA {schema} TO {role}")
        sql(f"GRANT {rights} ON ALL TABLES IN SCHEMA {schema} TO {role}")
        return f"{url}%20-crole%3D{role}"

    sql(f"CREATE ROLE {role}")
    yield make
    sql(f"DROP OWNED BY {role}; DROP ROLE {role}")
