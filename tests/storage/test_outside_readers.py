"""A rebuild or a deploy changes rows, and nothing else."""

import psycopg
import pytest
from pydantic import BaseModel

from erstwhile import Projection, StoreError
from tests.support.models import Added, Counter
from tests.support.processes import PATIENCE, in_threads

on_postgres = pytest.mark.parametrize("kind", ["postgres"])
ROWS, VIEW = "erstwhile_rows_totals", "erstwhile_records_counter"
WAITING = f"SELECT 1 FROM pg_locks WHERE relation = '{VIEW}'::regclass AND NOT granted"


class Total(BaseModel):
    total: int = 0


class Totals(Projection[Total]):
    name, row, types = "totals", Total, [Counter]

    def keys(self, record):
        return [record.id]

    def fold(self, key, row, record):
        return self.row(total=(row.total if row else 0) + record.event.n)


class Wider(Total):
    note: str = "new"


class WiderTotals(Totals):
    version, row, indexes = 2, Wider, ["note"]


class WiderCounter(Counter, name="counter"):
    note: str = "new"


def filled(engine):
    engine.fire(Counter, "a", Added(n=5))
    engine.work()
    return engine


@pytest.fixture
def engine(open_engine):
    return filled(open_engine([Counter, Totals]))


def deploy(open_engine):
    class Rows(WiderTotals):
        types = [WiderCounter]

    new = open_engine([WiderCounter, Rows])
    for _ in range(2):
        assert new.work() == []
    return new


def may(role_url, statement):
    with psycopg.connect(role_url) as connection:
        try:
            connection.execute(statement)
        except psycopg.errors.InsufficientPrivilege:
            return False
    return True


@on_postgres
def test_revoked_rights_stay_revoked_and_column_grants_stay(open_engine, sql, new_role):
    (analyst, as_analyst), (clerk, as_clerk) = new_role(), new_role()
    [(schema,)] = sql("SELECT current_schema()")
    sql(f"ALTER DEFAULT PRIVILEGES IN SCHEMA {schema} GRANT SELECT ON TABLES TO {analyst}")
    engine = filled(open_engine([Counter, Totals]))
    sql(f"REVOKE ALL ON ALL TABLES IN SCHEMA {schema} FROM {analyst}")
    sql(f"GRANT SELECT (total) ON {ROWS}, {VIEW} TO {clerk}")
    for change in (engine.rebuild, lambda: deploy(open_engine)):
        change()
        listed = "SELECT relname FROM pg_class WHERE relnamespace = current_schema()::regnamespace"
        tables = sql(f"{listed} AND relkind IN ('r', 'v')")
        assert [table for (table,) in tables if may(as_analyst, f"TABLE {table}")] == []
        for table in (ROWS, VIEW):
            assert may(as_clerk, f"SELECT total FROM {table}")
            assert not may(as_clerk, f"TABLE {table}")


@on_postgres
def test_an_administrators_rebuild_leaves_the_application_the_owner(open_engine, sql, new_role):
    owner, as_owner = new_role("USAGE, CREATE")
    application = filled(open_engine([Counter], url=as_owner))
    open_engine([Counter, Totals]).rebuild()
    owners = "SELECT DISTINCT tableowner FROM pg_tables WHERE schemaname = current_schema()"
    assert sql(owners) == [(owner,)]
    assert application.fire(Counter, "a", Added()).total == 6


@on_postgres
def test_another_roles_views_and_a_publication_go_on(open_engine, sql, new_role):
    (_, as_owner), (analyst, _) = new_role("USAGE, CREATE"), new_role("USAGE, CREATE")
    engine = filled(open_engine([Counter, Totals], url=as_owner))
    sql(
        f"GRANT SELECT ON {ROWS} TO {analyst}; CREATE PUBLICATION {analyst} FOR TABLE {ROWS};"
        f"SET ROLE {analyst}; CREATE VIEW mine AS SELECT total FROM {ROWS};"
        f"CREATE MATERIALIZED VIEW kept AS SELECT total FROM {ROWS}"
    )
    sql(f"UPDATE {ROWS} SET total = 0")
    engine.rebuild()
    published = sql(f"SELECT tablename FROM pg_publication_tables WHERE pubname = '{analyst}'")
    sql(f"DROP PUBLICATION {analyst}")
    assert (published, sql("TABLE mine")) == ([(ROWS,)], [(5,)])


