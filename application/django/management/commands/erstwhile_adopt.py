"""`manage.py erstwhile_adopt shop.Order order`."""

from argparse import ArgumentParser
from contextlib import nullcontext
from itertools import chain
from typing import Any

from django.apps import apps
from django.core.exceptions import FieldError, ValidationError
from django.core.management.base import BaseCommand, CommandError

from erstwhile.django import engine
from erstwhile.django.adopting import BATCH, ModelRows
from erstwhile.domain.errors import ErstwhileError, InvalidInput, unknown
from erstwhile.infrastructure.store.budget import portions
from erstwhile.presenting.views import counted


class Command(BaseCommand):
    """Adopts a model's rows."""

    help = "Adopt a model's rows, with their django-simple-history versions if it has any."

    def add_arguments(self, parser: ArgumentParser) -> None:
        add = parser.add_argument
        add("model", help="Such as shop.Order.")
        add("type", help="The stored name of the type that adopts its rows.")
        add("--state", default="state", metavar="FIELD", help="The field that holds the state.")
        add("--all-in", metavar="STATE", help="The state of every row, if no field holds one.")
        add("--deleted", metavar="STATE", help="The state for a deletion in the history.")
        add("--time", metavar="FIELD", help="The field that dates a row with no history.")
        add("--field", action="append", default=[], metavar="OURS=THEIRS", help="A renamed field.")
        add("--where", action="append", default=[], metavar="FIELD=VALUE", help="Only these rows.")
        add("--tenant", help="The tenant that adopts them.")
        add("--timers", action="store_true", help="Let the adopted states start their timers.")

    def handle(self, *_: Any, **options: Any) -> None:
        try:
            rows = self._rows(options)
            if unused := rows.unused():
                self.stderr.write(f"note: no field takes these columns: {', '.join(unused)}")
            added = 0
            with engine.scope(options["tenant"]) if options["tenant"] else nullcontext():
                every = chain(rows.versions(), rows.present())
                for batch in portions(every, lambda _: 0, most=BATCH):
                    added += engine.adopt_many(rows.cls, batch, timers=options["timers"])
        except (ErstwhileError, FieldError, ValidationError, ValueError) as error:
            raise CommandError(", ".join([str(error), *getattr(error, "__notes__", ())])) from error
        self.stdout.write(f"{counted(added, 'version')} adopted")

    def _rows(self, options: dict[str, Any]) -> ModelRows:
        try:
            model = apps.get_model(options["model"])
        except (LookupError, ValueError):
            labels = (each._meta.label for each in apps.get_models())
            raise unknown("model", options["model"], labels) from None
        types = engine.internals.types.by_name
        if options["type"] not in types:
            raise unknown("type", options["type"], types)
        return ModelRows(
            model=model,
            cls=types[options["type"]].cls,
            state_field=options["state"],
            state=options["all_in"],
            deleted_state=options["deleted"],
            time_field=options["time"],
            renamed=_pairs("--field", options["field"]),
            filters=_pairs("--where", options["where"]),
        )


def _pairs(option: str, given: list[str]) -> dict[str, str]:
    pairs = {}
    for each in given:
        name, equals, value = each.partition("=")
        if not equals:
            raise InvalidInput(f"{option} takes NAME=VALUE, not {each!r}")
        pairs[name] = value
    return pairs
