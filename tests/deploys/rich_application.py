"""An application with a little of everything."""

import dataclasses
import re
from collections import defaultdict
from datetime import UTC, date, datetime, time, timedelta
from decimal import ROUND_HALF_UP, Decimal
from enum import Enum, Flag, StrEnum, auto
from functools import cache, partial, singledispatchmethod
from hashlib import sha256
from operator import attrgetter
from pathlib import Path, PurePosixPath
from typing import Annotated, Any, ClassVar, Generic, Literal, NamedTuple, NewType, TypeVar
from uuid import UUID
from zoneinfo import ZoneInfo

import pydantic
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    StringConstraints,
    field_serializer,
    field_validator,
    model_validator,
)
from pydantic.alias_generators import to_camel
from typing_extensions import TypeAliasType, TypedDict

from erstwhile import Aggregate, Event, Lifecycle, Projection, Transition

T = TypeVar("T")
Cents = NewType("Cents", int)
Code = Annotated[str, StringConstraints(strip_whitespace=True, to_upper=True, pattern=r"^\w+$")]
Money = Annotated[Decimal, Field(ge=0, max_digits=12, decimal_places=2), PlainSerializer(str)]
Tree = TypeAliasType("Tree", "dict[str, Tree] | int")

CENT = Decimal("0.01")
PARIS = ZoneInfo("Europe/Paris")
START = datetime(2020, 1, 1, tzinfo=UTC)
FOLDER = PurePosixPath("bills")
WORDS = re.compile(r"\w+", re.IGNORECASE | re.ASCII)
REGIONS = frozenset({"north", "south", "east", "west"})
NEIGHBOURS = {frozenset({"north", "east"}), frozenset({"south", "west"}), frozenset("abc")}
RATES = defaultdict(Decimal, dict.fromkeys(sorted(REGIONS), CENT))
RULES = {lambda n: n > 1, lambda n: n < 9, partial(max, 1), partial(max, 2)}
CALLS = []


def assert_short(text):
    if len(text) > 99:
        raise ValueError(f"{text!r:.20} is too long")


class Kind(StrEnum):
    GOODS = auto()
    WORK = auto()


class Plan(Enum):
    FREE = ("free", 0)
    GOLD = ("gold", 5)

    def __init__(self, label, discount):
        self.label, self.discount = label, discount

    @classmethod
    def _missing_(cls, value):
        return cls.FREE


class Right(Flag):
    READ = auto()
    WRITE = auto()


class Fee:
    __slots__ = ("cents",)

    def __init__(self, cents):
        self.cents = cents

    def __call__(self, amount):
        return amount + self.cents


FEES = {Fee(1), Fee(2), Fee(3)}


class Point(NamedTuple):
    x: float
    y: float = 0.0


ORIGIN = Point(0.0)


class Notes(TypedDict, total=False):
    text: Annotated[str, Field(max_length=80)]
    tree: Tree


@dataclasses.dataclass(frozen=True, order=True, slots=True)
class Address:
    city: str = ""
    point: Point = ORIGIN
    lines: tuple[str, ...] = dataclasses.field(default_factory=tuple)

    def __post_init__(self):
        assert_short(self.city)


@pydantic.dataclasses.dataclass(config=ConfigDict(str_to_lower=True))
class Contact:
    name: str = Field("", max_length=40)
    site: pydantic.HttpUrl | None = None


class Box(BaseModel, Generic[T]):
    item: T
    inner: "Box[T] | None" = None


class Line(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel, populate_by_name=True)

    tag: Literal["line"] = "line"
    item_code: Code
    price: Money
    kind: Kind = Kind.GOODS
    count: Annotated[int, BeforeValidator(int), AfterValidator(abs)] = Field(1, gt=0, strict=True)

    @field_validator("item_code")
    @classmethod
    def shortened(cls, code):
        return code[:8]

    @field_serializer("kind")
    def as_text(self, kind):
        return kind.value

    @model_validator(mode="after")
    def checked(self):
        assert_short(self.item_code)
        return self

    @property
    def amount(self):
        return (self.price * self.count).quantize(CENT, ROUND_HALF_UP)


