"""The same orders and accounts in Django, with indexed columns and django-simple-history."""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import cache
from secrets import token_hex

import django
from django.conf import settings
from django.db import connections, models, transaction
from psycopg.conninfo import conninfo_to_dict

from benchmarks.harness import Bench
from benchmarks.orders import Version
from benchmarks.ours import AMOUNT, batches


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


@cache
def account_model() -> type[models.Model]:
    """It has no more indexes than our account."""
    order_model()
    from simple_history.models import HistoricalRecords

    class Account(models.Model):
        id = models.CharField(primary_key=True, max_length=40)
        state = models.CharField(max_length=20, default="open")
        owner = models.CharField(max_length=50)
        balance = models.DecimalField(max_digits=12, decimal_places=2, default=0)
        history = HistoricalRecords(
            history_user_id_field=models.IntegerField(null=True), use_base_model_db=True
        )

        class Meta:
            app_label = __package__

    return Account


class Accounts:
    """Commands as an application writes them: lock the row, check it, and save it."""

    def __init__(self, alias: str) -> None:
        self._alias, self._rows = alias, account_model().objects.using(alias)

    def open(self, ids: Sequence[str]) -> None:
        for id in ids:
            self._rows.create(id=id, owner="ada")

    def deposit(self, ids: Sequence[str]) -> None:
        with transaction.atomic(using=self._alias):
            for id in ids:
                account = self._rows.select_for_update().get(id=id, state="open")
                account.balance += AMOUNT
                account.save(update_fields=["balance"])

    def balance(self, id: str) -> Decimal:
        return self._rows.get(id=id).history.using(self._alias).latest().balance


def database(bench: Bench) -> str:
    """The alias of a new database that has the tables."""
    tables, url, alias = (order_model(), account_model()), bench.url(), token_hex(4)
    given = {"ENGINE": "django.db.backends.sqlite3", "NAME": url}
    given["OPTIONS"] = {"init_command": "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL"}
    if bench.postgres:
        options = conninfo_to_dict(url)
        name = options.pop("dbname")
        given = {"ENGINE": "django.db.backends.postgresql", "NAME": name, "OPTIONS": options}
    connections.settings[alias] = connections.configure_settings({"default": given})["default"]
    bench.callback(connections[alias].close)
    with connections[alias].schema_editor() as editor:
        for model in tables:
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
