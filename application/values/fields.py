"""`engine.fields`: the definitions of custom fields, and their exports."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from functools import wraps
from typing import Any, Literal, NamedTuple, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import to_jsonable_python

from erstwhile.core import Core, Key, UnitOfWork
from erstwhile.domain.errors import (
    InvalidInput,
    InvalidValue,
    StoreError,
    stored_in_part,
    unknown,
    why,
)
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Record
from erstwhile.domain.model.identity import SHARED, AnyActor, Id, Scope, checked, id_text
from erstwhile.domain.model.times import Moment
from erstwhile.domain.values.catalogue import (
    Catalogue,
    ConversionEnded,
    FieldDefined,
    FieldDeleted,
    FieldUpdated,
    OnDelete,
)
from erstwhile.domain.values.field import Field, Rules
from erstwhile.domain.values.types.structured import Json, JsonText
from erstwhile.values.definitions import Definitions
from erstwhile.values.editing import Editor, To
from erstwhile.values.history import require_hook
from erstwhile.values.stored_values import StoredValues
from erstwhile.values.unfinished import Misfit, UnfinishedWork

Type = type[Aggregate]
Items = list  # The class below has a method of that name.
_MOST_MISFITS_LISTED = 20

OnConflict = Literal["error", "skip", "overwrite"]
ImportAction = Literal["create", "unchanged", "skip", "overwrite", "conflict"]
T = TypeVar("T")


class FieldChange(NamedTuple):
    """What a hook is told. `record` is the event, with its actor and context."""

    change: Literal["create", "update", "rename", "destroy"]
    type: str
    field: Field
    record: Record


class Imported(NamedTuple):
    """What an import does with one field."""

    type: str
    field: str
    action: ImportAction


class Fields:
    """Changes go to the current scope's own definitions: global outside any scope."""

    def __init__(self, core: Core, stored: StoredValues) -> None:
        self._core = core
        self._stored = stored
        self._definitions = stored.definitions
        self._unfinished = UnfinishedWork(core, stored)
        core.add_job("fields", self._unfinished.step, pause=1)

    def define(
        self,
        /,
        cls: Type,
        name: str,
        type: str,
        *,
        label: str | None = None,
        required: bool = False,
        default: Any = None,
        section: str | None = None,
        order: int | None = None,
        on_delete: OnDelete = "destroy",
        personal: bool = False,
        actor: AnyActor | None = None,
        **options: Any,
    ) -> Field:
        """Add a field. `options` are those of its type."""
        settings = {
            "name": name,
            "label": label,
            "required": required,
            "default": default,
            "section": section,
            "on_delete": on_delete,
            "personal": personal,
        }

        def work(editor: Editor) -> Field:
            rules = editor.build(type, settings, options, old=None)
            editor.save(rules, old=None)
            if order is not None:
                editor.move(rules, order)
            return self.get(cls, name)

        return self._edit(cls, actor, work)

    def update(
        self, cls: Type, field: str, /, *, actor: AnyActor | None = None, **changes: Any
    ) -> Field:
        """Change any of `define`'s settings or options, `name` too.

        Stored values are not rechecked.
        """
        if "type" in changes:
            raise InvalidInput("a field's type is changed with change_type")
        order = changes.pop("order", None)

        def work(editor: Editor) -> Field:
            rules = editor.update(field, changes)
            if order is not None:
                editor.move(rules, order)
            return self.get(cls, rules.name)

        return self._edit(cls, actor, work)

    def set_choice(
        self, /, cls: Type, name: str, value: str, *, actor: AnyActor | None = None, **settings: Any
    ) -> Field:
        """Add a choice, or change its `label`, its `order` or whether it is `retired`."""

        def work(editor: Editor) -> Field:
            options = editor.field(name).definition.options
            choices = {choice["value"]: choice for choice in options.get("choices", ())}
            if checked("a choice", value) not in choices:
                last = max((choice["order"] for choice in choices.values()), default=0)
                choices[value] = {"value": value, "order": last + 1}
            choices[value] = choices[value] | settings
            return self.update(cls, name, choices=[*choices.values()])

        return self._edit(cls, actor, work)

    def move(self, cls: Type, name: str, to: To, *, actor: AnyActor | None = None) -> None:
        """Move a field in its section: "up", "down", "top", "bottom", or to a place from 0."""
        self._edit(cls, actor, lambda editor: editor.move(editor.field(name), to))

    def move_section(self, cls: Type, name: str, to: To, *, actor: AnyActor | None = None) -> None:
        """Move a section, as `move` does a field."""
        self._edit(cls, actor, lambda editor: editor.move_section(name, to))

    def rename_section(
        self, cls: Type, name: str, new: str, *, actor: AnyActor | None = None
    ) -> None:
        """Give a section another name. It keeps its place and its fields."""
        new = checked("a section", new)
        self._edit(cls, actor, lambda editor: editor.replace_section(name, new))

    def delete_section(self, cls: Type, name: str, *, actor: AnyActor | None = None) -> None:
        """Delete a section. Its fields stay, after those that have no section."""
        self._edit(cls, actor, lambda editor: editor.replace_section(name, None))

    def delete(self, cls: Type, name: str, *, actor: AnyActor | None = None) -> None:
        """Delete a field by its `on_delete` policy. History survives."""

        def work(editor: Editor) -> tuple[Key, str]:
            return editor.key, editor.delete(name).id

        catalogue, id = self._edit(cls, actor, work)
        # The values go in commits of their own, so a transaction leaves them to the worker.
        if self._core.call_context.unit() is None:
            with _having_begun(f"the deletion of {name!r}"):
                self._unfinished.finish(catalogue, id, actor)

    def preview_type(self, /, cls: Type, name: str, type: str, **options: Any) -> Items[Misfit]:
        """The values that `change_type` would fail on, each with `.id`, `.value` and `.reasons`."""
        change = self._edit(cls, None, lambda editor: editor.retyped(name, type, options))
        return self._unfinished.preview(change)

    def change_type(
        self, /, cls: Type, name: str, type: str, *, actor: AnyActor | None = None, **options: Any
    ) -> Field:
        """Convert every value, or none. If this is interrupted, a worker finishes it."""
        if self._core.call_context.unit() is not None:
            raise InvalidInput("change_type commits in batches, so it cannot be in a transaction")

        def begin(editor: Editor) -> tuple[Key, str]:
            editor.begin_conversion(new := editor.retyped(name, type, options).new)
            return editor.key, new.id

        if misfits := self.preview_type(cls, name, type, **options):
            raise _not_converted(name, type, misfits)
        catalogue, id = self._edit(cls, actor, begin)
        with _having_begun(f"the conversion of {name!r}"):
            misfits = self._unfinished.finish(catalogue, id, actor)
            field = self.get(cls, name)
        if misfits:
            raise _not_converted(name, type, misfits)
        if field.type != type:  # Another process met the misfit, and gave the change up.
            raise _not_converted(name, type, [])
        return field

    def get(
        self,
        cls: Type,
        name: str,
        *,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
    ) -> Field:
        """The field of this name that holds in the current scope."""
        listed = self.list(cls, at=at, position=position, known_at=known_at)
        fields = {field.name: field for field in listed}
        if checked("a field's name", name) not in fields:
            in_scope = self._definitions.in_scope(self._core.types[cls].name, self._scope_of(cls))
            if name in in_scope:
                in_scope[name].require_known()
            raise unknown("field", name, fields)
        return fields[name]

    def list(
        self,
        cls: Type,
        *,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
    ) -> Items[Field]:
        """The fields that hold in the current scope: wider ones first, by section and in order."""
        return self._holding(cls, None, Moment.of(at=at, position=position, known_at=known_at))

    def by_section(
        self,
        cls: Type,
        id: Id | None = None,
        *,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
    ) -> dict[str | None, Items[Field]]:
        """The fields that hold for one record, or for a new one, in the order of a form."""
        moment = Moment.of(at=at, position=position, known_at=known_at)
        sections: dict[str | None, Items[Field]] = {None: []}
        for field in self._holding(cls, id_text(id), moment):
            sections.setdefault(field.section, []).append(field)
        return {section: fields for section, fields in sections.items() if fields}

    def _scope_of(self, cls: Type) -> Scope:
        return self._core.call_context.scope() if self._core.types[cls].scoped else SHARED

    def _holding(self, cls: Type, id: str | None, moment: Moment) -> Items[Field]:
        codec = self._core.types[cls]
        scope = self._scope_of(cls)
        if id is not None:
            [scope] = self._core.scopes_of(cls, [id], moment).values()
        found: dict[str, Field] = {}
        for catalogue in self._definitions.catalogues(codec.name, [scope], moment):
            described = {field.name: field for field in self._definitions.described(catalogue)}
            # A field whose type this code lacks still hides a wider one.
            for name in {definition.name for definition in catalogue.fields} - described.keys():
                found.pop(name, None)
            found |= described
        return [*found.values()]

    def export(self, *types: Type) -> dict[str, Any]:
        """The current scope's own definitions and sections, of some types or of all, as JSON."""
        in_tenant = bool(self._core.call_context.scope().tenant)
        codecs = self._core.types.by_name.values()
        chosen = types or [codec.cls for codec in codecs if codec.scoped or not in_tenant]

        def work(unit: UnitOfWork) -> dict[str, Any]:
            return _export_fields([Editor(self._core, self._stored, unit, cls) for cls in chosen])

        return self._core.atomically(work)

    def load(
        self,
        data: Mapping[str, Any],
        *,
        on_conflict: OnConflict = "error",
        dry_run: bool = False,
        actor: AnyActor | None = None,
    ) -> Items[Imported]:
        """Load an export into the current scope, atomically, and say what becomes of each field."""

        def work(unit: UnitOfWork) -> Items[Imported]:
            def editor_of(type: str) -> Editor:
                return Editor(self._core, self._stored, unit, self._core.types.named(type).cls)

            return _load_fields(data, editor_of, on_conflict=on_conflict, dry_run=dry_run)

        with self._core.call_context.context(actor, {}):
            return self._core.atomically(work)

    def on_change(self, hook: Callable[[FieldChange], object]) -> Callable[[], None]:
        """Call `hook` after each commit that changes a field.

        Returns the function that stops it.
        """
        require_hook(hook)

        @wraps(hook)  # The outbox knows it by the hook's name.
        def listener(catalogue: Catalogue, record: Record) -> None:
            change = _field_change(self._definitions, catalogue, record)
            if change is not None:
                hook(change)

        return self._core.listen(Catalogue, listener)

    def _edit(self, cls: Type, actor: AnyActor | None, work: Callable[[Editor], T]) -> T:
        """Run `work` with an editor, in the open transaction or else in its own."""
        core = self._core
        with core.call_context.context(actor, {}):
            return core.atomically(lambda unit: work(Editor(core, self._stored, unit, cls)))


