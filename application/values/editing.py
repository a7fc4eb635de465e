"""Changes to one catalogue, inside one transaction."""

from collections.abc import Mapping
from secrets import token_hex
from typing import Any, Literal, TypeVar, get_args

from erstwhile.core import Core, Key, OpenTransaction
from erstwhile.domain.errors import FieldInUse, InvalidInput, InvalidValue, LimitExceeded, unknown
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.scope import Scope
from erstwhile.domain.model.text import checked, count
from erstwhile.domain.values import catalogue as events
from erstwhile.domain.values.catalogue import Catalogue, Definition, OnDelete, catalogue_key
from erstwhile.domain.values.field import Rules, reasons
from erstwhile.domain.values.objects import File, Reference
from erstwhile.projections.queries.custom_fields import ValueIndex
from erstwhile.values.definitions import Definitions
from erstwhile.values.writing import ValueWriter

T = TypeVar("T")
To = Literal["up", "down", "top", "bottom"] | int
MAX_FIELDS = 2000
SETTINGS = ("name", "label", "required", "default", "section", "on_delete")


class Editor:
    """The catalogue of one type in the current scope."""

    def __init__(
        self,
        core: Core,
        definitions: Definitions,
        writer: ValueWriter,
        index: ValueIndex,
        unit: OpenTransaction,
        cls: type[Aggregate],
    ) -> None:
        self._core, self._definitions, self._writer, self._unit = core, definitions, writer, unit
        self._index = index
        self._cls, self.scope = cls, Scope(*core.ambient.scope()[:2])
        if self.scope.tenant and not core.types[cls].scoped:
            raise InvalidInput(
                f"{cls.__stored_name__} is not scoped, so its fields are global: change them "
                "outside any scope"
            )
        self.key = Key(*catalogue_key(core.types[cls].name, self.scope))
        self.catalogue = core.get_many(Catalogue, [self.key]).get(self.key) or Catalogue()

    def fire(self, event: Event) -> None:
        """Fire an event at the catalogue."""
        self.catalogue = self._core.fire(Catalogue, self.key[2], event)

    def find(self, name: str) -> Rules | None:
        """A field of this very scope."""
        found = [definition for definition in self.catalogue.fields if definition.name == name]
        return self._definitions.rules(found[0], self.scope) if found else None

    def field(self, name: str) -> Rules:
        """A field of this very scope, which must exist and be free to change."""
        if (found := self.find(name)) is None:
            raise unknown(
                "field of this scope", name, [field.name for field in self.catalogue.fields]
            )
        if found.id in self.catalogue.converting:
            raise FieldInUse(f"{name!r} is changing its type: let a worker finish that first")
        return found

    def settings(self, rules: Rules) -> dict[str, Any]:
        """What `build` would need to make this field again."""
        default = rules.as_input(rules.read(rules.definition.default), rules)
        return {name: getattr(rules.definition, name) for name in SETTINGS} | {"default": default}

    def build(
        self, type: str, settings: Mapping[str, Any], options: Mapping[str, Any], old: Rules | None
    ) -> Rules:
        """A checked definition. A new type gets a new slot."""
        name, allowed = checked("a field's name", settings["name"], 255), self._cls.__field_types__
        if name in self._cls.model_fields or name.startswith("-"):
            raise InvalidInput(
                f"{name!r} cannot name a field: {self.key[2]} has it, or it starts with -"
            )
        if (other := self.find(name)) and (old is None or other.id != old.id):
            raise InvalidInput(f"the field {name!r} already exists in this scope")
        types = [known for known in self._definitions.types if allowed is None or known in allowed]
        if type not in types:
            raise unknown(f"field type for {self._cls.__stored_name__}", type, types)
        id = old.id if old else token_hex(6)
        slot = id if old is None else old.slot if old.definition.type == type else token_hex(6)
        label, section, policy = (
            settings.get("label"),
            settings.get("section"),
            settings.get("on_delete", "destroy"),
        )
        try:
            if policy not in get_args(OnDelete):
                raise unknown("delete policy", policy, get_args(OnDelete))
            kind = self._definitions.types[type].model_validate(options)
            if isinstance(kind, Reference):
                self._check_target(kind)
            definition = Definition(
                id=id,
                slot=slot,
                name=name,
                type=type,
                default=None,
                label=name if label is None else checked("a label", label),
                options=kind.model_dump(mode="json", exclude_defaults=True),
                required=settings.get("required", False),
                section=None if section is None else checked("a section", section, 255),
                on_delete=policy,
            )
        except ValueError as error:
            raise InvalidValue({name: reasons(error)}, "the definition") from None
        rules = self._definitions.rules(definition, self.scope)
        if settings.get("default") is not None:
            try:
                if isinstance(kind, File):
                    raise ValueError("a file has no default")
                default = rules.admit(settings["default"], self._writer.site(self.scope))
            except ValueError as error:
                raise InvalidValue({name: reasons(error)}, "the default") from None
            rules = self._definitions.rules(
                definition.model_copy(update={"default": default}), self.scope
            )
        return rules

    def _check_target(self, kind: Reference) -> None:
        target, wanted = self._core.types.named(kind.target), kind.target_scope
        if wanted is not None and not target.scoped:
            raise ValueError(f"{kind.target} is not scoped, so it takes no target_scope")
        if wanted and self.scope.tenant not in (
            "",
            wanted if isinstance(wanted, str) else wanted[0],
        ):
            raise ValueError("target_scope may not be another tenant")

    def save(self, new: Rules, old: Rules | None) -> None:
        """Add a field or update it, unless nothing would change."""
        self.add_section(new.definition.section)
        if old is None:
            if len(self.catalogue.fields) >= MAX_FIELDS:
                raise LimitExceeded(f"a type may have {MAX_FIELDS:,} fields in one scope")
            self.fire(events.FieldDefined(field=new.definition))
        elif new.slot != old.slot:
            self.fire(events.ConversionBegun(field=new.definition))
            self.fire(events.ConversionEnded(field=new.definition, converted=True))
            self.require_unused(old, "change its type with change_type")
        elif new.definition != old.definition:
            self.fire(events.FieldUpdated(field=new.definition, previous_name=old.name))

    def require_unused(self, rules: Rules, advice: str) -> None:
        """Refuse if any record has a value. The commit looks again, under the log's lock."""

        def check() -> None:
            if self._index.holders(rules.slot, None, 1):
                raise FieldInUse(f"{rules.name!r} still has values: {advice}")

        # Values that this transaction has written or removed are seen only by the commit.
        if self._unit.types_written() <= {self.key.type}:
            check()
        self._unit.with_commit(check)

    def add_section(self, name: str | None) -> None:
        """Add a section at the bottom, unless it is there."""
        if name is not None and name not in self.catalogue.sections:
            self.set_sections([*self.catalogue.sections, checked("a section", name, 255)])

    def set_sections(self, sections: list[str]) -> None:
        """Set the sections and their order, unless nothing would change."""
        if sections != self.catalogue.sections:
            self.fire(events.SectionsSet(sections=sections))

    def set_order(self, ids: list[str]) -> None:
        """Put these fields in this order, among the places that they hold."""
        before, reordered = [field.id for field in self.catalogue.fields], iter(ids)
        after = [next(reordered) if id in ids else id for id in before]
        if after != before:
            self.fire(events.FieldsOrdered(ids=after))

    def move(self, rules: Rules, to: To) -> None:
        """Move a field within its section."""
        peers = [f.id for f in self.catalogue.fields if f.section == rules.definition.section]
        self.set_order(moved(peers, rules.id, to))


def moved(items: list[T], item: T, to: To) -> list[T]:
    """`items`, with one of them elsewhere. Past either end it stays at that end."""
    at = items.index(item)
    places = {"up": max(0, at - 1), "down": at + 1, "top": 0, "bottom": len(items)}
    if isinstance(to, str) and to not in places:
        raise unknown("direction", to, places)
    rest = items[:at] + items[at + 1 :]
    rest.insert(places[to] if isinstance(to, str) else count("a place", to), item)
    return rest
