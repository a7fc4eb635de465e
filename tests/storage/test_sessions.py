"""A store keeps to its schema, and does not depend on a session's settings or adapters."""

from datetime import UTC, date, datetime
from decimal import Decimal
from urllib.parse import quote
from uuid import uuid4

import psycopg
import pytest
from psycopg.types.numeric import FloatLoader
from pydantic import BaseModel

from erstwhile import F, InvalidInput, Projection
from erstwhile.infrastructure.store.urls import with_our_options
from tests.support.models import Added, Box, Counter, Put
from tests.support.postgres import in_schema
from tests.support.projections import Trail, trail


@pytest.fixture
def kind():
    return "postgres"


def schema_of(url):
    with psycopg.connect(url) as connection:
        return connection.execute("SELECT current_schema()").fetchone()[0]


def objects_in(url):
    with psycopg.connect(url) as connection:
        sql = "SELECT oid FROM pg_class WHERE relnamespace = current_schema()::regnamespace"
        return set(connection.execute(sql))


def test_a_store_that_is_found_later_on_the_path_stays_there(open_engine, url, new_url, postgres):
    open_engine([Counter]).fire(Counter, "a", Added())
    empty = new_url()
    both = in_schema(postgres, f"{schema_of(empty)},{schema_of(url)}")
    engine = open_engine([Counter, Trail], url=both)
    engine.rebuild()
    assert (trail(engine), objects_in(empty)) == ([1], set())


def test_a_store_leaves_another_on_its_path_alone(open_engine, url, new_url, postgres):
    other = open_engine([Counter, Trail])
    other.fire(Counter, "a", Added())
    other.work()
    before = objects_in(url)
    open_engine([], url=(first := new_url()))
    both = in_schema(postgres, f"{schema_of(first)},{schema_of(url)}")
    engine = open_engine([Counter, Trail], url=both)
    assert trail(engine) == []
    engine.rebuild()
    assert (trail(other), objects_in(url)) == ([1], before)


def test_a_named_schema_is_created_joined_and_followed_through_a_rename(open_engine, url, sql):
    name, later = f'Odd\'s :x "{uuid4().hex}" $1 %s\\', f"later_{uuid4().hex}"
    engine = open_engine([Counter, Trail], url=f"{url}&schema={quote(name)}")
    try:
        with psycopg.connect(url) as host, engine.transaction(connection=host):
            engine.fire(Counter, "a", Added())
        engine.rebuild()
        assert (trail(engine), objects_in(url)) == ([1], set())
    finally:
        sql('ALTER SCHEMA "{}" RENAME TO {}'.format(name.replace('"', '""'), later))
    try:
        assert open_engine(url=f"{url}&schema={later}").fire(Counter, "a", Added()).total == 2
    finally:
        sql(f"DROP SCHEMA {later} CASCADE")


def test_our_options_are_taken_out_of_either_form_of_url():
    url = "postgresql://h/d?schema=a%20b&port=1&pgbouncer=true"
    assert with_our_options(url) == ("postgresql://h/d?port=1", True, "a b", None)
    text = r"password='x schema=y' schema = 'it\'s'"
    assert with_our_options(text) == ("password='x schema=y'", False, "it's", None)
    with pytest.raises(InvalidInput, match="1 to 63 bytes"):
        with_our_options("postgresql://h/d?schema=")


class Awkward(BaseModel):
    at: datetime = datetime.max.replace(tzinfo=UTC)
    day: date = date(2024, 1, 2)
    ratio: float = 0.1 + 0.2
    total: Decimal = Decimal(0)
    text: str = "\\日本"


class Awkwards(Projection[Awkward]):
    name, row, types, inline = "awkward", Awkward, [Box], True

    def keys(self, record):
        return ["k"]

    def fold(self, key, row, record):
        row = row or Awkward()
        row.total += Decimal("0.10")
        return row


SETTINGS = [
    "DateStyle=SQL,DMY",
    "TimeZone=Europe/Berlin",
    "extra_float_digits=0",
    "standard_conforming_strings=off",
    "client_encoding=LATIN1",
    "bytea_output=escape",
    "IntervalStyle=iso_8601",
]


def test_settings_and_adapters_change_nothing_on_our_connections_or_the_hosts(
    open_engine, url, monkeypatch
):
    odd = url + quote("".join(f" -c{setting}" for setting in SETTINGS))
    process_wide = psycopg.adapt.AdaptersMap(psycopg.adapters)
    process_wide.register_loader("numeric", FloatLoader)
    monkeypatch.setattr(psycopg.postgres, "adapters", process_wide)
    engine = open_engine([Box, Awkwards], url=odd)
    engine.fire(Box, "日本", Put(value="日本"))
    with psycopg.connect(odd) as host:
        with engine.transaction(connection=host):
            engine.fire(Box, "日本", Put(value="語"))
        assert host.info.parameter_status("client_encoding") == "LATIN1"
        assert host.execute("SELECT 0.1").fetchone() == (0.1,)
    rows, expected = engine.projection(Awkwards), Awkward(total="0.20")
    assert rows.get("k") == expected
    assert rows.count(where=(F("ratio") == expected.ratio) & (F("day") == expected.day)) == 1
    assert engine.verify() == []


@pytest.mark.parametrize("pooled", ["", "&pgbouncer=true"])
def test_every_write_is_synced_though_the_session_says_otherwise(open_engine, url, pooled):
    store = open_engine(url=f"{url}%20-csynchronous_commit%3Doff{pooled}").internals.store
    with store.locked("any"):
        assert store.value("SHOW synchronous_commit") == "on"
