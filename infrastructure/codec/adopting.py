"""Turns a record's fields into an `Adopted` event's, and back under its class of the day."""

import json
from collections.abc import Callable, Collection, Mapping
from itertools import product
from typing import Any

from pydantic import AliasChoices, ValidationError
from pydantic_core import to_jsonable_python

from erstwhile.domain.erasure.personal import without_personal
from erstwhile.domain.errors import InvalidInput, Miswired, unknown, why
from erstwhile.domain.model.aggregate import ENGINE_FIELDS, A, Adopted, Aggregate
from erstwhile.domain.model.storable import MAX_EVENT, require_small, shown
from erstwhile.infrastructure.codec import models
from erstwhile.infrastructure.codec.defaults import FieldHistory, guarded


def event_for(cls: type[Aggregate], id: str, state: str, fields: Mapping[str, Any]) -> Adopted:
    """The fields are validated, and must read back as they are."""
    if not isinstance(fields, Mapping):
        raise Miswired(f"fields must be a mapping from names to values, not {shown(fields)}")
    own = [name for name in cls.model_fields if name not in ENGINE_FIELDS]
    for name in fields:
        if name not in own:
            raise unknown(f"field of {cls.__stored_name__}", str(name), own)
    require_small(f"{cls.__stored_name__} {id!r}", fields, MAX_EVENT)
    ours = {"id": id, "state": state, "version": 1}
    try:
        given = cls.model_validate({**fields, **ours}, by_name=True, by_alias=False)
    except ValidationError as error:
        raise InvalidInput(f"{cls.__stored_name__} {id!r}: {why(error)}") from None
    try:
        event = Adopted(state=state, fields=_data_of(given, fields))
        copy = _read(cls, event.fields | ours)
    except ValueError as error:
        raise models.unstorable(f"{cls.__stored_name__} {id!r}", error) from None
    for name in fields:
        if (value := getattr(given, name)) != (read := getattr(copy, name)):
            raise InvalidInput(
                f"{cls.__stored_name__}.{name} is {shown(value)} and would read back as "
                f"{shown(read)}; give the field a type that holds it"
            )
    return event


def apply(aggregate: Aggregate, event: Adopted) -> None:
    """Give a record the event's fields, and the defaults of any others."""
    ours = {name: getattr(aggregate, name) for name in ENGINE_FIELDS}
    adopted = _read(type(aggregate), event.fields | ours)
    vars(aggregate).update(vars(adopted))
    object.__setattr__(aggregate, "__pydantic_private__", adopted.__pydantic_private__)


def reader(cls: type[Aggregate], history: FieldHistory) -> Callable[[str], Any]:
    """Reads an adoption, unless a default would stand in for a value that has a former name."""
    read = models.reader(Adopted)

    def read_and_check(text: str) -> Adopted:
        event: Adopted = read(text)
        # Fields are often removed and added at once, so the record's own must be alike in shape.
        replaced = {
            name: [f for f in formers if "." in name or _might_hold(cls, name, event.fields.get(f))]
            for name, formers in history.replaced.items()
        }
        data = event.fields | {"id": "", "state": event.state, "version": 1}
        if any(replaced.values()):
            guarded(cls, lambda _: _read(cls, data), FieldHistory({}, replaced))(json.dumps(data))
        return event

    return read_and_check if history.replaced else read


def _might_hold(cls: type[Aggregate], name: str, value: object) -> bool:
    field = cls.model_fields.get(name)
    if field is None or value is None:
        return False
    if field.default is None or field.is_required() or field.default_factory_takes_validated_data:
        return True
    default = to_jsonable_python(field.get_default(call_default_factory=True), fallback=str)
    return all(isinstance(default, shape) == isinstance(value, shape) for shape in (dict, list))


def as_read(cls: type[Aggregate], id: str, event: Adopted) -> Adopted:
    """With the fields that the class has, under their present names."""
    record = _read(cls, event.fields | {"id": id, "state": event.state, "version": 1})
    names = record.model_fields_set.difference(ENGINE_FIELDS)
    return Adopted(state=event.state, fields=_data_of(record, names))


def erased(cls: type[Aggregate], id: str, event: Adopted) -> Adopted:
    """Without what the class marks, or what its events mark under the name of one of its fields.

    It is the very same event if it has none of that, and otherwise `as_read`.
    """
    read = _read(cls, event.fields | {"id": id, "state": event.state, "version": 1})
    names = read.model_fields_set.difference(ENGINE_FIELDS)
    before, record = _data_of(read, names), without_personal(read)
    for kind, name in product(cls.lifecycle.events, names):
        for alike in names_of(cls, name).intersection(kind.model_fields):
            hint = kind.model_fields[alike].rebuild_annotation()
            vars(record)[name] = without_personal(getattr(record, name), hint)
    fields = _data_of(record, names)
    return event if fields == before else Adopted(state=event.state, fields=fields)


def names_of(cls: type[Aggregate], name: str) -> set[str]:
    """A field's name, and those that it has had."""
    alias = cls.model_fields[name].validation_alias
    aliases = alias.choices if isinstance(alias, AliasChoices) else [alias]
    return {name, *(each for each in aliases if isinstance(each, str))}


def _data_of(record: Aggregate, names: Collection[str]) -> dict[str, Any]:
    text = record.model_dump_json(
        include=set(names), by_alias=False, round_trip=True, warnings=False
    )
    data: dict[str, Any] = json.loads(text)
    return data


def _read(cls: type[A], data: dict[str, Any]) -> A:
    text = json.dumps(data)
    try:
        return cls.model_validate_json(text, by_name=True, by_alias=True)
    except ValidationError:
        # Fields may have been removed since. Only now, since it would also drop allowed extras.
        return cls.model_validate_json(text, by_name=True, by_alias=True, extra="ignore")
