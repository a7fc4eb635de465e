"""Django's databases, as our stores name them."""

from typing import Any
from urllib.parse import quote, urlencode

from django.core.exceptions import ImproperlyConfigured
from django.db.backends.base.base import BaseDatabaseWrapper

from erstwhile.django import config


def url_of(connection: BaseDatabaseWrapper) -> str:
    """What opens the same database, with the parameters that Django itself connects with."""
    if connection.vendor == "sqlite":
        return str(connection.settings_dict["NAME"])
    if connection.vendor != "postgresql":
        raise ImproperlyConfigured(
            f"Erstwhile runs on SQLite and PostgreSQL, and the database {connection.alias!r} is "
            f"{connection.display_name}: name another as DATABASE in {config.NAME}"
        )
    import psycopg  # A project on SQLite never needs it.

    given = connection.get_connection_params()
    # The rest are psycopg's own, such as its cursor class.
    known = {"conninfo", *(each.keyword.decode() for each in psycopg.pq.Conninfo.get_defaults())}
    params = psycopg.conninfo.conninfo_to_dict(**{k: given[k] for k in given.keys() & known})
    ours = {
        "role": connection.settings_dict["OPTIONS"].get("assume_role"),
        "schema": config.value("SCHEMA"),
        "pgbouncer": config.value("PGBOUNCER") and "true",
    }
    params |= {name: value for name, value in ours.items() if value}
    return f"postgresql://?{urlencode(sorted(params.items()), quote_via=quote)}"


def options_of(connection: BaseDatabaseWrapper) -> dict[str, Any]:
    """The keywords for `Engine` that Django's settings imply."""
    timeout = connection.vendor == "sqlite" and connection.settings_dict["OPTIONS"].get("timeout")
    return {"lock_timeout": timeout} if timeout else {}
