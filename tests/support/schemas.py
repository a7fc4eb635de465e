"""The schemas that tests get on one PostgreSQL server.

Creating a store's tables and functions costs more than most tests do. So a store in which a test
has changed only rows is put back as it was, and serves the next test that has the same types.
"""

from collections import OrderedDict
from contextlib import contextmanager
from dataclasses import dataclass
from uuid import uuid4

import psycopg

from tests.support.postgres import in_schema

_MOST_SPARES = 8
_MEMBERS = """
    SELECT o.type, o.identity, objid FROM pg_depend, pg_identify_object(classid, objid, 0) o
    WHERE refclassid = 'pg_namespace'::regclass AND refobjid = %s::regnamespace
"""
# Whatever alters an object writes a new version of one of these rows, or adds a row. Only ANALYZE
# and VACUUM write in place.
_CATALOGUE = """
    WITH relations AS (
        SELECT unnest(%(ids)s::oid[]) UNION ALL
        SELECT indexrelid FROM pg_index WHERE indrelid = ANY (%(ids)s::oid[])
    ), ids AS (SELECT array_agg(unnest) AS ids FROM relations)
    SELECT array_agg(version ORDER BY version) FROM ids, LATERAL (
        SELECT concat_ws(' ', oid, xmin, reltuples) FROM pg_class WHERE oid = ANY (ids)
        UNION ALL SELECT xmin::text FROM pg_attribute WHERE attrelid = ANY (ids)
        UNION ALL SELECT xmin::text FROM pg_trigger WHERE tgrelid = ANY (ids)
        UNION ALL SELECT xmin::text FROM pg_rewrite WHERE ev_class = ANY (ids)
        UNION ALL SELECT xmin::text FROM pg_proc WHERE oid = ANY (ids)
        UNION ALL SELECT xmin::text FROM pg_namespace WHERE nspname = %(schema)s
        UNION ALL SELECT xmin::text FROM pg_depend
            WHERE refclassid = 'pg_class'::regclass AND refobjid = ANY (ids)
    ) AS found(version)
"""
_IS_UNTOUCHED = """
    SELECT nspacl IS NULL AND nspowner = current_user::regrole AND NOT EXISTS (
        SELECT FROM pg_depend WHERE refclassid = 'pg_namespace'::regclass AND refobjid = n.oid
    ) FROM pg_namespace n WHERE nspname = %s
"""
_FOLLOW_RENAME = """
    SELECT string_agg(format('ALTER FUNCTION %%s SET search_path = %%I, pg_temp',
        oid::regprocedure, %(new)s::text), ';')
    FROM pg_proc WHERE oid = ANY (%(ids)s::oid[]) AND strpos(proconfig::text, %(old)s) > 0
"""
_FILLED_TABLES = """
    SELECT relname FROM pg_class
    WHERE oid = ANY (%s::oid[]) AND relkind = 'r' AND pg_relation_size(oid) > 0
"""


@dataclass
class _Store:
    key: object
    schema: str
    ids: list[int]  # of its tables, views and functions
    rows: dict[str, str]  # what each table began with, as JSON
    catalogue: list[str] | None = None


class Schemas:
    def __init__(self, server_url):
        self._server_url = server_url
        self._connection = None
        self._names = {}
        self._in_use = {}
        self._spares = OrderedDict()

    @contextmanager
    def new(self):
        """The URL of an empty schema."""
        schema = f"test_{uuid4().hex}"
        url = in_schema(self._server_url, schema)
        self._connect()
        self._run(f"CREATE SCHEMA {schema}")
        self._names[url] = schema
        try:
            yield url
        finally:
            self._connect()
            del self._names[url]
            store = self._in_use.pop(url, None)
            if store and store.key not in self._spares and self._reset(store):
                self._keep(store)
            else:
                self._run(f"DROP SCHEMA {schema} CASCADE")

    def fill(self, url, key, create):
        """If the schema is still empty, give it what `create` makes, as described by `key`."""
        schema = self._names.get(url)
        if schema is None or url in self._in_use or self._column(_IS_UNTOUCHED, [schema]) != [True]:
            return
        if store := self._spares.pop(key, None):
            self._move(store, schema)
        else:
            create()
            ids = [id for _, _, id in self._run(_MEMBERS, [schema])]
            rows = {
                table: self._column(f"SELECT json_agg(t)::text FROM {schema}.{table} t")[0]
                for table in self._column(_FILLED_TABLES, [ids])
            }
            store = _Store(key, schema, ids, rows)
        store.catalogue = self._catalogue(store)
        self._in_use[url] = store

    def close(self):
        for store in self._spares.values():
            self._run(f"DROP SCHEMA {store.schema} CASCADE")
        if self._connection:
            self._connection.close()

    def _move(self, store, schema):
        """Under a new name, it is out of the reach of anything that its last test left running."""
        names = {"old": store.schema, "new": schema, "ids": store.ids}
        self._run(f"DROP SCHEMA {schema}; ALTER SCHEMA {store.schema} RENAME TO {schema}")
        self._run(*self._column(_FOLLOW_RENAME, names))
        store.schema = schema

    def _reset(self, store):
        """Put a store back as it began. Says whether that was possible."""
        if self._catalogue(store) != store.catalogue:
            return False
        members = self._run(_MEMBERS, [store.schema])
        added = [(kind, name) for kind, name, id in members if id not in store.ids]
        if any(kind not in ("table", "view", "function") for kind, _ in added):
            return False
        steps = [f"DROP {kind} IF EXISTS {name} CASCADE" for kind, name in added]
        filled = [f"{store.schema}.{each}" for each in self._column(_FILLED_TABLES, [store.ids])]
        # Triggers guard the log, but not on a replica.
        steps += ["SET LOCAL session_replication_role = replica", f"TRUNCATE {', '.join(filled)}"]
        self._run(";".join(steps))
        for name, rows in store.rows.items():
            table = f"{store.schema}.{name}"
            parsed = f"json_populate_recordset(NULL::{table}, %s)"
            self._run(f"INSERT INTO {table} SELECT * FROM {parsed}", [rows])
        return True

    def _keep(self, store):
        self._spares[store.key] = store
        if len(self._spares) > _MOST_SPARES:
            _, oldest = self._spares.popitem(last=False)
            self._run(f"DROP SCHEMA {oldest.schema} CASCADE")

    def _catalogue(self, store):
        return self._column(_CATALOGUE, {"ids": store.ids, "schema": store.schema})

    def _connect(self):
        """Once, unless a test has cut every connection to the server."""
        if self._connection:
            try:
                self._run("")
                return
            except psycopg.OperationalError:
                self._connection.close()
        self._connection = psycopg.connect(self._server_url, autocommit=True)
        self._run("SET lock_timeout = '20s'; SET enable_seqscan = off; SET jit = off")

    def _run(self, statement, parameters=None):
        cursor = self._connection.execute(statement, parameters)
        return cursor.fetchall() if cursor.description else None

    def _column(self, statement, parameters=None):
        return [value for (value,) in self._run(statement, parameters)]
