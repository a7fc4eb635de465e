"""Django's databases, as our stores name them."""

from django.core.exceptions import ImproperlyConfigured
from django.db.backends.base.base import BaseDatabaseWrapper

from erstwhile.django import config


def url_of(connection: BaseDatabaseWrapper) -> str:
    """What opens the same database."""
    if connection.vendor == "sqlite":
        return str(connection.settings_dict["NAME"])
    if connection.vendor != "postgresql":
        raise ImproperlyConfigured(
            f"Erstwhile runs on SQLite and PostgreSQL, and the database {connection.alias!r} is "
            f"{connection.display_name}: name another as DATABASE in {config.NAME}"
        )
    given = connection.get_connection_params()
    # The rest are psycopg's own, such as its cursor class.
    params = {name: value for name, value in given.items() if isinstance(value, str | int)}
    params.pop("prepare_threshold", None)
    if role := connection.settings_dict["OPTIONS"].get("assume_role"):
        escaped = role.replace("\\", "\\\\").replace(" ", "\\ ")
        params["options"] = f"{params.get('options', '')} -c role={escaped}".strip()
    if schema := config.value("SCHEMA"):
        params["schema"] = schema
    url = " ".join(f"{name}={_quoted(value)}" for name, value in params.items())
    return f"{url} pgbouncer=true" if config.value("PGBOUNCER") else url


def _quoted(value: object) -> str:
    return "'{}'".format(str(value).replace("\\", "\\\\").replace("'", "\\'"))