@contextmanager
def _having_begun(what: str) -> Iterator[None]:
    try:
        yield
    except StoreError as error:
        raise stored_in_part(what, error) from error


def _not_converted(name: str, type: str, misfits: list[Misfit]) -> InvalidValue:
    listed = [f"{misfit.id!r}: {misfit.reasons[0]}" for misfit in misfits[:_MOST_MISFITS_LISTED]]
    return InvalidValue({name: listed or ["a value would not convert"]}, f"the change to {type}")


def _field_change(
    definitions: Definitions, catalogue: Catalogue, record: Record
) -> FieldChange | None:
    """The change that an event made to a field, if it made one."""
    change: Literal["create", "update", "rename", "destroy"]
    event = record.event
    match event:
        case FieldDefined():
            change = "create"
        case FieldUpdated():
            change = "update" if event.previous_name == event.field.name else "rename"
        case ConversionEnded(converted=True):
            change = "update"
        case FieldDeleted():
            change = "destroy"
        case _:
            return None
    rules = definitions.rules(event.field, catalogue.scope)
    if not rules.is_known:
        return None
    live = {field.id: field for field in definitions.described(catalogue)}
    field = live.get(event.field.id) or rules.describe(order=0)
    return FieldChange(change=change, type=catalogue.type, field=field, record=record)


