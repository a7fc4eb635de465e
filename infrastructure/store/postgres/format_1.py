"""Keeps a process of the release that wrote format 1 away from a migrated store."""

from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.schema import META
from erstwhile.infrastructure.store.table import quoted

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
_FUNCTIONS = {
    f"erstwhile_append(text, bigint, bigint{', jsonb' * 8}, "
    "OUT first_position bigint, OUT recorded bigint, OUT failed text)": "record",
    "erstwhile_swap(text, text)": "void",
    "erstwhile_refuse_rebuild()": "trigger",
}


def retire_name(db: Database, name: str, new_name: str, message: str) -> None:
    """As `Database.retire_name`."""
    columns = db.value(_COLUMN_DEFINITIONS.format(table=name))
    db.write(f"ALTER TABLE {name} RENAME TO {quoted(new_name)}")
    function = "erstwhile_refuse(message text)"
    db.write(_REFUSING.format(name=function, result="SETOF record", message="message"))
    db.write(f"CREATE VIEW {name} AS SELECT * FROM erstwhile_refuse('{message}') t({columns})")
    # Whoever could read the table gets the message, and not "permission denied".
    db.write(f"GRANT SELECT ON {name} TO PUBLIC")


def refuse(db: Database, message: str) -> None:
    """As `Database.refuse_format_1`."""
    for signature, result in _FUNCTIONS.items():
        db.write(f"DROP FUNCTION IF EXISTS {signature}")
        db.write(_REFUSING.format(name=signature, result=result, message=f"'{message}'"))
    db.write(
        f'CREATE TRIGGER "{META}_format_1" BEFORE INSERT ON {META} FOR EACH ROW '
        "WHEN (NEW.name LIKE 'rebuild %') EXECUTE FUNCTION erstwhile_refuse_rebuild()"
    )
