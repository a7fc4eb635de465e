"""The built-in field types. To add one, subclass `FieldType` in this package and list it here."""

from erstwhile.domain.values.field_type import FieldType
from erstwhile.domain.values.types.boolean import Boolean
from erstwhile.domain.values.types.choices import Select
from erstwhile.domain.values.types.currency import Currency
from erstwhile.domain.values.types.dates import Date, DateTime
from erstwhile.domain.values.types.files import File, Image
from erstwhile.domain.values.types.json import Json
from erstwhile.domain.values.types.lists import (
    DateArray,
    DecimalArray,
    IntegerArray,
    MultiSelect,
    TextArray,
)
from erstwhile.domain.values.types.numbers import DecimalType, Integer, Percentage
from erstwhile.domain.values.types.reference import Reference
from erstwhile.domain.values.types.text import Color, Email, LongText, Text, Url

_TYPES: list[type[FieldType]] = [
    Text,
    LongText,
    Email,
    Url,
    Color,
    Select,
    Integer,
    DecimalType,
    Percentage,
    Boolean,
    Date,
    DateTime,
    Currency,
    MultiSelect,
    TextArray,
    IntegerArray,
    DecimalArray,
    DateArray,
    Json,
    Reference,
    File,
    Image,
]
BUILT_IN = {field_type.name: field_type for field_type in _TYPES}
