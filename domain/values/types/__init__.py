"""The built-in field types. To add one, subclass `FieldType` in this package and list it here."""

from erstwhile.domain.values.field_type import FieldType
from erstwhile.domain.values.types.simple import (
    Boolean,
    Color,
    Date,
    DateTime,
    DecimalType,
    Email,
    Integer,
    LongText,
    Percentage,
    Select,
    Text,
    Url,
)
from erstwhile.domain.values.types.structured import (
    Currency,
    DateArray,
    DecimalArray,
    File,
    Image,
    IntegerArray,
    Json,
    MultiSelect,
    ReferenceType,
    TextArray,
)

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
    ReferenceType,
    File,
    Image,
]
BUILT_IN = {field_type.name: field_type for field_type in _TYPES}
