"""The same orders in Django, with indexed columns and django-simple-history."""

from collections.abc import Iterator
from functools import cache
from secrets import token_hex

import django
from django.conf import settings
from django.db import connections, models
from psycopg.conninfo import conninfo_to_dict

from benchmarks.harness import Bench
from benchmarks.orders import Version
from benchmarks.ours import batches


@cache
def order_model() -> type[models.Model]:
    """Django can be set up only once, and only then can it have models."""
    apps = ["django.contrib.contenttypes", "django.contrib.auth", "simple_history", __package__]
    settings.configure(INSTALLED_APPS=apps, USE_TZ=True, DATABASES={"default": {}})
    django.setup()
    from simple_history.models import HistoricalRecords

    class Order(models.Model):
        id = models.CharField(primary_key=True, max_length=20)
        state = models.CharField(max_length=20, default="open")
        customer = models.CharField(max_length=50, db_index=True)
        total = models.DecimalField(max_digits=12, decimal_places=2, db_index=True)
        items = models.IntegerField()
        history = HistoricalRecords(history_user_id_field=models.IntegerField(null=True))

        class Meta:
            app_label = __package__
            indexes = (models.Index(fields=["customer", "total"], name="by_customer_total"),)

    return Order


def database(bench: Bench) -> str:
    """The alias of a new database that has the tables."""
    model, url, alias = order_model(), bench.url(), token_hex(4)
    given = {"ENGINE": "django.db.backends.sqlite3", "NAME": url}
    given["OPTIONS"] = {"init_command": "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL"}
    if bench.postgres:
        options = conninfo_to_dict(url)
        name = options.pop("dbname")
        given = {"ENGINE": "django.db.backends.postgresql", "NAME": name, "OPTIONS": options}
    connections.settings[alias] = connections.configure_settings({"default": given})["default"]
    bench.callback(connections[alias].close)
    with connections[alias].schema_editor() as editor:
        editor.create_model(model)
        editor.create_model(model.history.model)
    bench.shared[alias] = url
    return alias


def fill(alias: str, versions: Iterator[Version]) -> None:
    """Tell the story to Django."""
    model, newest = order_model(), {}
    earlier = model.history.model
    for batch in batches(versions):
        history = []
        for each in batch:
            fields = {name: getattr(each, name) for name in ("id", "customer", "total", "items")}
            newest[each.id] = fields
            kind = "~" if each.step else "+"
            history.append(earlier(**fields, history_date=each.at, history_type=kind))
        earlier.objects.using(alias).bulk_create(history)
    for batch in batches(newest.values()):
        model.objects.using(alias).bulk_create(model(**fields) for fields in batch)
