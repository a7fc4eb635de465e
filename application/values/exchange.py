"""Definitions as JSON: their export and import."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic_core import to_jsonable_python

from erstwhile.domain.errors import InvalidInput, unknown, why
from erstwhile.domain.values.catalogue import OnDelete
from erstwhile.values.editing import Editor

OnConflict = Literal["error", "skip", "overwrite"]


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid")


class _Field(_Strict):
    name: str
    type: str
    label: str | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    required: bool = False
    default: Any = None
    section: str | None = None
    on_delete: OnDelete = "destroy"


class _Type(_Strict):
    sections: list[str] = Field(default_factory=list)
    fields: list[_Field]


class _Export(_Strict):
    format: Literal[1]
    types: dict[str, _Type]


class Imported(NamedTuple):
    """What an import does with one field."""

    type: str
    field: str
    action: Literal["create", "unchanged", "skip", "overwrite", "conflict"]


def exported(editors: Sequence[Editor]) -> dict[str, Any]:
    """The catalogues that have anything in them."""
    types = {}
    for editor in editors:
        fields = [
            {"type": field.type, **editor.settings(rules), "options": field.options}
            for field in editor.catalogue.fields
            if (rules := editor.find(field.name))
        ]
        if fields:
            types[editor.catalogue.type] = {"sections": editor.catalogue.sections, "fields": fields}
    return {"format": 1, "types": to_jsonable_python(types)}


def imported(
    data: Mapping[str, Any],
    editor_of: Callable[[str], Editor],
    on_conflict: OnConflict,
    dry_run: bool,
) -> list[Imported]:
    """Import, or with `dry_run` only check. A field conflicts if it exists and differs."""
    if on_conflict not in get_args(OnConflict):
        raise unknown("on_conflict", on_conflict, get_args(OnConflict))
    try:
        export = _Export.model_validate(data)
    except ValidationError as error:
        raise InvalidInput(f"this is not an export of fields: {why(error)}") from None
    report = []
    for type, given in export.types.items():
        editor = editor_of(type)
        if len({field.name for field in given.fields}) < len(given.fields):
            raise InvalidInput(f"the export names a field of {type} twice")
        for section in () if dry_run else given.sections:
            editor.add_section(section)
        for field in given.fields:
            old = editor.field(field.name) if editor.find(field.name) else None
            new = editor.build(field.type, dict(field), field.options, old)
            action: Any = "conflict" if on_conflict == "error" else on_conflict
            if old is None or new.definition == old.definition:
                action = "unchanged" if old else "create"
            if action == "conflict" and not dry_run:
                raise InvalidInput(
                    f"{type} already has another field {field.name!r}: skip or overwrite"
                )
            if action in ("create", "overwrite") and not dry_run:
                editor.save(new, old)
            if action == "overwrite" and dry_run and old and old.slot != new.slot:
                editor.require_unused(old, "change its type with change_type")
            report.append(Imported(type, field.name, action))
        if on_conflict == "overwrite" and not dry_run:
            sections = [*given.sections, *editor.catalogue.sections]
            editor.set_sections(list(dict.fromkeys(sections)))
            editor.set_order([editor.field(field.name).id for field in given.fields])
    return report
