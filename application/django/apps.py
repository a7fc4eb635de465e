"""The app's entry in Django's registry."""

from typing import Any

from django.apps import AppConfig
from django.core import checks
from django.core.signals import setting_changed
from django.db import DEFAULT_DB_ALIAS
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.backends.signals import connection_created
from django.db.models.signals import pre_migrate

from erstwhile.django import config, hooks, singleton
from erstwhile.django.checks import check_settings


class ErstwhileConfig(AppConfig):
    """It touches no database."""

    name = "erstwhile.django"
    label = "erstwhile"

    def ready(self) -> None:
        checks.register(check_settings, self.label)
        # Before the project's own migrations, which may fire events.
        pre_migrate.connect(_migrate, sender=self)
        connection_created.connect(_connected)
        setting_changed.connect(_setting_changed)


def _migrate(using: str = DEFAULT_DB_ALIAS, **_: Any) -> None:
    if using == config.alias():
        singleton.get().migrate()
    else:
        singleton.get().note_other_migration()


def _connected(connection: BaseDatabaseWrapper, **_: Any) -> None:
    if connection.alias == config.alias():
        hooks.add(connection, singleton.get, singleton.disconnect)


def _setting_changed(setting: str, **_: Any) -> None:
    if setting == config.NAME:
        singleton.forget()
