"""The base of every field type."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NoReturn, Protocol, Self

from pydantic import BaseModel, ConfigDict, TypeAdapter, model_validator

from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.model.identity import Scope
from erstwhile.domain.values.cells import Cells

EQUALITY = ("eq", "ne")
ORDER = (*EQUALITY, "lt", "lte", "gt", "gte", "between")
SEARCH = ("contains", "not_contains", "starts_with", "ends_with")
MEMBERSHIP = ("any_eq", "all_eq")


def on(cell: str, *operators: str) -> dict[str, str]:
    """Routes operators to a cell."""
    return dict.fromkeys(operators, cell)


class Place(Protocol):
    """Where a value is being written, for the types that must look outside it."""

    scope: Scope
    held: list[str] | None  # the atoms that the record has in this field

    def exists(self, type: str, id: str, scope: Scope) -> bool:
        """Whether `scope` sees this record."""

    def blob(self, digest: str) -> bytes | None:
        """Content that this tenant has stored."""

    def keep(self, digest: str, content: bytes) -> None:
        """Store content with the write."""


class FieldType(BaseModel):
    """Subclass it to add a type. Its fields are the type's options.

    A value lies in cells, by default one that is named "". `operators` says which cell each
    operator reads. Records sort by the cell of `eq`.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, validate_by_name=True)

    name: ClassVar[str]
    operators: ClassVar[Mapping[str, str]] = on("", *EQUALITY)
    keeps_blank: ClassVar[bool] = False
    unit: ClassVar[str | None] = None  # A cell that must agree for values to be added up.

    @property
    def compared_cell(self) -> str | None:
        """The cell that holds its value, or each of its elements, if those can be compared."""
        return self.operators.get("eq", self.operators.get("any_eq"))

    def cast(self, raw: Any) -> Any:
        """The value that `raw` stands for. Raise ValueError with the reason if there is none."""
        raise NotImplementedError

    def check(self, value: Any) -> None:
        """Raise ValueError if the options refuse a value. A filter's operands are not checked."""

    def admit(self, raw: Any, place: Place) -> Any:
        """The value to write."""
        value = self.cast(raw)
        if value is not None:
            self.check(value)
        return value

    def cells(self, value: Any) -> Cells:
        """What is stored: for each cell a str, int, Decimal, bool, date or datetime, or a list."""
        return {"": value}

    def assemble(self, cells: Mapping[str, list[Any]]) -> Any:
        """A value from the scalars of its cells."""
        return cells[""][0]

    def operand(self, op: str, raw: Any) -> Any:
        """What `op` compares its cell with."""
        return self.cells(self.cast(raw))[self.operators[op]]

    def format(self, value: Any) -> str:
        """A value for people."""
        return str(value)


class Bounded(FieldType):
    """A value in an order, between inclusive bounds."""

    operators = on("", *ORDER)

    min: Any = None
    max: Any = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        require_ordered(self.min, self.max, "min and max")
        return self

    def check(self, value: Any) -> None:
        require_within(value, self.min, self.max)


class UnknownType(FieldType):
    """Stands in for a type that only other code has, as during a deploy.

    Its field keeps its name and its values, and refuses to be used. Other fields go on.
    """

    operators: ClassVar[Mapping[str, str]] = {}

    problem: str

    def refuse(self) -> NoReturn:
        """Raise the error that says what this code lacks."""
        raise InvalidInput(self.problem)

    def assemble(self, cells: Mapping[str, list[Any]]) -> Any:
        self.refuse()


def validator(annotation: Any) -> Callable[[Any], Any]:
    """pydantic's own cast to a type, without the cost of going through its adapter each time."""
    return TypeAdapter(annotation).validator.validate_python


def is_blank(raw: Any) -> bool:
    """Whether `raw` is None, or text with nothing but white space."""
    return raw is None or (isinstance(raw, str) and not raw.strip())


def require_ordered(low: Any, high: Any, names: str) -> None:
    """Refuse contradictory bounds."""
    if low is not None and high is not None and low > high:
        raise ValueError(f"{names}: {low} is above {high}")


def require_within(value: Any, low: Any, high: Any, unit: str = "") -> None:
    """Refuse a value outside inclusive bounds."""
    verb = "have" if unit else "be"
    if low is not None and value < low:
        raise ValueError(f"must {verb} at least {low} {unit}".strip())
    if high is not None and value > high:
        raise ValueError(f"must {verb} at most {high} {unit}".strip())
