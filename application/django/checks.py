"""What `manage.py check` says about the set-up. None of it touches a database."""

from typing import Any

from django.conf import settings
from django.core import checks
from django.core.exceptions import ImproperlyConfigured
from django.db import connections

from erstwhile.django import config, singleton
from erstwhile.domain.errors import ErstwhileError

_MIDDLEWARE = "erstwhile.django.Middleware"
_READ_COMMITTED = 2


def check_settings(**_: Any) -> list[checks.CheckMessage]:
    """The faults of the `ERSTWHILE` setting, and of the database that it names."""
    try:
        singleton.get()
        callbacks = {key: config.callback(key) for key in ("ACTOR", "TENANT", "CONSOLE")}
    except (ImproperlyConfigured, ErstwhileError) as error:
        return [checks.Error(str(error), id="erstwhile.E001")]
    found = _check_database()
    if (callbacks["ACTOR"] or callbacks["TENANT"]) and _MIDDLEWARE not in settings.MIDDLEWARE:
        problem = "ACTOR and TENANT in ERSTWHILE have no effect without the middleware."
        hint = f'Add "{_MIDDLEWARE}" to MIDDLEWARE.'
        found.append(checks.Warning(problem, hint=hint, id="erstwhile.W002"))
    return found


def _check_database() -> list[checks.CheckMessage]:
    connection = connections[config.alias()]
    options = connection.settings_dict["OPTIONS"]
    where = f'DATABASES["{connection.alias}"]["OPTIONS"]'
    mode = str(options.get("transaction_mode")).upper()
    if connection.vendor == "sqlite" and mode not in ("IMMEDIATE", "EXCLUSIVE"):
        problem = (
            'Without transaction_mode="IMMEDIATE", a transaction on SQLite that reads and then '
            "fires fails at once if another has written meanwhile."
        )
        hint = f'Add "transaction_mode": "IMMEDIATE" to {where}.'
        return [checks.Warning(problem, hint=hint, id="erstwhile.W001")]
    is_postgres = connection.vendor == "postgresql"
    if is_postgres and (options.get("isolation_level") or _READ_COMMITTED) > _READ_COMMITTED:
        problem = "Erstwhile needs READ COMMITTED, so that a transaction sees the newest events."
        hint = f'Remove "isolation_level" from {where}.'
        return [checks.Error(problem, hint=hint, id="erstwhile.E002")]
    return []
