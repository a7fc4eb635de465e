"""The field definitions of one type in one scope.

They are one aggregate, so that names are unique, the order is whole, and a value's commit fails
if the rules that it was checked against have changed.
"""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.identity import Scope
from erstwhile.domain.model.lifecycle import Lifecycle, Transition

OnDelete = Literal["destroy", "nullify", "restrict"]
SLOT_LENGTH = 12


class Definition(BaseModel):
    """A field.

    Its `id` is permanent. Values lie in its `slot`, which is new for each type it has.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    id: str
    slot: str
    name: str
    label: str
    type: str
    options: dict[str, Any]
    required: bool
    default: list[str] | None
    section: str | None
    on_delete: OnDelete
    personal: bool = False


class FieldDefined(Event):
    """A field was added, last in its section."""

    field: Definition


class FieldUpdated(Event):
    """Anything but a field's type was changed."""

    field: Definition
    previous_name: str


class FieldsOrdered(Event):
    """The fields with these ids are now in this order."""

    ids: list[str]


class SectionsSet(Event):
    """These are now the sections, in order."""

    sections: list[str]


class FieldDeleted(Event):
    """A field is gone. With `destroy`, its values are to be removed."""

    field: Definition
    destroy: bool


class ConversionBegun(Event):
    """From now on each value is also written, converted, to this definition's slot."""

    field: Definition


class ConversionEnded(Event):
    """The converted values have taken effect, or have been given up."""

    field: Definition
    converted: bool


class SlotSwept(Event):
    """No record holds a value in this slot any more."""

    slot: str


def catalogue_id(type: str, scope: Scope) -> str:
    """The id of a scope's catalogue, within its tenant."""
    return f"{type}/{scope.workspace}" if scope.workspace else type


class Catalogue(Aggregate, name="erstwhile.fields", scoped="optional"):
    """The fields of one type in one scope, and the work that their changes have left.

    `converting` has the definition that a field is changing to, by the field's id. `former` keeps
    what each unused slot meant, for history. `sweeping` has the slots that are to be emptied.
    """

    fields: list[Definition] = Field(default_factory=list)
    sections: list[str] = Field(default_factory=list)
    converting: dict[str, Definition] = Field(default_factory=dict)
    former: dict[str, Definition] = Field(default_factory=dict)
    sweeping: dict[str, Literal["destroy", "hidden"]] = Field(default_factory=dict)

    lifecycle = Lifecycle(
        Transition(FieldDefined, to="open"),
        Transition(SectionsSet, to="open"),
        Transition(FieldDefined, source="open"),
        Transition(FieldUpdated, source="open"),
        Transition(FieldsOrdered, source="open"),
        Transition(SectionsSet, source="open"),
        Transition(FieldDeleted, source="open"),
        Transition(ConversionBegun, source="open"),
        Transition(ConversionEnded, source="open"),
        Transition(SlotSwept, source="open"),
        indexes={
            "type": lambda it: it.type,
            "unfinished": lambda it: "yes" if it.converting or it.sweeping else None,
        },
    )

    @property
    def type(self) -> str:
        """The stored name of the type whose fields these are."""
        type, _, _workspace = self.id.partition("/")
        return type

    @property
    def scope(self) -> Scope:
        """Where the fields hold."""
        return Scope(self.tenant or "", self.workspace or "")

    def ever_defined(self) -> list[Definition]:
        """The definition of each slot that is in use, and then of each that was."""
        return [*self.fields, *self.former.values()]

    def apply(self, event: Event) -> None:
        match event:
            case FieldDefined():
                self.fields.append(event.field)
            case FieldUpdated():
                self._replace(event.field)
            case FieldsOrdered():
                by_id = {field.id: field for field in self.fields}
                self.fields = [by_id[id] for id in event.ids]
            case SectionsSet():
                self.sections = event.sections
            case FieldDeleted():
                self.fields = [field for field in self.fields if field.id != event.field.id]
                self.former[event.field.slot] = event.field
                if event.destroy:
                    self.sweeping[event.field.slot] = "destroy"
            case ConversionBegun():
                self.converting[event.field.id] = event.field
            case ConversionEnded():
                del self.converting[event.field.id]
                unused = self._replace(event.field) if event.converted else event.field
                self.former[unused.slot], self.sweeping[unused.slot] = unused, "hidden"
            case SlotSwept():
                del self.sweeping[event.slot]

    def _replace(self, new: Definition) -> Definition:
        index = [field.id for field in self.fields].index(new.id)
        old = self.fields[index]
        self.fields[index] = new
        return old
