"""A definition together with its type: the rules for one field's values."""

from dataclasses import dataclass
from decimal import Decimal
from typing import Annotated, Any

from pydantic import SerializeAsAny, ValidationError, WithJsonSchema
from pydantic_core import to_jsonable_python

from erstwhile.domain.model.identity import Scope
from erstwhile.domain.model.storable import same
from erstwhile.domain.values.catalogue import Definition, OnDelete
from erstwhile.domain.values.cells import Atoms, from_atoms, same_value, to_atoms
from erstwhile.domain.values.field_type import FieldType, Place, UnknownType, is_blank
from erstwhile.domain.values.types.simple import DecimalType, LongText, Select, Text
from erstwhile.domain.values.types.structured import (
    Currency,
    File,
    Json,
    JsonText,
    ListOf,
    ReferenceType,
)

_MOST_REASONS = 5

_FREE_TEXT = (Text, LongText)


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
    rules: Annotated[SerializeAsAny[FieldType], WithJsonSchema({"type": "object"})]
    personal: bool = False

    def format(self, value: Any) -> str:
        """A value of this field, for people."""
        return "" if value is None else self.rules.format(value)


class Rules:
    """What reads and writes need of a field. `next` is the type that it is being converted to."""

    def __init__(self, definition: Definition, field_type: FieldType, scope: Scope) -> None:
        self.definition = definition
        self.field_type = field_type
        self.scope = scope
        self.id = definition.id
        self.slot = definition.slot
        self.name = definition.name
        self.next: Rules | None = None
        self.is_known = not isinstance(field_type, UnknownType)

    def require_known(self) -> None:
        """Refuse to use a field whose type this code lacks."""
        if isinstance(self.field_type, UnknownType):
            self.field_type.refuse()

    def admit(self, raw: Any, place: Place) -> Atoms | None:
        """`raw` as it is stored. Raises ValueError with the reason if it is refused."""
        self.require_known()
        field_type = self.field_type
        blank = is_blank(raw)
        atoms = None
        if not blank or (raw is not None and field_type.keeps_blank):
            try:
                value = field_type.admit(raw, place)
            except ValueError:
                # Only now, since a type such as JSON takes a list of blanks as it is.
                if not _is_list_of_blanks(raw):
                    raise
                value = None
            if value is not None:
                atoms = to_atoms(field_type.cells(value))
        if self.definition.required and (blank or not atoms):
            raise ValueError("is required")
        return atoms

    def is_held(self, raw: Any, atoms: Atoms | None) -> bool:
        """Whether `raw` is the value in `atoms`, as it was read or as a form sends it back.

        It is then neither rounded nor checked, since the rules may have changed.
        """
        if atoms is None or not self.is_known:
            return False
        if self.definition.required and (is_blank(raw) or not atoms):
            return False
        value = self.read(atoms)
        if isinstance(raw, str) and raw == value if isinstance(value, str) else same(value, raw):
            return True
        return not is_blank(raw) and self._stands_for(raw, atoms)

    def _stands_for(self, raw: Any, atoms: Atoms) -> bool:
        field_type = self.field_type
        if field_type.compared_cell is None:
            return False
        try:
            # The casts of these round or refuse by their options, which may have changed.
            if isinstance(field_type, Select | DecimalType | ReferenceType):
                value = field_type.as_given(raw)
            else:
                value = field_type.cast(raw)
            return value is not None and same_value(atoms, to_atoms(field_type.cells(value)))
        except (ValueError, NotImplementedError):
            return False

    def read(self, atoms: Atoms | None) -> Any:
        """A stored value."""
        return None if atoms is None else self.field_type.assemble(from_atoms(atoms))

    def as_input(self, value: Any, source: "Rules") -> Any:
        """What to give `admit` for a value that `source`, perhaps of another type, has read."""
        return _as_input(value, source.field_type, self.field_type)

    def stored_as_input(self, atoms: Atoms | None, source: "Rules") -> Any:
        """What to give `admit` for a value that `source` has stored."""
        return self.as_input(source.read(atoms), source)

    def default_as_input(self) -> Any:
        """What to give `admit` for the field's default."""
        return self.stored_as_input(self.definition.default, self)

    def converted(self, atoms: Atoms | None, source: "Rules", place: Place) -> Atoms | None:
        """A value that `source` has stored, as this field stores it."""
        if atoms is None:
            return None
        raw = self.stored_as_input(atoms, source)
        if isinstance(self.field_type, Select) and not is_blank(raw):
            # The record has these choices already, so it keeps one that is retired.
            place.held = to_atoms(self.field_type.cells(self.field_type.cast(raw)))
        return self.admit(raw, place)

    def describe(self, order: int) -> Field:
        """What a caller is told about the field."""
        return Field(
            **self.definition.model_dump(exclude={"slot", "default"}),
            default=self.read(self.definition.default),
            order=order,
            tenant=self.scope.tenant or None,
            workspace=self.scope.workspace or None,
            rules=self.field_type,
        )


def _is_list_of_blanks(raw: Any) -> bool:
    return isinstance(raw, list | tuple) and bool(raw) and all(map(is_blank, raw))


def reasons(error: ValueError) -> list[str]:
    """Why a value or an option was refused."""
    if not isinstance(error, ValidationError):
        return [str(error)]
    found = []
    for problem in error.errors()[:_MOST_REASONS]:
        message = problem["msg"].removeprefix("Value error, ")
        if problem["loc"]:
            option, *_ = problem["loc"]
            message = f"{option}: {message}"
        found.append(message)
    return found


def _as_input(value: Any, source: FieldType, target: FieldType) -> Any:
    """What to give `target` for a value that `source` has read. `target` may still refuse it."""
    if value is None:
        return None
    if isinstance(target, Json):
        if type(source) in _FREE_TEXT:
            return JsonText(value)  # It is read, as it would be for any other type.
        return to_jsonable_python(value)
    if isinstance(source, File):
        return value
    if isinstance(source, ListOf):
        return _list_as_input(value, target)
    if isinstance(target, Text | Select) and not isinstance(target, ListOf):
        if isinstance(source, Json | Currency):
            return source.format(value)
        return _text(value)
    return value


def _list_as_input(elements: list[Any], target: FieldType) -> Any:
    if isinstance(target, ListOf):
        if isinstance(target, Text):
            return [_text(element) for element in elements]
        return elements
    if not elements:
        return None
    if len(elements) == 1 or isinstance(target, Text | Select):
        return ", ".join(_text(element) for element in elements)
    return elements


def _text(scalar: object) -> str:
    """Without the rounding and the labels of `format`."""
    if isinstance(scalar, Decimal):
        return f"{scalar:f}"
    text = str(to_jsonable_python(scalar))
    return text.lower() if isinstance(scalar, bool) else text