# Definitions as JSON: `export` and `load`


class _ExportedField(BaseModel, extra="forbid"):
    name: str
    type: str
    label: str | None = None
    options: dict[str, Any] = {}
    required: bool = False
    default: Any = None
    section: str | None = None
    on_delete: OnDelete = "destroy"
    personal: bool = False


class _ExportedType(BaseModel, extra="forbid"):
    sections: list[str] = []
    fields: list[_ExportedField]


class _Export(BaseModel, extra="forbid"):
    format: Literal[1]
    types: dict[str, _ExportedType]


def _export_fields(editors: Sequence[Editor]) -> dict[str, Any]:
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


def _load_fields(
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
    editor: Editor, type: str, field: _ExportedField, *, on_conflict: OnConflict, dry_run: bool
) -> ImportAction:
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


def _action(old: Rules | None, new: Rules, on_conflict: OnConflict) -> ImportAction:
    if old is None:
        return "create"
    if new.definition == old.definition:
        return "unchanged"
    if on_conflict == "error":
        return "conflict"
    return on_conflict


def _take_order(editor: Editor, given: _ExportedType) -> None:
    sections = [*given.sections, *editor.catalogue.sections]
    editor.set_sections(list(dict.fromkeys(sections)))
    editor.set_order([editor.field(field.name).id for field in given.fields])
