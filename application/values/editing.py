"""Changes to one catalogue, inside one transaction."""

from collections.abc import Mapping
from secrets import token_hex
from typing import Any, Literal, NamedTuple, TypeVar, get_args

from erstwhile.core import Core, UnitOfWork
from erstwhile.core.roles import TypeRoles
from erstwhile.domain.errors import FieldInUse, InvalidInput, InvalidValue, LimitExceeded, unknown
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.identity import Scope, checked, count
from erstwhile.domain.values import catalogue as events
from erstwhile.domain.values.catalogue import SLOT_LENGTH, Catalogue, Definition, OnDelete
from erstwhile.domain.values.field import Rules, reasons
from erstwhile.domain.values.field_type import FieldType
from erstwhile.domain.values.types.simple import Select
from erstwhile.domain.values.types.structured import File, ReferenceType
from erstwhile.values.definitions import catalogue_key
from erstwhile.values.stored_values import StoredValues

T = TypeVar("T")
To = Literal["up", "down", "top", "bottom"] | int
MAX_FIELDS = 2000
MAX_NAME_BYTES = 255
SETTINGS = ("name", "label", "required", "default", "section", "on_delete", "personal")


class TypeChange(NamedTuple):
    """A field as it is, and as it is to be."""

    old: Rules
    new: Rules


