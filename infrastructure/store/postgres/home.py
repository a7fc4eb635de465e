"""The one schema that a store lives in."""

from erstwhile.domain.errors import StoreError
from erstwhile.infrastructure.store.database import Database, NotPermitted
from erstwhile.infrastructure.store.schema import META

_FOUND = f"""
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


def on_the_search_path(db: Database) -> str:
    """The first schema of the session's search path that has a store, or else the first."""
    schema: str | None = db.value(_FOUND, {})
    if schema is None:
        raise StoreError(f"{db.label} has no schema on its search path: add schema=NAME to the URL")
    return schema


def follow_rename(db: Database, schema: str) -> None:
    """Point the store's functions at its schema, if that has been renamed or copied."""
    try:
        for (statement,) in db.read(_REPAIRS, {"schema": schema}):
            db.write(statement)
    except NotPermitted as error:
        raise NotPermitted(
            f"the schema of {db.label} has a new name: run `erstwhile migrate` as the store's "
            f"owner ({error})"
        ) from error
