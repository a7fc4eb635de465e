"""How a value of one field type is offered to another: for `change_type`, reverts and defaults."""

from decimal import Decimal
from typing import Any

from pydantic_core import to_jsonable_python

from erstwhile.domain.values.field_type import FieldType
from erstwhile.domain.values.types.choices import Select
from erstwhile.domain.values.types.currency import Currency
from erstwhile.domain.values.types.files import File
from erstwhile.domain.values.types.json import Json, JsonText
from erstwhile.domain.values.types.lists import ListOf
from erstwhile.domain.values.types.text import LongText, Text

_FREE_TEXT = (Text, LongText)


def as_input(value: Any, source: FieldType, target: FieldType) -> Any:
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
