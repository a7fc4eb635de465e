"""`engine.fields`: the definitions of custom fields."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from functools import wraps
from typing import Any

from erstwhile.core import Core, Key, OpenTransaction
from erstwhile.domain.errors import InvalidInput, InvalidValue, StoreError, stored_in_part, unknown
from erstwhile.domain.model.actors import AnyActor
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Record
from erstwhile.domain.model.scope import SHARED, Scope
from erstwhile.domain.model.text import Id, checked, id_text
from erstwhile.domain.model.times import Moment
from erstwhile.domain.values.catalogue import Catalogue, OnDelete
from erstwhile.domain.values.field import Field
from erstwhile.values.definitions import Definitions
from erstwhile.values.editing import Editor, Editors, To
from erstwhile.values.export_load import Imported, OnConflict, export_fields, load_fields
from erstwhile.values.field_hooks import FieldChange, field_change
from erstwhile.values.hooks import require_hook
from erstwhile.values.type_changes import Converter, Misfit
from erstwhile.values.unfinished import UnfinishedWork

Type = type[Aggregate]
Items = list  # The class below has a method of that name.
_MOST_MISFITS_LISTED = 20


class Fields:
    """Changes go to the current scope's own definitions: global outside any scope."""

    def __init__(
        self,
        core: Core,
        *,
        definitions: Definitions,
        editors: Editors,
        converter: Converter,
        unfinished: UnfinishedWork,
    ) -> None:
        self._core = core
        self._definitions = definitions
        self._editors = editors
        self._converter = converter
        self._unfinished = unfinished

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

        return self._editors.edit(cls, actor, work)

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

        return self._editors.edit(cls, actor, work)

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

        return self._editors.edit(cls, actor, work)

    def move(self, cls: Type, name: str, to: To, *, actor: AnyActor | None = None) -> None:
        """Move a field in its section: "up", "down", "top", "bottom", or to a place from 0."""
        self._editors.edit(cls, actor, lambda editor: editor.move(editor.field(name), to))

    def move_section(self, cls: Type, name: str, to: To, *, actor: AnyActor | None = None) -> None:
        """Move a section, as `move` does a field."""
        self._editors.edit(cls, actor, lambda editor: editor.move_section(name, to))

    def rename_section(
        self, cls: Type, name: str, new: str, *, actor: AnyActor | None = None
    ) -> None:
        """Give a section another name. It keeps its place and its fields."""
        new = checked("a section", new)
        self._editors.edit(cls, actor, lambda editor: editor.replace_section(name, new))

    def delete_section(self, cls: Type, name: str, *, actor: AnyActor | None = None) -> None:
        """Delete a section. Its fields stay, after those that have no section."""
        self._editors.edit(cls, actor, lambda editor: editor.replace_section(name, None))

    def delete(self, cls: Type, name: str, *, actor: AnyActor | None = None) -> None:
        """Delete a field by its `on_delete` policy. History survives."""

        def work(editor: Editor) -> tuple[Key, str]:
            return editor.key, editor.delete(name).id

        catalogue, id = self._editors.edit(cls, actor, work)
        # The values go in commits of their own, so a transaction leaves them to the worker.
        if self._core.ambient.unit() is None:
            with _having_begun(f"the deletion of {name!r}"):
                self._unfinished.finish(catalogue, id, actor)

    def preview_type(self, /, cls: Type, name: str, type: str, **options: Any) -> Items[Misfit]:
        """The values that `change_type` would fail on, each with `.id`, `.value` and `.reasons`."""
        change = self._editors.edit(cls, None, lambda editor: editor.retyped(name, type, options))
        return self._converter.preview(change)

    def change_type(
        self, /, cls: Type, name: str, type: str, *, actor: AnyActor | None = None, **options: Any
    ) -> Field:
        """Convert every value, or none. If this is interrupted, a worker finishes it."""
        if self._core.ambient.unit() is not None:
            raise InvalidInput("change_type commits in batches, so it cannot be in a transaction")

        def begin(editor: Editor) -> tuple[Key, str]:
            editor.begin_conversion(new := editor.retyped(name, type, options).new)
            return editor.key, new.id

        if misfits := self.preview_type(cls, name, type, **options):
            raise _not_converted(name, type, misfits)
        catalogue, id = self._editors.edit(cls, actor, begin)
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
        return self._core.ambient.scope() if self._core.types[cls].scoped else SHARED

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
        in_tenant = bool(self._core.ambient.scope().tenant)
        codecs = self._core.types.by_name.values()
        chosen = types or [codec.cls for codec in codecs if codec.scoped or not in_tenant]

        def work(unit: OpenTransaction) -> dict[str, Any]:
            return export_fields([self._editors.open(unit, cls) for cls in chosen])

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

        def work(unit: OpenTransaction) -> Items[Imported]:
            def editor_of(type: str) -> Editor:
                return self._editors.open(unit, self._core.types.named(type).cls)

            return load_fields(data, editor_of, on_conflict=on_conflict, dry_run=dry_run)

        with self._core.ambient.context(actor, {}):
            return self._core.atomically(work)

    def on_change(self, hook: Callable[[FieldChange], object]) -> Callable[[], None]:
        """Call `hook` after each commit that changes a field.

        Returns the function that stops it.
        """
        require_hook(hook)

        @wraps(hook)  # The outbox knows it by the hook's name.
        def listener(catalogue: Catalogue, record: Record) -> None:
            change = field_change(self._definitions, catalogue, record)
            if change is not None:
                hook(change)

        return self._core.listen(Catalogue, listener)


@contextmanager
def _having_begun(what: str) -> Iterator[None]:
    try:
        yield
    except StoreError as error:
        raise stored_in_part(what, error) from error


def _not_converted(name: str, type: str, misfits: list[Misfit]) -> InvalidValue:
    listed = [f"{misfit.id!r}: {misfit.reasons[0]}" for misfit in misfits[:_MOST_MISFITS_LISTED]]
    return InvalidValue({name: listed or ["a value would not convert"]}, f"the change to {type}")