class Rebate(BaseModel):
    tag: Literal["rebate"] = "rebate"
    amount: pydantic.PositiveInt


class Opened(Event, aliases=["begun"], version=2, upcasters={1: lambda data: {**data, "plan": 0}}):
    plan: Plan = Plan.FREE
    rights: Right = Right.READ | Right.WRITE
    address: Address = Address()
    contact: Contact | None = None
    notes: Notes = Field(default_factory=dict)
    box: Box[Cents] | None = None
    tags: pydantic.RootModel[set[str]] | None = None
    file: Path | None = None
    token: pydantic.UUID4 | UUID | None = None
    at: pydantic.AwareDatetime = START
    day: date = date(2020, 1, 1)
    hour: time = time(9)
    ratio: pydantic.FiniteFloat = 1.5
    short: pydantic.constr(min_length=1, to_lower=True) = "a"
    few: pydantic.conlist(int, max_length=3) = Field(default_factory=lambda: [1])
    extra: dict[str, Any] = {}


class Added(Event):
    line: Line | Rebate = Field(discriminator="tag")


class Lapsed(Event): ...


@cache
def label(name, width=8, *, fill="."):
    words = [word.lower() for word in WORDS.findall(name) if word not in REGIONS]
    sizes = {word: size for word in words if (size := len(word)) > 1}
    text = f"{name!s:{fill}>{width}}|{f'{len(sizes):03d}':^{width + 1}}{{}}{width=} {name:}"
    try:
        return text + sha256(str(FOLDER / name).encode()).hexdigest()
    except (ValueError, TypeError) as error:
        return str(error)


class Bill(Aggregate):
    GRACE: ClassVar[timedelta] = timedelta(days=3)

    name: str = ""
    total: Decimal = Decimal(0)
    lines: list[Line] = []
    due: datetime | None = None

    lifecycle = Lifecycle(
        Transition(Opened, to="open"),
        Transition(Added, source="open"),
        Transition(Lapsed, source="open", to="lapsed", after=lambda bill: bill.due),
        terminal=["lapsed"],
        claims={"name": attrgetter("name")},
        indexes={"code": lambda bill: {line.item_code for line in bill.lines}},
        aliases={"new": "open"},
    )

    @singledispatchmethod
    def apply(self, event):
        CALLS.append(event)

    @apply.register
    def _(self, event: Opened):
        self.name = label(event.address.city, width=event.plan.discount)
        self.due = event.at.astimezone(PARIS) + self.GRACE
        self.total = RATES[event.address.city] * len(NEIGHBOURS)

    @apply.register
    def _(self, event: Added):
        match event.line:
            case Line(kind=Kind.WORK, count=1 | 2) as line if all(rule(3) for rule in RULES):
                self.total += sum(fee(line.amount) for fee in FEES)
            case Line() as line:
                self.lines = sorted([*self.lines, line], key=lambda each: -each.amount)
            case {"amount": [first, *_], **rest}:
                self.total -= first + len(rest)
            case None:
                pass


class Sales(BaseModel):
    total: Money = Decimal(0)
    kinds: list[Kind] = []


class Revenue(Projection[Sales]):
    name = "revenue"
    row = Sales
    types = [Bill]
    indexes = ["total"]
    needs_state = True

    def __init__(self, share):
        self.share = share

    def keys(self, record):
        yield f"{record.at:%Y-%m}"

    def fold(self, key, row, record):
        return getattr(self, f"on_{record.name}", lambda *_: row)(row or Sales(), record)

    def on_added(self, row, record):
        return row.model_copy(update={"total": record.aggregate.total * self.share})


TYPE, PROJECTION = Bill, Revenue(Decimal("0.5"))