@on_postgres
@pytest.mark.parametrize("table", [ROWS, VIEW])
@pytest.mark.parametrize("change", ["rebuild", "deploy"])
def test_a_report_that_began_earlier_sees_its_own_moment(
    engine, open_engine, url, sql, table, change
):
    with psycopg.connect(url) as report:
        report.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ
        report.execute("SELECT 1")
        engine.fire(Counter, "a", Added())
        for _ in range(2):
            engine.rebuild() if change == "rebuild" else deploy(open_engine)
        assert report.execute(f"SELECT total FROM {table}").fetchall() == [(5,)]
        assert sql(f"SELECT total FROM {table}") == [(6,)]
    engine.work()
    assert "UNION" not in sql(f"SELECT pg_get_viewdef('{VIEW}')")[0][0]
    assert {each.stage for each in engine.status().generations} == {"ready"}


def test_an_index_and_a_trigger_that_were_added_by_hand_stay(engine, open_engine, sql, kind):
    sql("CREATE TABLE seen (total integer)")
    sql(f"CREATE UNIQUE INDEX mine ON {ROWS} (total)")
    action = "BEGIN INSERT INTO seen VALUES (NEW.total); END"
    if kind == "postgres":
        body = action.replace("END", "RETURN NEW; END")
        sql(f"CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS '{body}'")
        action = "EXECUTE FUNCTION note()"
    sql(f"CREATE TRIGGER noted AFTER INSERT ON {ROWS} FOR EACH ROW {action}")
    engine.rebuild()
    new = deploy(open_engine)
    new.fire(WiderCounter, "b", Added(n=2))
    new.work()
    assert sql("SELECT * FROM seen") == [(2,)]
    assert sql(f"SELECT DISTINCT note FROM {ROWS}") == [("new",)]
    sql("DROP INDEX mine")
    assert (engine.projection(Totals).get("b"), engine.verify()) == (Total(total=2), [])


def test_a_rebuild_that_would_lose_something_is_refused_before_it_starts(engine, open_engine, sql):
    class Narrow(BaseModel):
        other: int = 0

    class NarrowTotals(Totals):
        version, row = 2, Narrow

    sql(f"CREATE VIEW of_rows AS SELECT total FROM {ROWS}")
    sql("CREATE VIEW of_state AS SELECT id FROM {present counter}")
    before = engine.position(), engine.status().generations
    with pytest.raises(StoreError, match="of_rows"):
        open_engine([Counter, NarrowTotals]).rebuild("totals")
    with pytest.raises(StoreError, match="of_state would not follow"):
        engine.rebuild("state")
    assert (engine.position(), engine.status().generations) == before


@on_postgres
def test_writers_do_not_wait_while_an_inline_projections_rows_are_moved(open_engine):
    class Inline(Totals):
        inline = True

    engine = filled(open_engine([Counter, Inline]))
    store, live = engine.internals.store, engine.internals.projections["totals"]
    with store.locked(live.builder.lock), store.locked(live.derivation.publishing_lock):
        [counter] = in_threads(lambda: engine.fire(Counter, "a", Added()))
    assert counter.total == engine.projection(Inline).get("a").total == 6


@on_postgres
def test_a_report_that_has_the_view_open_keeps_it_and_status_says_so(engine, open_engine, url, sql):
    def errors(engine):
        return [each.error for each in engine.status().generations if each.error]

    with psycopg.connect(url) as report:
        report.execute(f"TABLE {VIEW}")
        new = open_engine([WiderCounter])
        new.fire(WiderCounter, "a", Added())
        new.work()
        assert errors(new) == [f"it gets the name {VIEW} once a transaction that reads it ends"]
    later = open_engine([WiderCounter])
    later.work()
    assert (errors(later), sql(f"SELECT total FROM {VIEW}")) == ([], [(6,)])


@on_postgres
def test_writers_do_not_wait_while_a_rebuild_waits_for_a_report(engine, open_engine, url):
    writer, tries = open_engine([Counter], lock_timeout=PATIENCE / 2), []
    with psycopg.connect(url) as report:
        report.execute(f"TABLE {VIEW}")

        def write():
            while not tries:
                tries.extend(report.execute(WAITING).fetchall())
            try:
                return writer.fire(Counter, "a", Added()).total
            finally:
                report.rollback()

        assert in_threads(lambda: engine.rebuild("state"), write) == [["state"], 6]


@pytest.mark.parametrize("kind", ["sqlite"])
def test_a_trigger_on_a_types_view_stays(engine, sql):
    sql(f"CREATE TRIGGER mine INSTEAD OF DELETE ON {VIEW} BEGIN SELECT 1; END")
    engine.rebuild()
    assert sql(f"DELETE FROM {VIEW}") is None


def test_an_index_on_a_types_own_table_is_not_dropped_unseen(engine, sql):
    sql("CREATE INDEX mine ON {present counter} (version)")
    with pytest.raises(StoreError, match="mine would not follow"):
        engine.rebuild("state")
