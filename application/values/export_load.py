"""Definitions as JSON: `fields.export` and `fields.load`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic_core import to_jsonable_python

from erstwhile.domain.errors import InvalidInput, unknown, why
from erstwhile.domain.values.catalogue import OnDelete
from erstwhile.domain.values.field import Rules
from erstwhile.domain.values.types.json import Json, JsonText
from erstwhile.values.editing import Editor

OnConflict = Literal["error", "skip", "overwrite"]
Action = Literal["create", "unchanged", "skip", "overwrite", "conflict"]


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
    personal: bool = False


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
    action: Action


def export_fields(editors: Sequence[Editor]) -> dict[str, Any]:
    """The catalogues that have anything in them."""
    types = {}
    for editor in editors:
        fields = [
            _exported(editor, rules)
            for field in editor.catalogue.fields
            if (rules := editor.find(field.name))
        ]
        if fields:
            types[editor.catalogue.type] = {"sections": editor.catalogue.sections, "fields": fields}
    return {"format": 1, "types": to_jsonable_python(types)}


def _exported(editor: Editor, rules: Rules) -> dict[str, Any]:
    settings = editor.settings(rules)
    if isinstance(rules.field_type, Json) and settings["default"] is not None:
        settings["default"] = rules.field_type.format(settings["default"])
    return {"type": rules.definition.type, **settings, "options": rules.definition.options}


def default_from_text(type: str, default: Any) -> Any:
    """In an export and on the command line, a json field's default is written as JSON text."""
    return JsonText(default) if type == Json.name and isinstance(default, str) else default


def load_fields(
    data: Mapping[str, Any],
    editor_of: Callable[[str], Editor],
    *,
    on_conflict: OnConflict,
    dry_run: bool,
) -> list[Imported]:
    """Load an export, or with `dry_run` only check it."""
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
        if not dry_run:
            for section in given.sections:
                editor.add_section(section)
        for field in given.fields:
            action = _load_field(editor, type, field, on_conflict=on_conflict, dry_run=dry_run)
            report.append(Imported(type=type, field=field.name, action=action))
        if on_conflict == "overwrite" and not dry_run:
            _take_order(editor, given)
    return report


def _load_field(
    editor: Editor, type: str, field: _Field, *, on_conflict: OnConflict, dry_run: bool
) -> Action:
    old = editor.field(field.name) if editor.find(field.name) else None
    settings = dict(field) | {"default": default_from_text(field.type, field.default)}
    new = editor.build(field.type, settings, field.options, old)
    action = _action(old, new, on_conflict)
    if dry_run:
        if action == "overwrite" and old is not None and old.slot != new.slot:
            editor.require_unused(old, "change its type with change_type")
    elif action == "conflict":
        raise InvalidInput(f"{type} already has another field {field.name!r}: skip or overwrite")
    elif action in ("create", "overwrite"):
        editor.save(new, old)
    return action


def _action(old: Rules | None, new: Rules, on_conflict: OnConflict) -> Action:
    if old is None:
        return "create"
    if new.definition == old.definition:
        return "unchanged"
    if on_conflict == "error":
        return "conflict"
    return on_conflict


def _take_order(editor: Editor, given: _Type) -> None:
    sections = [*given.sections, *editor.catalogue.sections]
    editor.set_sections(list(dict.fromkeys(sections)))
    editor.set_order([editor.field(field.name).id for field in given.fields])
