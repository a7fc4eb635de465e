"""Turns a Django model's rows, and their django-simple-history versions, into rows to adopt."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from types import NoneType
from typing import Any, get_args
from uuid import UUID

from django.utils import timezone

from erstwhile.domain.errors import InvalidInput, unknown
from erstwhile.domain.model.aggregate import ENGINE_FIELDS, Aggregate
from erstwhile.infrastructure.store.budget import portions

BATCH = 500
_DELETION = "-"
Row = dict[str, Any]


@dataclass
class ModelRows:
    """`renamed` maps the type's fields to the model's, where their names differ."""

    model: Any
    cls: type[Aggregate]
    state_field: str
    state: str | None
    deleted_state: str | None
    time_field: str | None
    renamed: Mapping[str, str]
    filters: Mapping[str, str]

    @cached_property
    def _columns(self) -> dict[str, str]:
        """What `values()` calls each field, by either of its names."""
        fields = self.model._meta.concrete_fields
        return {name: each.attname for each in fields for name in (each.name, each.attname)}

    def _column(self, name: str) -> str:
        if name not in self._columns:
            raise unknown(f"field of {self.model._meta.label}", name, self._columns)
        return self._columns[name]

    @cached_property
    def sources(self) -> dict[str, str]:
        """The column that fills each of the type's fields."""
        own = [name for name in self.cls.model_fields if name not in ENGINE_FIELDS]
        for name in self.renamed.keys() - set(own):
            raise unknown(f"field of {self.cls.__stored_name__}", name, own)
        alike = {name: self._columns[name] for name in own if name in self._columns}
        return alike | {name: self._column(theirs) for name, theirs in self.renamed.items()}

    def unused(self) -> list[str]:
        """The model's columns that go nowhere."""
        used = {*self.sources.values(), self.model._meta.pk.attname}
        used |= {self._columns.get(name or "") for name in (self.state_field, self.time_field)}
        return [name for name in dict.fromkeys(self._columns.values()) if name not in used]

    def versions(self) -> Iterator[Row]:
        """Every historical row, oldest first."""
        history = self._history()
        if history is None:
            return
        if self.deleted_state is None and history.filter(history_type=_DELETION).exists():
            raise InvalidInput("the history has deletions: name their state with --deleted STATE")
        pk = self.model._meta.pk.attname
        rows = history.order_by("history_date", "history_id").values().iterator(BATCH)
        for batch in portions(rows, lambda _: 0, most=BATCH):
            # As in `as_of`, a field that the history leaves out has its present value.
            present = {}
            if not batch[0].keys() >= set(self._columns.values()):
                found = self.model._base_manager.filter(pk__in={row[pk] for row in batch})
                present = {row[pk]: row for row in found.values()}
            yield from (self._version(present.get(row[pk], {}) | row) for row in batch)

    def _version(self, values: Row) -> Row:
        is_deletion = values["history_type"] == _DELETION
        user, reason = values.get("history_user_id"), values.get("history_change_reason")
        return self._row(values) | {
            **({"state": self.deleted_state} if is_deletion else {}),
            "at": _aware(values["history_date"]),
            "actor": None if user is None else str(user),
            "metadata": {"reason": reason} if reason else None,
            "key": f"history:{values['history_id']}",
        }

    def present(self) -> Iterator[Row]:
        """The rows as they stand. One that equals its record's last version adds nothing."""
        rows = self.model._base_manager.filter(**self.filters).order_by("pk")
        time = self.time_field and self._column(self.time_field)
        for values in rows.values().iterator(BATCH):
            row = self._row(values)
            if time and values[time] is not None:
                at = _aware(values[time])
                row |= {"at": at, "key": f"row:{at.timestamp()}"}
            yield row

    def _history(self) -> Any:
        manager = getattr(self.model._meta, "simple_history_manager_attribute", None)
        if manager is None:
            return None
        if self.time_field:
            raise InvalidInput("--time is for a model with no history, which has its own times")
        return getattr(self.model, manager).model._base_manager.filter(**self.filters)

    def _row(self, values: Row) -> Row:
        fields = {}
        for name, column in self.sources.items():
            value, hint = values.get(column), self.cls.model_fields[name].annotation
            if hint in (str, str | None) and type(value) in (int, UUID):
                value = str(value)  # a foreign key
            if value is not None or hint is Any or NoneType in get_args(hint):
                fields[name] = value
        state = self.state or values[self._column(self.state_field)]
        return {"id": values[self.model._meta.pk.attname], "state": str(state), "fields": fields}


def _aware(time: Any) -> datetime:
    if not isinstance(time, datetime):
        raise InvalidInput(f"--time must name a DateTimeField, and it holds {time!r}")
    return time if timezone.is_aware(time) else timezone.make_aware(time)
