"""`engine.fields`: the definitions of custom fields."""

from collections import Counter
from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Any, Literal, NamedTuple, TypeVar

from erstwhile.core import Core, Key, OpenTransaction
from erstwhile.domain.errors import InvalidInput, InvalidValue, unknown
from erstwhile.domain.model.actors import Actor
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Record
from erstwhile.domain.model.scope import SHARED, Scope
from erstwhile.domain.model.times import Moment
from erstwhile.domain.values import catalogue as events
from erstwhile.domain.values.catalogue import Catalogue, OnDelete
from erstwhile.domain.values.field import Field, Rules
from erstwhile.projections.queries.custom_fields import ValueIndex
from erstwhile.values import exchange
from erstwhile.values.batches import Batches, Misfit
from erstwhile.values.definitions import Definitions
from erstwhile.values.editing import SETTINGS, Editor, To, moved
from erstwhile.values.writing import ValueWriter

T = TypeVar("T")
Type = type[Aggregate]
Items = list  # The class below has a method of that name.


class FieldChange(NamedTuple):
    """What a hook is told. `record` is the event, with its actor and context."""

    change: Literal["create", "update", "rename", "destroy"]
    type: str
    field: Field
    record: Record


class Fields:
    """Changes go to the current scope's own definitions: global outside any scope."""

    def __init__(
        self, core: Core, definitions: Definitions, writer: ValueWriter, index: ValueIndex
    ) -> None:
        self._index = index
        self._core, self._definitions, self._writer = core, definitions, writer
        self._batches = Batches(core, definitions, writer, index)

    def _editor(self, unit: OpenTransaction, cls: Type) -> Editor:
        return Editor(self._core, self._definitions, self._writer, self._index, unit, cls)

    def _edit(self, cls: Type, actor: Actor | None, work: Callable[[Editor], T]) -> T:
        with self._core.ambient.context(actor, {}):
            return self._core.atomically(lambda unit: work(self._editor(unit, cls)))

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
        actor: Actor | None = None,
        **options: Any,
    ) -> Field:
        """Add a field. `options` are those of its type."""
        settings = dict(
            zip(SETTINGS, (name, label, required, default, section, on_delete), strict=True)
        )

        def work(editor: Editor) -> Field:
            editor.save(rules := editor.build(type, settings, options, None), None)
            if order is not None:
                editor.move(rules, order)
            return self.get(cls, name)

        return self._edit(cls, actor, work)

    def update(
        self, cls: Type, field: str, /, *, actor: Actor | None = None, **changes: Any
    ) -> Field:
        """Change any of `define`'s settings or options, `name` too.

        Stored values are not rechecked.
        """
        if "type" in changes:
            raise InvalidInput("a field's type is changed with change_type")
        order = changes.pop("order", None)

        def work(editor: Editor) -> Field:
            old = editor.field(field)
            settings = editor.settings(old) | {k: v for k, v in changes.items() if k in SETTINGS}
            options = old.definition.options | {
                k: v for k, v in changes.items() if k not in SETTINGS
            }
            editor.save(new := editor.build(old.definition.type, settings, options, old), old)
            if order is not None:
                editor.move(new, order)
            return self.get(cls, new.name)

        return self._edit(cls, actor, work)

    def set_choice(
        self, /, cls: Type, name: str, value: str, *, actor: Actor | None = None, **settings: Any
    ) -> Field:
        """Add a choice, or change its `label`, its `order` or whether it is `retired`."""

        def work(editor: Editor) -> Field:
            choices = {
                c["value"]: c for c in editor.field(name).definition.options.get("choices", ())
            }
            last = {
                "value": value,
                "order": 1 + max((c["order"] for c in choices.values()), default=0),
            }
            choices[value] = choices.get(value, last) | settings
            return self.update(cls, name, choices=[*choices.values()])

        return self._edit(cls, actor, work)

    def move(self, cls: Type, name: str, to: To, *, actor: Actor | None = None) -> None:
        """Move a field in its section: "up", "down", "top", "bottom", or to a place from 0."""
        self._edit(cls, actor, lambda editor: editor.move(editor.field(name), to))

    def move_section(self, cls: Type, name: str, to: To, *, actor: Actor | None = None) -> None:
        """Move a section, as `move` does a field."""

        def work(editor: Editor) -> None:
            if name not in editor.catalogue.sections:
                raise unknown("section", name, editor.catalogue.sections)
            editor.set_sections(moved(editor.catalogue.sections, name, to))

        self._edit(cls, actor, work)

    def delete(self, cls: Type, name: str, *, actor: Actor | None = None) -> None:
        """Delete a field by its `on_delete` policy. History survives."""

        def work(editor: Editor) -> Key:
            rules = editor.field(name)
            policy = rules.definition.on_delete
            editor.fire(events.FieldDeleted(field=rules.definition, destroy=policy == "destroy"))
            if policy == "restrict":
                editor.require_unused(rules, "remove them, or change its on_delete")
            return editor.key

        key = self._edit(cls, actor, work)
        if self._core.ambient.unit() is None:
            self._finish(key, actor)

    def _retyped(
        self, editor: Editor, name: str, type: str, options: Mapping[str, Any]
    ) -> tuple[Rules, Rules]:
        old, options = editor.field(name), dict(options)
        if type == old.definition.type:
            raise InvalidInput(f"{name!r} is already {type}: change its options with update")
        settings = editor.settings(old)
        bare = editor.build(
            type,
            settings | {"default": None},
            {k: v for k, v in options.items() if k != "default"},
            old,
        )
        settings["default"] = options.pop(
            "default", bare.as_input(old.read(old.definition.default), old)
        )
        return old, editor.build(type, settings, options, old)

    def preview_type(self, /, cls: Type, name: str, type: str, **options: Any) -> Items[Misfit]:
        """The values that `change_type` would fail on, each with `.id`, `.value` and `.reasons`."""
        return self._batches.preview(
            *self._edit(cls, None, lambda e: self._retyped(e, name, type, options))
        )

    def change_type(
        self, /, cls: Type, name: str, type: str, *, actor: Actor | None = None, **options: Any
    ) -> Field:
        """Convert every value, or none. If this is interrupted, a worker finishes it."""
        if self._core.ambient.unit() is not None:
            raise InvalidInput("change_type commits in batches, so it cannot be in a transaction")

        def begin(editor: Editor) -> Key:
            editor.fire(
                events.ConversionBegun(
                    field=self._retyped(editor, name, type, options)[1].definition
                )
            )
            return editor.key

        misfits = self.preview_type(cls, name, type, **options) or self._finish(
            self._edit(cls, actor, begin), actor
        )
        if misfits or (found := self.get(cls, name)).type != type:
            listed = [f"{misfit.id!r}: {misfit.reasons[0]}" for misfit in misfits[:20]]
            raise InvalidValue(
                {name: listed or ["a value would not convert"]}, f"the change to {type}"
            )
        return found

    def _finish(self, key: Key, actor: Actor | None) -> Items[Misfit]:
        with self._core.ambient.context(actor, {}):
            return [misfit for misfits in self._batches.finishing(key) for misfit in misfits]

    def get(
        self, cls: Type, name: str, *, at: datetime | None = None, position: int | None = None
    ) -> Field:
        """The field of this name that holds in the current scope."""
        fields = {field.name: field for field in self.list(cls, at=at, position=position)}
        if name not in fields:
            raise unknown("field", name, fields)
        return fields[name]

    def list(
        self, cls: Type, *, at: datetime | None = None, position: int | None = None
    ) -> Items[Field]:
        """The fields that hold in the current scope: wider ones first, by section and in order."""
        codec, found = self._core.types[cls], dict[str, Field]()
        scope = Scope(*self._core.ambient.scope()[:2]) if codec.scoped else SHARED
        for catalogue in self._definitions.catalogues(
            codec.name, [scope], Moment.of(None, at, position)
        ):
            found |= {field.name: field for field in self._described(catalogue)}
        return [*found.values()]

    def _described(self, catalogue: Catalogue) -> Items[Field]:
        places: Counter[str | None] = Counter()
        found = []
        for rules in self._definitions.live(catalogue):
            found.append(rules.describe(places[rules.definition.section]))
            places[rules.definition.section] += 1
        return found

    def export(self, *types: Type) -> dict[str, Any]:
        """The current scope's own definitions and sections, of some types or of all, as JSON."""
        scoped = bool(self._core.ambient.scope().tenant)
        every = [c.cls for c in self._core.types.by_name.values() if c.scoped or not scoped]
        return self._core.atomically(
            lambda unit: exchange.exported([self._editor(unit, cls) for cls in types or every])
        )

    def load(
        self,
        data: Mapping[str, Any],
        *,
        on_conflict: exchange.OnConflict = "error",
        dry_run: bool = False,
        actor: Actor | None = None,
    ) -> Items[exchange.Imported]:
        """Load an export into the current scope, atomically, and say what becomes of each field."""

        def work(unit: OpenTransaction) -> Items[exchange.Imported]:
            def editor(type: str) -> Editor:
                return self._editor(unit, self._core.types.named(type).cls)

            return exchange.imported(data, editor, on_conflict, dry_run)

        with self._core.ambient.context(actor, {}):
            return self._core.atomically(work)

    def on_change(self, hook: Callable[[FieldChange], object]) -> Callable[[], None]:
        """Call `hook` after each commit that changes a field.

        Returns the function that stops it.
        """

        def listener(catalogue: Catalogue, record: Record) -> None:
            change: Any
            match event := record.event:
                case events.FieldDefined():
                    change = "create"
                case events.FieldUpdated():
                    change = "update" if event.previous_name == event.field.name else "rename"
                case events.ConversionEnded(converted=True):
                    change = "update"
                case events.FieldDeleted():
                    change = "destroy"
                case _:
                    return
            live = [field for field in self._described(catalogue) if field.id == event.field.id]
            field = (
                live[0]
                if live
                else self._definitions.rules(event.field, catalogue.scope).describe(0)
            )
            hook(FieldChange(change, catalogue.type, field, record))

        return self._core.listen(Catalogue, listener)
