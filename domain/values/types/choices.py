"""The field type that holds one of a list of choices."""

from functools import cached_property
from typing import Any

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    field_validator,
)

from erstwhile.domain.values.cells import atom
from erstwhile.domain.values.field_type import (
    FieldType,
    Place,
)
from erstwhile.domain.values.types.text import to_text


class Choice(BaseModel):
    """A retired choice stays on the records that have it, and cannot be chosen anew."""

    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)

    value: str = Field(pattern=r"\S")
    label: str
    order: int
    retired: bool = False


def _as_mapping(choice: Any, order: int) -> dict[str, Any]:
    """A choice in any of its forms. Its value and its place stand in for a label and an order."""
    if isinstance(choice, dict | Choice):
        given = dict(choice)
    elif isinstance(choice, list | tuple):
        given = dict(zip(Choice.model_fields, choice, strict=False))
    else:
        given = {"value": choice}
    return {"label": given.get("value"), "order": order, **given}


class Select(FieldType):
    """One of the choices, each a value, a (value, label, order) or a mapping."""

    name = "select"

    choices: tuple[Choice, ...] = Field(min_length=1)

    @field_validator("choices", mode="before")
    @classmethod
    def _spelt_out(cls, given: Any) -> Any:
        if not isinstance(given, list | tuple):
            return given
        return [_as_mapping(choice, order) for order, choice in enumerate(given)]

    @field_validator("choices")
    @classmethod
    def _in_order(cls, choices: tuple[Choice, ...]) -> tuple[Choice, ...]:
        if len({choice.value for choice in choices}) < len(choices):
            raise ValueError("two choices have the same value")
        return tuple(sorted(choices, key=lambda choice: choice.order))

    @cached_property
    def _by_value(self) -> dict[str, Choice]:
        return {choice.value: choice for choice in self.choices}

    def cast(self, raw: Any) -> Any:
        text = to_text(raw)
        if text not in self._by_value:
            open_choices = [choice.value for choice in self.choices if not choice.retired]
            raise ValueError(f"{text[:60]!r} is not one of {', '.join(open_choices[:20])}")
        return text

    def _as_given(self, raw: Any) -> Any:
        return to_text(raw)

    def admit(self, raw: Any, place: Place) -> Any:
        value = super().admit(raw, place)
        selection = [] if value is None else value if isinstance(value, list) else [value]
        held = place.held or []
        for chosen in selection:
            if self._by_value[chosen].retired and atom("", chosen) not in held:
                raise ValueError(f"{chosen!r} is retired")
        return value

    def operand(self, op: str, raw: Any) -> Any:
        return to_text(raw)  # A record may hold what is no longer a choice.

    def format(self, value: str) -> str:
        return self._by_value[value].label if value in self._by_value else value
