"""PostgreSQL's catalogue: functions, rights, a generation's tables, statistics and files."""

import time
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from secrets import token_hex
from typing import Any

import orjson

from erstwhile.domain.errors import StoreBusy, StoreError
from erstwhile.infrastructure.store.admin import Admin, HandOver
from erstwhile.infrastructure.store.database import (
    Database,
    NoSuchTable,
    NotPermitted,
    packed,
)
from erstwhile.infrastructure.store.postgres import appending, functions
from erstwhile.infrastructure.store.postgres.public_tables import PublicTable, without_queueing
from erstwhile.infrastructure.store.postgres.staging import STAGED
from erstwhile.infrastructure.store.schema import EVENTS, META, OUTBOX, Table, quoted
from erstwhile.infrastructure.store.state_tables import (
    LARGEST_PAST_STATE,
    VIEW_PREFIX,
    StateTables,
    View,
)

_ROWS_MERGED_QUICKLY = 20_000
_STATISTICS = ("pg_catalog.pg_statistic", "pg_catalog.pg_statistic_ext_data")
# A table that is written anew keeps the deleted rows that an open transaction may still need.
_REWRITTEN = (
    "SELECT pg_relation_filenode(oid), age(relfrozenxid) < age(CAST(CAST(:began AS text) AS xid)) "
    "FROM pg_class WHERE oid = CAST(CAST(:table AS text) AS regclass)"
)
_IN_SCHEMA = "relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = :schema)"
_ATTACHED = """
    SELECT DISTINCT coalesce('view ' || v.relname, pg_describe_object(classid, objid, 0))
    FROM pg_depend LEFT JOIN pg_rewrite r ON r.oid = objid
        LEFT JOIN pg_class v ON v.oid = r.ev_class
    WHERE refobjid = '{table}'::regclass AND NOT starts_with(coalesce(v.relname, ''), :ours)
        AND classid = ANY ('{{pg_rewrite,pg_trigger,pg_publication_rel}}'::regclass[])
    UNION SELECT 'index ' || relname FROM pg_index JOIN pg_class ON oid = indexrelid
    WHERE indrelid = '{table}'::regclass AND NOT starts_with(relname, 'erstwhile_')
"""
_SCHEMA_ON_THE_PATH = f"""
    SELECT coalesce(
        (SELECT nspname FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
            WHERE c.oid = to_regclass('{META}')),
        current_schema())
"""
# Each function has the store's schema as its search path. erstwhile_alter spells names out.
_REPAIRS = """
    SELECT format('ALTER FUNCTION %I.%I(%s) SET search_path = %I, pg_temp',
        nspname, proname, pg_get_function_identity_arguments(p.oid), nspname)
    FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace, unnest(proconfig) setting
    WHERE nspname = :schema AND starts_with(proname, 'erstwhile_') AND proname <> 'erstwhile_alter'
        AND starts_with(setting, 'search_path=')
        AND setting NOT IN (format('search_path=%I, pg_temp', nspname),
            format('search_path=%s, pg_temp', nspname),
            format('search_path="%s", pg_temp', nspname))
"""
_COLUMN_DEFINITIONS = (
    "SELECT string_agg(format('%I %s', attname, format_type(atttypid, atttypmod)), ', ' "
    "ORDER BY attnum) FROM pg_attribute "
    "WHERE attrelid = '{table}'::regclass AND attnum > 0 AND NOT attisdropped"
)
_REFUSING = (
    "CREATE OR REPLACE FUNCTION {name} RETURNS {result} LANGUAGE plpgsql "
    "AS $$ BEGIN RAISE EXCEPTION '%', {message}; END $$"
)
# Each keeps its result, or a statement that was prepared earlier would fail with another message.
_FUNCTIONS_OF_FORMAT_1 = {
    f"erstwhile_append(text, bigint, bigint{', jsonb' * 8}, "
    "OUT first_position bigint, OUT recorded bigint, OUT failed text)": "record",
    "erstwhile_swap(text, text)": "void",
    "erstwhile_refuse_rebuild()": "trigger",
}
_UNSETTLED = "unsettled view "
_HAS_OLDER_SNAPSHOT = """
    SELECT EXISTS (SELECT FROM pg_stat_activity
        WHERE datname = current_database() AND usesysid IS NOT NULL AND pid <> pg_backend_pid()
            AND age(backend_xmin) >= age(CAST(CAST(:transaction AS text) AS xid)))
"""


