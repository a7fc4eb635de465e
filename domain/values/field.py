"""A definition together with its type: the rules for one field's values."""

from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError
from pydantic_core import to_jsonable_python

from erstwhile.domain.model.scope import Scope
from erstwhile.domain.values import lists, objects, scalars, texts
from erstwhile.domain.values.catalogue import Definition, OnDelete
from erstwhile.domain.values.cells import Atoms, from_atoms, to_atoms
from erstwhile.domain.values.field_type import FieldType, Place

BUILT_IN: dict[str, type[FieldType]] = {
    member.name: member
    for module in (texts, scalars, lists, objects)
    for member in vars(module).values()
    if isinstance(member, type) and issubclass(member, FieldType) and "name" in vars(member)
}

_FREE_TEXT = (texts.Text, texts.LongText)


@dataclass(frozen=True)
class Field:
    """A custom field. `order` is its place in its section, from 0."""

    id: str
    name: str
    label: str
    type: str
    options: dict[str, Any]
    required: bool
    default: Any
    section: str | None
    order: int
    on_delete: OnDelete
    tenant: str | None
    workspace: str | None
    rules: FieldType

    def format(self, value: Any) -> str:
        """A value of this field, for people."""
        return "" if value is None else self.rules.format(value)


class Rules:
    """What reads and writes need of a field. `next` is the type that it is being converted to."""

    def __init__(self, definition: Definition, kind: FieldType, scope: Scope) -> None:
        self.definition, self.kind, self.scope = definition, kind, scope
        self.id, self.slot, self.name = definition.id, definition.slot, definition.name
        self.next: Rules | None = None

    def admit(self, raw: Any, place: Place) -> Atoms | None:
        """`raw` as it is stored. Raises ValueError with the reason if it is refused."""
        blank = raw is None or (isinstance(raw, str) and not raw.strip())
        value = (
            None
            if raw is None or (blank and not self.kind.keeps_blank)
            else self.kind.admit(raw, place)
        )
        atoms = None if value is None else to_atoms(self.kind.cells(value))
        if self.definition.required and (blank or not atoms):
            raise ValueError("is required")
        return atoms

    def read(self, atoms: Atoms | None) -> Any:
        """A stored value."""
        return None if atoms is None else self.kind.assemble(from_atoms(atoms))

    def as_input(self, value: Any, source: "Rules") -> Any:
        """What to give `admit` for a value that `source`, perhaps of another type, has read."""
        target = self.kind
        if value is None:
            return None
        if isinstance(target, objects.Json):
            return (
                value
                if type(source.kind) in _FREE_TEXT
                else target.format(to_jsonable_python(value))
            )
        if isinstance(source.kind, objects.File):
            return value
        listed = isinstance(source.kind, lists.ListOf)
        if isinstance(target, lists.ListOf):
            return list(map(_text, value)) if listed and isinstance(target, texts.Text) else value
        if listed and len(value) <= 1:
            return _text(value[0]) if value else None
        if isinstance(target, texts.Text | texts.Select):
            whole = isinstance(source.kind, objects.Json | scalars.Currency)
            return (
                source.kind.format(value)
                if whole
                else ", ".join(map(_text, value if listed else [value]))
            )
        return value

    def converted(self, atoms: Atoms | None, source: "Rules", place: Place) -> Atoms | None:
        """A value that `source` has stored, as this field stores it."""
        return (
            None if atoms is None else self.admit(self.as_input(source.read(atoms), source), place)
        )

    def describe(self, order: int) -> Field:
        """What a caller is told about the field."""
        return Field(
            **self.definition.model_dump(exclude={"slot", "default"}),
            default=self.read(self.definition.default),
            order=order,
            tenant=self.scope.tenant or None,
            workspace=self.scope.workspace or None,
            rules=self.kind,
        )


def _text(scalar: object) -> str:
    """Without the rounding and the labels of `format`."""
    text = str(to_jsonable_python(scalar))
    return text.lower() if isinstance(scalar, bool) else text


def reasons(error: ValueError) -> list[str]:
    """Why a value or an option was refused."""
    if not isinstance(error, ValidationError):
        return [str(error)]
    found = (("".join(f"{p}: " for p in e["loc"][:1]), e["msg"]) for e in error.errors()[:5])
    return [where + message.removeprefix("Value error, ") for where, message in found]
