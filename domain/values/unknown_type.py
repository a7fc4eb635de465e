"""Stands in for a field type that only other code has, as during a deploy."""

from collections.abc import Mapping
from typing import Any, ClassVar, NoReturn

from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.values.field_type import FieldType


class UnknownType(FieldType):
    """Its field keeps its name and its values, and refuses to be used. Other fields go on."""

    operators: ClassVar[Mapping[str, str]] = {}

    problem: str

    def refuse(self) -> NoReturn:
        """Raise the error that says what this code lacks."""
        raise InvalidInput(self.problem)

    def assemble(self, cells: Mapping[str, list[Any]]) -> Any:
        self.refuse()