class Editor:
    """The catalogue of one type in the current scope."""

    def __init__(
        self, core: Core, stored: StoredValues, unit: UnitOfWork, cls: type[Aggregate]
    ) -> None:
        self._core = core
        self._stored = stored
        self._definitions = stored.definitions
        self._unit = unit
        self._cls = cls
        current = core.call_context.scope()
        self.scope = Scope(current.tenant, current.workspace)
        if self.scope.tenant and not core.types[cls].scoped:
            raise InvalidInput(
                f"{cls.__stored_name__} is not scoped, so its fields are global: change them "
                "outside any scope"
            )
        self.key = catalogue_key(core.types[cls].name, self.scope)
        self.catalogue = core.get_many(Catalogue, [self.key]).get(self.key) or Catalogue()

    def _fire(self, event: Event) -> None:
        self.catalogue = self._core.fire(Catalogue, self.key.id, event)

    def find(self, name: str) -> Rules | None:
        """A field of this very scope."""
        for definition in self.catalogue.fields:
            if definition.name == name:
                return self._definitions.rules(definition, self.scope)
        return None

    def field(self, name: str) -> Rules:
        """A field of this very scope, which must exist and be free to change."""
        found = self.find(name)
        if found is None:
            names = [field.name for field in self.catalogue.fields]
            raise unknown("field of this scope", name, names)
        if found.id in self.catalogue.converting:
            raise FieldInUse(f"{name!r} is changing its type: let a worker finish that first")
        return found

    def settings(self, rules: Rules) -> dict[str, Any]:
        """What `build` would need to make this field again."""
        settings = {name: getattr(rules.definition, name) for name in SETTINGS}
        settings["default"] = rules.default_as_input()
        return settings

    def build(
        self, type: str, settings: Mapping[str, Any], options: Mapping[str, Any], old: Rules | None
    ) -> Rules:
        """A checked definition, not yet saved. `old` is the field that it would replace."""
        name = checked("a field's name", settings["name"], MAX_NAME_BYTES)
        self._require_free_name(name, old)
        self._require_allowed_type(type)
        id = token_hex(SLOT_LENGTH // 2) if old is None else old.id
        label = settings.get("label")
        section = settings.get("section")
        policy = settings.get("on_delete", "destroy")
        try:
            if policy not in get_args(OnDelete):
                raise unknown("delete policy", policy, get_args(OnDelete))
            field_type = self._field_type(type, options, old)
            definition = Definition(
                id=id,
                slot=_slot(id, type, old),
                name=name,
                type=type,
                default=None,
                label=name if label is None else checked("a label", label),
                options=field_type.model_dump(mode="json", exclude_defaults=True),
                required=settings.get("required", False),
                section=None if section is None else checked("a section", section, MAX_NAME_BYTES),
                on_delete=policy,
                personal=settings.get("personal", False),
            )
        except ValueError as error:
            raise InvalidValue({name: reasons(error)}, "the definition") from None
        rules = self._definitions.rules(definition, self.scope)
        if settings.get("default") is None:
            return rules
        return self._with_default(rules, settings["default"])

    def _require_free_name(self, name: str, old: Rules | None) -> None:
        if name in self._cls.model_fields:
            owner = self._cls.__stored_name__
            raise InvalidInput(f"{name!r} cannot name a field: {owner} has one of its own")
        if name.startswith("-"):
            raise InvalidInput(f"{name!r} cannot name a field: a leading - means descending order")
        other = self.find(name)
        if other is not None and (old is None or other.id != old.id):
            raise InvalidInput(f"the field {name!r} already exists in this scope")

    def _require_allowed_type(self, type: str) -> None:
        types = list(self._definitions.field_types)
        allowed = self._cls.__field_types__
        if allowed is not None:
            types = [known for known in types if known in allowed]
        if type not in types:
            raise unknown(f"field type for {self._cls.__stored_name__}", type, types)

    def _field_type(self, type: str, options: Mapping[str, Any], old: Rules | None) -> FieldType:
        field_type = self._definitions.field_types[type].model_validate(options)
        if isinstance(field_type, ReferenceType):
            self._check_target(field_type, old)
        return field_type

    def _check_target(self, reference: ReferenceType, old: Rules | None) -> None:
        target = self._core.types.named(reference.target)
        fixed = reference.fixed_scope()
        if fixed is None:
            return
        if not target.scoped:
            raise ValueError(f"{reference.target} is not scoped, so it takes no target_scope")
        # Format 1 took an empty one, and such a field must stay free to change.
        was = old.field_type if old else None
        if not fixed.tenant and not (isinstance(was, ReferenceType) and was.fixed_scope() == fixed):
            raise ValueError("target_scope needs a tenant")
        if reference.target_scope and self.scope.tenant not in ("", fixed.tenant):
            raise ValueError("target_scope may not be another tenant")

    def _with_default(self, rules: Rules, raw: Any) -> Rules:
        try:
            if isinstance(rules.field_type, File):
                raise ValueError("a file has no default")
            default = rules.admit(raw, self._stored.place(self.scope))
        except ValueError as error:
            raise InvalidValue({rules.name: reasons(error)}, "the default") from None
        definition = rules.definition.model_copy(update={"default": default})
        return self._definitions.rules(definition, self.scope)

    def retyped(self, name: str, type: str, options: Mapping[str, Any]) -> TypeChange:
        """A field with another type, not yet saved. Its default converts, unless one is given."""
        old = self.field(name)
        old.require_known()
        if type == old.definition.type:
            raise InvalidInput(f"{name!r} is already {type}: change its options with update")
        settings = self.settings(old)
        type_options = {key: value for key, value in options.items() if key != "default"}
        self._require_allowed_type(type)
        new_type = self._definitions.field_types[type]
        if isinstance(old.field_type, Select) and issubclass(new_type, Select):
            type_options.setdefault("choices", old.field_type.choices)
        without_default = self.build(type, settings | {"default": None}, type_options, old)
        converted_default = without_default.stored_as_input(old.definition.default, old)
        settings["default"] = options.get("default", converted_default)
        return TypeChange(old=old, new=self.build(type, settings, type_options, old))

    def update(self, name: str, changes: Mapping[str, Any]) -> Rules:
        """Change some of a field's settings and options."""
        old = self.field(name)
        settings = self.settings(old)
        options = dict(old.definition.options)
        if settings["label"] == old.name:
            settings["label"] = None  # It has no label of its own, so that follows its name.
        for key, value in changes.items():
            if key in SETTINGS:
                settings[key] = value
            else:
                options[key] = value
        new = self.build(old.definition.type, settings, options, old)
        self.save(new, old)
        return new

    def delete(self, name: str) -> Rules:
        """Delete a field. Values that are to be destroyed become unfinished work."""
        rules = self.field(name)
        self._require_editor()
        policy = rules.definition.on_delete
        self._fire(events.FieldDeleted(field=rules.definition, destroy=policy == "destroy"))
        if policy == "restrict":
            self.require_unused(rules, "remove them, or change its on_delete")
        return rules

    def begin_conversion(self, new: Rules) -> None:
        """Start a change of type. Converting the values becomes unfinished work."""
        self._require_editor()
        self._fire(events.ConversionBegun(field=new.definition))

    def save(self, new: Rules, old: Rules | None) -> None:
        """Add a field or update it, unless nothing would change."""
        if self._hides_another(new) if old is None else new.name != old.name:
            self._require_editor()
        self.add_section(new.definition.section)
        if old is None:
            if len(self.catalogue.fields) >= MAX_FIELDS:
                raise LimitExceeded(f"a type may have {MAX_FIELDS:,} fields in one scope")
            self._fire(events.FieldDefined(field=new.definition))
        elif new.slot != old.slot:
            self.begin_conversion(new)
            self._fire(events.ConversionEnded(field=new.definition, converted=True))
            self.require_unused(old, "change its type with change_type")
        elif new.definition != old.definition:
            self._fire(events.FieldUpdated(field=new.definition, previous_name=old.name))

    def _hides_another(self, new: Rules) -> bool:
        wider = self._definitions.catalogues(self._core.types[self._cls].name, [self.scope])
        return any(field.name == new.name for catalogue in wider for field in catalogue.fields)

    def _require_editor(self) -> None:
        """For a change after which records would give other values under some name."""
        TypeRoles(self._core, self._cls).require_editor_of_all(self.scope)

    def require_unused(self, rules: Rules, advice: str) -> None:
        """Refuse if any record has a value. The commit looks again, under the log's lock."""

        def check() -> None:
            batches = self._stored.keys_in_slot(rules.slot)
            if any(self._stored.without_deleted(keys) for keys in batches):
                raise FieldInUse(f"{rules.name!r} still has values: {advice}")

        # Values that this transaction has written or removed are seen only by the commit.
        if self._unit.types_written() <= {self.key.type}:
            check()
        self._unit.with_commit(check)

    def add_section(self, name: str | None) -> None:
        """Add a section at the bottom, unless it is there."""
        if name is not None and name not in self.catalogue.sections:
            self.set_sections(
                [*self.catalogue.sections, checked("a section", name, MAX_NAME_BYTES)]
            )

    def set_sections(self, sections: list[str]) -> None:
        """Set the sections and their order, unless nothing would change."""
        if sections != self.catalogue.sections:
            self._fire(events.SectionsSet(sections=sections))

    def set_order(self, ids: list[str]) -> None:
        """Put these fields in this order, among the places that they hold."""
        before = [field.id for field in self.catalogue.fields]
        reordered = iter(ids)
        after = [next(reordered) if id in ids else id for id in before]
        if after != before:
            self._fire(events.FieldsOrdered(ids=after))

    def move(self, rules: Rules, to: To) -> None:
        """Move a field within its section."""
        section = rules.definition.section
        peers = [field.id for field in self.catalogue.fields if field.section == section]
        self.set_order(_moved(peers, rules.id, to))

    def move_section(self, name: str, to: To) -> None:
        """Move a section among the sections."""
        self._require_section(name)
        self.set_sections(_moved(self.catalogue.sections, name, to))

    def replace_section(self, name: str, new: str | None) -> None:
        """Give a section another name, or with None remove it. Its fields go along, in order."""
        self._require_section(name)
        if new == name:
            return
        if new in self.catalogue.sections:
            raise InvalidInput(f"the section {new!r} already exists in this scope")
        sections = [new if each == name else each for each in self.catalogue.sections]
        self.add_section(new)
        fields = self.catalogue.fields
        moved = [self.field(each.name) for each in fields if each.section == name]
        staying = [each.id for each in fields if each.section == new]
        for rules in moved:
            definition = rules.definition.model_copy(update={"section": new})
            self._fire(events.FieldUpdated(field=definition, previous_name=rules.name))
        self.set_order([*staying, *(rules.id for rules in moved)])
        self.set_sections([each for each in sections if each is not None])

    def _require_section(self, name: str) -> None:
        if name not in self.catalogue.sections:
            raise unknown("section", name, self.catalogue.sections)


def _slot(id: str, type: str, old: Rules | None) -> str:
    """A field's first slot is its id, and each new type gets a new one."""
    if old is None:
        return id
    if old.definition.type == type:
        return old.slot
    return token_hex(SLOT_LENGTH // 2)


def _moved(items: list[T], item: T, to: To) -> list[T]:
    """`items`, with one of them elsewhere. Past either end it stays at that end."""
    at = items.index(item)
    if isinstance(to, str):
        places = {"up": max(0, at - 1), "down": at + 1, "top": 0, "bottom": len(items)}
        if to not in places:
            raise unknown("direction", to, places)
        place = places[to]
    else:
        place = count("a place", to)
    rest = items[:at] + items[at + 1 :]
    rest.insert(place, item)
    return rest