class PostgresAdmin(Admin):
    """That of one schema. `run_verbatim` runs SQL without adding the schema to our names in it."""

    def __init__(self, db: Database, run_verbatim: Callable[[str], object]) -> None:
        super().__init__(db)
        self._run_verbatim = run_verbatim

    def schema_on_the_search_path(self) -> str:
        """The first schema of the session's search path that has a store, or else the first."""
        schema: str | None = self.db.value(_SCHEMA_ON_THE_PATH, {})
        if schema is None:
            raise StoreError(
                f"{self.db.label} has no schema on its search path: add schema=NAME to the URL"
            )
        return schema

    def follow_rename(self) -> None:
        """Point the store's functions at its schema, if that has been renamed or copied."""
        try:
            for (statement,) in self.db.read(_REPAIRS, {"schema": self.db.schema}):
                self.db.write(statement)
        except NotPermitted as error:
            raise NotPermitted(
                f"the schema of {self.db.label} has a new name: run `erstwhile migrate` as the "
                f"store's owner ({error})"
            ) from error

    def columns(self, table: str) -> set[str]:
        sql = (
            "SELECT attname FROM pg_attribute JOIN pg_class ON oid = attrelid "
            f"WHERE relname = :table AND {_IN_SCHEMA} AND attnum > 0 AND NOT attisdropped"
        )
        return {name for (name,) in self.db.read(sql, {"table": table, "schema": self.db.schema})}

    def analyze(self, table: str) -> None:
        self.db.write(f"ANALYZE {table}")

    def tables_named(self, prefix: str) -> list[str]:
        sql = (
            "SELECT relname FROM pg_class WHERE relkind = 'r' AND starts_with(relname, :prefix) "
            f"AND {_IN_SCHEMA}"
        )
        return [name for (name,) in self.db.read(sql, {"prefix": prefix, "schema": self.db.schema})]

    def hand_over(self, asked: HandOver) -> None:
        if self.has_table(asked.public):
            table = PublicTable(self, asked)
            table.rehearse()
            table.take_over()
        else:
            self.db.write(f"ALTER TABLE {asked.new} RENAME TO {quoted(asked.public)}")

    def rehearse(self, asked: HandOver) -> None:
        if self.has_table(asked.public):
            PublicTable(self, asked).rehearse()

    def is_quick(self, asked: HandOver) -> bool:
        beyond = "SELECT 1 FROM {} OFFSET {} LIMIT 1"
        tables = filter(self.has_table, (asked.new.name, asked.public))
        return not any(self.db.read(beyond.format(each, _ROWS_MERGED_QUICKLY)) for each in tables)

    def attached_to(self, table: str) -> list[str]:
        if not self.has_table(table):
            return []
        return [
            each for (each,) in self.db.read(_ATTACHED.format(table=table), {"ours": VIEW_PREFIX})
        ]

    def drop_gradually(self, name: str) -> bool:
        self.drop(name)
        return False

    def copy_rights(self, source: str, target: str) -> None:
        if self.has_table(source):
            self.db.write(
                f"SELECT erstwhile_copy_rights('{source}'::regclass, '{target}'::regclass)"
            )

    def retire_name(self, name: str, new_name: str, message: str) -> None:
        columns = self.db.value(_COLUMN_DEFINITIONS.format(table=name))
        self.db.write(f"ALTER TABLE {name} RENAME TO {quoted(new_name)}")
        function = "erstwhile_refuse(message text)"
        self.db.write(_REFUSING.format(name=function, result="SETOF record", message="message"))
        self.db.write(
            f"CREATE VIEW {name} AS SELECT * FROM erstwhile_refuse('{message}') t({columns})"
        )
        # Whoever could read the table gets the message, and not "permission denied".
        self.db.write(f"GRANT SELECT ON {name} TO PUBLIC")

    def refuse_format_1(self, message: str) -> None:
        for signature, result in _FUNCTIONS_OF_FORMAT_1.items():
            self.db.write(f"DROP FUNCTION IF EXISTS {signature}")
            self.db.write(_REFUSING.format(name=signature, result=result, message=f"'{message}'"))
        self.db.write(
            f'CREATE TRIGGER "{META}_format_1" BEFORE INSERT ON {META} FOR EACH ROW '
            "WHEN (NEW.name LIKE 'rebuild %') EXECUTE FUNCTION erstwhile_refuse_rebuild()"
        )

    def install(self) -> None:
        if self.db.value("SHOW server_encoding") not in ("UTF8", "SQL_ASCII"):
            raise StoreError(f"{self.db.label} cannot hold all of Unicode: use a UTF8 database")
        new = [table for table in (STAGED, appending.WAITING) if not self.has_table(table)]
        self._run_verbatim(functions.script(quoted(self.db.schema)))
        template = OUTBOX.name if self.has_table(OUTBOX.name) else "erstwhile_outbox"
        for table in new:
            self.copy_rights(template, table)

    def make_room(self, asked: HandOver) -> None:
        if self.has_table(asked.public):
            table = PublicTable(self, asked)
            table.rehearse()
            table.add_columns()

    def share_owner(self, table: str) -> None:
        sql = (
            "SELECT relowner::regrole::text FROM pg_class, pg_roles "
            f"WHERE pg_class.oid = '{META}'::regclass AND rolname = current_user AND rolsuper"
        )
        if owner := self.db.value(sql):
            self._run_verbatim(f"ALTER TABLE {quoted(self.db.schema)}.{table} OWNER TO {owner}")

    def compact(self, *, only_if_quick: bool) -> bool:
        if only_if_quick:
            return False
        self.resample()
        began = self.db.value("SELECT CAST(CAST(pg_current_xact_id() AS xid) AS text)")
        deadline = time.monotonic() + self.db.lock_timeout
        # The smallest table comes first, so the wait for older transactions is spent on it.
        ours = dict.fromkeys([META.name, *self.tables_named("erstwhile_")])
        for table in [*(f"{quoted(self.db.schema)}.{each}" for each in ours), *_STATISTICS]:
            while not self._rewrite(table, began):
                if time.monotonic() > deadline:
                    raise StoreBusy(
                        f"{self.db.label} keeps erased rows for an older transaction, such as a "
                        "report, a dump or a replica's: compact again once that has ended"
                    )
                time.sleep(0.2)
        return True

    def prepare_erasure(self) -> None:
        # A writer who misses its row appends for itself.
        self.db.write(f"DELETE FROM {appending.WAITING}")

    def resample(self, but_for: Collection[str] = ()) -> None:
        sql = (
            "SELECT relname, pg_has_role(relowner, 'USAGE') FROM pg_class "
            f"WHERE relkind = 'r' AND starts_with(relname, 'erstwhile_') AND {_IN_SCHEMA}"
        )
        tables = self.db.read(sql, {"schema": self.db.schema})
        left = {table: is_ours for table, is_ours in tables if table not in but_for}
        # First all that can be done at once, so that one table's trouble spares no other's sample.
        for table, is_ours in list(left.items()):
            with suppress(StoreError), self.db.briefly():
                self._resample(table, is_ours)
                del left[table]
        for table, is_ours in left.items():
            self._resample(table, is_ours)

    def _resample(self, table: str, is_ours: bool) -> None:
        with suppress(NoSuchTable), self.db.savepoint():  # It may have been dropped since.
            if is_ours:
                self.db.write(f"SELECT erstwhile_resample('{table}'::regclass)")
            else:
                self._request("resample", 0, table=table.removeprefix("erstwhile_"))

    def erase_rows(self, tables: Sequence[str]) -> None:
        guard = '"erstwhile_events_append_only"'
        self.db.write(f"ALTER TABLE {EVENTS} DISABLE TRIGGER {guard}")
        self.db.write("; ".join(f"DELETE FROM {table}" for table in tables))
        self.db.write(f"ALTER TABLE {EVENTS} ENABLE TRIGGER {guard}")

    def create_state_tables(self, tables: StateTables, like: int) -> None:
        """Create the tables, and the function that writes to them."""
        parts = {"present": _described(tables.present)}
        if tables.has_past:
            parts["past"] = _described(tables.past)
        details = {"largest_past_state": LARGEST_PAST_STATE, "is_shared": tables.shape.is_shared}
        self._request("create", tables.generation, like=like, **details, **parts)

    def drop_state_tables(self, generation: int) -> bool:
        """Drop them, unless a view still shows them to an old transaction."""
        for note in self.db.settings(_UNSETTLED).values():
            if generation in orjson.loads(note)["former"]:
                raise StoreBusy(
                    "a transaction that began before the view moved on may still read it"
                )
        self._request("drop", generation)
        return False

    def show(self, view: View, generation: int, former: int) -> None:
        with self.db.locked(view.name):
            self._show(view, generation, former)

    def settle_views(self) -> None:
        """Leave each view with one generation, once no transaction is too old for that."""
        for view, note in self.db.settings(_UNSETTLED).items():
            unsettled = orjson.loads(note)
            if not self.db.value(_HAS_OLDER_SNAPSHOT, unsettled):
                with suppress(StoreBusy), self.db.briefly(), self.db.locked(view):
                    if self.db.setting(_UNSETTLED + view) == note:
                        self.db.set_setting(_UNSETTLED + view, None)
                        self._request("show", **unsettled["request"])

    def _rewrite(self, table: str, began: str) -> bool:
        """Write a table's file anew. Says whether it lost all rows deleted before `began`."""
        asked = {"table": table, "began": began}
        [(former_file, _)] = self.db.read(_REWRITTEN, asked)
        self.db.write(f"VACUUM FULL {table}")
        [(file, is_clean)] = self.db.read(_REWRITTEN, asked)
        if file == former_file:
            raise NotPermitted(f"this role may not compact {table}: use the database's owner")
        return bool(is_clean)

    def _show(self, view: View, generation: int, former: int) -> None:
        """Older snapshots get the former generation's rows until the view is settled."""
        type = view.name.removeprefix(VIEW_PREFIX)
        request: dict[str, Any] = {"generation": generation, "type": type, "columns": view.columns}
        request["is_shared"] = view.is_shared
        transaction = self.db.value("SELECT CAST(CAST(pg_current_xact_id() AS xid) AS text)")
        keeps_former = bool(former) and self.db.value(
            _HAS_OLDER_SNAPSHOT, {"transaction": transaction}
        )
        note = None
        if keeps_former:
            earlier = orjson.loads(self.db.setting(_UNSETTLED + view.name) or "{}").get(
                "former", []
            )
            note = packed(
                {"request": request, "transaction": transaction, "former": [*earlier, former]}
            )
        self.db.set_setting(_UNSETTLED + view.name, note)
        with without_queueing(self.db):
            self._request("show", **request, keeps_former=keeps_former)

    def _request(self, action: str, generation: int, **details: Any) -> None:
        """state_tables.sql does the work, as the store's owner."""
        name = f"request {token_hex(8)}"
        # In one transaction, so that no other role ever sees the request.
        with self.db.savepoint():
            self.db.upsert(
                META, [(name, packed({"action": action, "generation": generation, **details}))]
            )
            self.db.write(f"SELECT erstwhile_alter('{META}'::regclass, :name)", {"name": name})


def _described(table: Table) -> dict[str, Any]:
    return {
        "columns": [(name, kind.rstrip("?")) for name, kind in table.columns.items()],
        "indexes": [index.columns.split(", ") for index in table.indexes],
    }
