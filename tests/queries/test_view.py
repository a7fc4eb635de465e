"""The SQL view of a type's current state."""

import json
from contextlib import closing
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from secrets import token_hex
from uuid import UUID

import psycopg
import pytest

from erstwhile import Engine, F, Lifecycle, Transition
from tests.queries.orders import Address, IndexedOrder, Order, Placed, changed, place

VIEW = "erstwhile_records_order"
WHEN = datetime(1969, 12, 31, 23, 59, 59, 250_000, tzinfo=UTC)


def test_the_view_has_a_column_of_the_right_type_for_each_field(engine, cls, sql, kind):
    assert sql(f"SELECT count(*) FROM {VIEW}") == [(0,)]
    fields = {
        "customer": "Émile",
        "note": "a\0",
        "total": Decimal("310.50"),
        "discount": Decimal("0.123456789"),
        "items": 3,
        "weight": 0.5,
        "paid": True,
        "size": "large",
        "due": WHEN,
        "day": date(2025, 3, 30),
        "slot": time(8, 30),
        "wait": timedelta(minutes=90),
        "token": UUID(int=1),
        "address": Address(city="Oslo"),
        "tags": ["a", "\\u0000"],
    }
    with engine.scope("acme"):
        place(engine, cls, {"a": fields})
    expected = {"id": "a", "tenant": "acme", "workspace": "", "version": 1, "state": "open"}
    expected |= {name: value for name, value in fields.items() if name not in ("address", "note")}
    expected |= {"address__city": "Oslo", "address__floor": None}
    [row] = sql(f"SELECT {', '.join(expected)} FROM {VIEW}")
    found = dict(zip(expected, row, strict=True))
    if kind == "sqlite":
        found["tags"] = json.loads(found["tags"])
        expected |= {"discount": 0.123456789, "due": "1969-12-31 23:59:59.250000", "wait": 5400.0}
        expected |= {"day": "2025-03-30", "slot": "08:30:00.000000", "token": str(UUID(int=1))}
    else:
        assert str(found["total"]) == "310.50"
    assert found == expected


def test_a_host_joins_the_view_to_its_own_rows_once_its_events_are_in_the_log(
    engine, cls, kind, connect
):
    with closing(connect()) as connection:
        connection.execute("CREATE TABLE people (name text, country text)")
        connection.execute("BEGIN")
        connection.execute("INSERT INTO people VALUES ('ada', 'UK')")
        with engine.transaction(connection=connection):
            place(engine, cls, {"a": {"customer": "ada", "total": 5}})
        joined = f"SELECT country, total FROM people JOIN {VIEW} ON customer = name"
        if kind == "postgres":
            assert connection.execute(joined).fetchall() == []
            connection.execute("COMMIT")
        assert connection.execute(joined).fetchall() == [("UK", 5)]


def test_fields_whose_names_a_database_would_confuse_each_get_a_column(open_engine, sql):
    class Confusing(Order, name="order"):
        Items: int = 7
        ID: str = "mine"

    place(open_engine([Confusing]), Confusing, {"a": {"items": 1}})
    assert sql(f'SELECT items, "Items_2", id, "ID_2" FROM {VIEW}') == [(1, 7, "a", "mine")]


class NewerOrder(Order, name="order"):
    coupon: str = "none"


def test_the_view_and_views_upon_it_outlive_a_rebuild_a_deploy_and_a_rollback(
    open_engine, sql, clock
):
    old = open_engine([Order], clock=clock)
    place(old, Order, {"a": {"total": 1}})
    sql(f"CREATE VIEW report AS SELECT id, total FROM {VIEW}")
    old.rebuild()
    assert sql("SELECT total FROM report") == [(1,)]

    new = open_engine([NewerOrder], clock=clock)
    new.fire(NewerOrder, "a", changed(total=2))
    assert sql(f"SELECT total, coupon FROM {VIEW}") == [(2, "none")]
    assert sql("SELECT total FROM report") == [(2,)]

    new.close()
    old.fire(Order, "a", changed(total=3))
    assert sql("SELECT total FROM report") == [(3,)]


def test_a_warm_up_leaves_the_view_with_the_code_that_is_running(open_engine, sql, clock):
    old = open_engine([Order], clock=clock)
    place(old, Order, {"a": {"total": 1}})
    warming = open_engine([IndexedOrder], clock=clock)
    warming.rebuild()
    old.fire(Order, "a", changed(total=2))
    assert warming.count(IndexedOrder, where=F("total") == 2) == 1
    old.fire(Order, "a", changed(total=3))
    assert sql(f"SELECT total FROM {VIEW}") == [(3,)]


class Retyped(Order, name="order"):
    items: str = "many"
    lifecycle = Lifecycle(Transition(Placed, to="open"))

    def apply(self, event):
        pass


@pytest.mark.parametrize("kind", ["postgres"])
def test_status_says_why_the_view_cannot_follow_and_the_code_works_on(open_engine, sql, clock):
    place(open_engine([Order], clock=clock), Order, {"a": {}})
    sql(f"CREATE VIEW report AS SELECT items FROM {VIEW}")
    new = open_engine([Retyped], clock=clock)
    place(new, Retyped, {"b": {}})
    assert new.count(Retyped, where=F("items") == "many") == 2
    [problem] = [each.error for each in new.status().generations if each.error]
    assert VIEW in problem
    sql("DROP VIEW report")
    clock.advance(timedelta(minutes=1))
    new.work()
    assert sql(f"SELECT items FROM {VIEW}") == [("many",), ("many",)]
    assert not any(each.error for each in new.status().generations)


@pytest.fixture
def role(sql, url):
    """Makes the URL for a new role with some rights on the store's tables, and no others."""
    names = []

    def make(rights):
        names.append(name := f"role_{token_hex(4)}")
        [(schema,)] = sql("SELECT current_schema()")
        sql(f"CREATE ROLE {name} LOGIN; GRANT USAGE ON SCHEMA {schema} TO {name}")
        sql(f"GRANT {rights} ON ALL TABLES IN SCHEMA {schema} TO {name}")
        return url.replace("postgres@", f"{name}@")

    yield make
    for name in names:
        sql(f"DROP OWNED BY {name}; DROP ROLE {name}")


@pytest.mark.parametrize("kind", ["postgres"])
def test_a_role_that_may_create_nothing_still_deploys_and_readers_keep_their_rights(
    open_engine, role
):
    open_engine([])
    writer, reader = role("SELECT, INSERT, UPDATE, DELETE"), role("SELECT")
    for total, cls in enumerate([Order, IndexedOrder]):
        with Engine(writer, [cls]) as engine:
            place(engine, cls, {str(total): {"total": total}})
            engine.rebuild()
        with Engine(reader, [cls]) as engine:
            assert engine.count(cls, where=F("total") == total) == 1
    with psycopg.connect(reader) as connection:
        assert connection.execute(f"SELECT sum(total) FROM {VIEW}").fetchall() == [(1,)]
        with pytest.raises(psycopg.errors.NoDataFound):
            connection.execute("SELECT erstwhile_alter('erstwhile_meta', 'request 0')")
