"""The order in which people expect a custom field's values."""

from collections.abc import Callable, Sequence
from typing import Any

from erstwhile.domain.values.cells import folded
from erstwhile.domain.values.field_type import FieldType
from erstwhile.domain.values.types.choices import Select


def order_of(field_types: Sequence[FieldType]) -> Callable[[Any], str]:
    """What to sort by ahead of the value itself: a choice's place, or text without its case."""
    ranks: dict[str, int] = {}
    for field_type in field_types:
        for rank, choice in enumerate(field_type.choices if isinstance(field_type, Select) else ()):
            ranks.setdefault(choice.value, rank)

    def place(value: Any) -> str:
        if not isinstance(value, str):
            return ""
        return f"{ranks[value]:06}" if value in ranks else f"t{folded(value)}"

    return place
