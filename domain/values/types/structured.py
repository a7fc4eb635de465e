"""The field types that hold more than a scalar: lists, money, JSON, references and files."""

import json
import mimetypes
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from hashlib import sha256
from typing import Annotated, Any, ClassVar, Self

import filetype  # type: ignore[import-untyped]
from pydantic import (
    AliasChoices,
    Field,
    NonNegativeInt,
    PositiveInt,
    StringConstraints,
    field_validator,
    model_validator,
)

from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.identity import Scope, checked, checked_id, id_text
from erstwhile.domain.model.storable import require_fits, require_small
from erstwhile.domain.values.cells import Cells, Opaque
from erstwhile.domain.values.field_type import (
    EQUALITY,
    MEMBERSHIP,
    ORDER,
    FieldType,
    Place,
    is_blank,
    on,
    require_ordered,
    require_within,
    validator,
)
from erstwhile.domain.values.types.simple import (
    Date,
    DecimalType,
    Integer,
    Select,
    Text,
    to_decimal,
)

MAX_ELEMENTS = 10_000


def _elements(raw: Any) -> Sequence[Any]:
    if isinstance(raw, list | tuple):
        return raw
    if isinstance(raw, set):
        return sorted(raw, key=str)
    return [raw]


def _cast_each(raw: Any, cast: Callable[[Any], Any]) -> list[Any] | None:
    given = _elements(raw)
    require_within(len(given), None, MAX_ELEMENTS, "elements")
    elements = [cast(element) for element in given if not is_blank(element)]
    return None if given and not elements else elements


class ListOf(FieldType):
    """Stands before the element's type among a class's bases, and so takes its options too."""

    operators = on("", *MEMBERSHIP)
    keeps_blank = False

    min_size: NonNegativeInt | None = None
    max_size: NonNegativeInt | None = None

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        require_ordered(self.min_size, self.max_size, "min_size and max_size")
        return self

    def cast(self, raw: Any) -> Any:
        return _cast_each(raw, super().cast)

    def check(self, value: Any) -> None:
        # A form sends an empty list where nothing was chosen. Only a min_size of 1 is about that.
        if value or self.min_size == 1:
            require_within(len(value), self.min_size, self.max_size, "elements")
        for element in value:
            super().check(element)

    def assemble(self, cells: Mapping[str, list[Any]]) -> Any:
        return cells.get("", [])

    def format(self, value: Any) -> str:
        return ", ".join(map(super().format, value))


class MultiSelect(ListOf, Select):
    """Several choices, each once."""

    name = "multi_select"

    def cast(self, raw: Any) -> Any:
        chosen = super().cast(raw)
        return chosen and list(dict.fromkeys(chosen))

    def as_given(self, raw: Any) -> Any:
        return _cast_each(raw, super().as_given)


class TextArray(ListOf, Text):
    """A list of text."""

    name = "text_array"


class IntegerArray(ListOf, Integer):
    """A list of integers."""

    name = "integer_array"


class DecimalArray(ListOf, DecimalType):
    """A list of exact numbers."""

    name = "decimal_array"

    def as_given(self, raw: Any) -> Any:
        return _cast_each(raw, super().as_given)


class DateArray(ListOf, Date):
    """A list of days."""

    name = "date_array"


Code = Annotated[
    str, StringConstraints(strip_whitespace=True, to_upper=True, pattern="^[A-Za-z]{3}$")
]


_CODE = validator(Code)


def _unless_blank(raw: Any) -> Any:
    return raw if str(raw).strip() else None


class Currency(FieldType):
    """`{"amount", "currency"}`, in two cells."""

    name = "currency"
    operators = on("amount", *ORDER) | on("code", "currency_eq")
    unit = "code"

    default_currency: Code | None = None
    allowed_currencies: tuple[Code, ...] = ()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.default_currency:
            self.check({"currency": self.default_currency})
        return self

    def cast(self, raw: Any) -> Any:
        if not isinstance(raw, Mapping) or set(raw) - {"amount", "currency"}:
            raise ValueError('must be {"amount": ..., "currency": ...}')
        amount = _unless_blank(raw.get("amount"))
        code = _unless_blank(raw.get("currency"))
        # A form may have a currency chosen beside an amount that was left blank.
        if amount is None and (code is None or isinstance(raw.get("amount"), str)):
            return None
        code = code or self.default_currency
        if amount is None or not code:
            raise ValueError("needs both an amount and a currency")
        return {"amount": to_decimal(amount), "currency": _CODE(code)}

    def check(self, value: Mapping[str, Any]) -> None:
        if self.allowed_currencies and value["currency"] not in self.allowed_currencies:
            raise ValueError(
                f"{value['currency']} is not one of {', '.join(self.allowed_currencies)}"
            )

    def cells(self, value: Mapping[str, Any]) -> Cells:
        return {"amount": value["amount"], "code": value["currency"]}

    def assemble(self, cells: Mapping[str, list[Any]]) -> Any:
        [amount] = cells["amount"]
        [code] = cells["code"]
        return {"amount": amount, "currency": code}

    def operand(self, op: str, raw: Any) -> Any:
        if op == "currency_eq":
            return _CODE(raw)
        return to_decimal(raw.get("amount") if isinstance(raw, Mapping) else raw)

    def unit_of(self, operand: Any) -> Any:
        """The currency that a filter's operand names, if any."""
        if not isinstance(operand, Mapping):
            return None
        code = _unless_blank(operand.get("currency")) or self.default_currency
        return code and _CODE(code)

    def format(self, value: Mapping[str, Any]) -> str:
        return f"{value['amount']:f} {value['currency']}"


MAX_JSON_BYTES = 2**20


class JsonString(str):
    """A string that was read from JSON, so that a CSV file can put it in quotes."""

    __slots__ = ()


@dataclass(frozen=True)
class JsonText:
    """Text that spells a JSON value, from a place that has only text, such as a CSV cell."""

    text: str

    def parsed(self) -> Any:
        """The value. Blank text is None."""
        require_within(len(self.text), None, 8 * MAX_JSON_BYTES, "bytes")
        # The standard library's, because orjson reads a huge integer as a float.
        return json.loads(self.text) if self.text.strip() else None


class Json(FieldType):
    """Any JSON. A string is kept as a string, whatever it spells."""

    name = "json"
    operators: ClassVar[Mapping[str, str]] = {}
    keeps_blank = True

    def cast(self, raw: Any) -> Any:
        try:
            value = raw.parsed() if isinstance(raw, JsonText) else raw
            require_small("the value", value, MAX_JSON_BYTES)
            text = self.format(value)
            require_fits("the value", text, MAX_JSON_BYTES)
            if json.loads(text) != value:
                raise ValueError("holds something that JSON would alter, such as a tuple")
        except (TypeError, RecursionError, json.JSONDecodeError) as error:
            raise ValueError(f"is not JSON: {error}") from None
        return value

    def cells(self, value: Any) -> Cells:
        return {"": Opaque(self.format(value))}

    def assemble(self, cells: Mapping[str, list[Any]]) -> Any:
        [text] = cells[""]
        value = json.loads(text)
        return JsonString(value) if isinstance(value, str) else value

    def format(self, value: Any) -> str:
        return json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":"))


class ReferenceType(FieldType):
    """The id of a record of the `target` type, in `target_scope` if that is given."""

    name = "reference"
    operators = on("", *EQUALITY, "references")

    target: str = Field(validation_alias=AliasChoices("target", "target_type"))
    target_scope: str | tuple[str, str] | None = None

    @field_validator("target", mode="before")
    @classmethod
    def _stored_name(cls, target: Any) -> Any:
        return getattr(target, "__stored_name__", target)

    def fixed_scope(self) -> Scope | None:
        """The scope that `target_scope` names, if it is given."""
        if self.target_scope is None:
            return None
        if isinstance(self.target_scope, str):
            return Scope(self.target_scope)
        tenant, workspace = self.target_scope
        return Scope(tenant, workspace)

    def _is_target(self, record: Aggregate) -> bool:
        return self.target in (record.__stored_name__, *record.__aliases__)

    def cast(self, raw: Any) -> Any:
        if isinstance(raw, Aggregate):
            if not self._is_target(raw):
                raise ValueError(f"must be a {self.target}, not a {raw.__stored_name__}")
            return raw.id
        return checked_id("the id", raw)

    def as_given(self, raw: Any) -> Any:
        """As `cast`, for ids alone: another tenant's record may have the same id."""
        return id if isinstance(id := id_text(raw), str) else None

    def admit(self, raw: Any, place: Place) -> Any:
        id = self.cast(raw)
        scope = self.fixed_scope() or place.scope
        crosses_tenants = place.scope.tenant not in ("", scope.tenant)
        foreign_record = isinstance(raw, Aggregate) and raw.tenant not in (None, scope.tenant)
        if crosses_tenants or foreign_record:
            raise ValueError("may not refer to another tenant's record")
        if not place.exists(self.target, id, scope):
            raise ValueError(f"there is no {self.target} {id!r}")
        return id

    def operand(self, op: str, raw: Any) -> Any:
        if isinstance(raw, Aggregate) and not self._is_target(raw):
            return ""  # No id is empty, so a record of another type matches nothing.
        return self.cast(raw)


MAX_FILE_BYTES = 2**26


@dataclass(frozen=True)
class Upload:
    """Content to attach, with what is known about it."""

    content: bytes = field(repr=False)
    filename: str | None = None
    content_type: str | None = None


@dataclass(frozen=True)
class Attachment:
    """Stored content, known by its SHA-256."""

    digest: str
    size: int
    content_type: str
    filename: str | None = None


def _as_upload(raw: Any, place: Place) -> Upload:
    if isinstance(raw, Attachment):
        content = place.blob(raw.digest)
        if content is None:
            raise ValueError("is an attachment that this tenant does not have")
        raw = Upload(content, filename=raw.filename, content_type=raw.content_type)
    if isinstance(raw, OSError):
        raise ValueError(f"cannot be read: {raw}")
    if isinstance(raw, bytes | bytearray):
        return Upload(bytes(raw))
    if not isinstance(raw, Upload) or not isinstance(raw.content, bytes):
        raise ValueError("must be bytes, a path object, a binary file or an Upload")
    return raw


def _claimed_type(upload: Upload) -> str:
    """The content type that the sender gave, or that the file's name suggests, or ""."""
    claimed = upload.content_type
    if not claimed:
        claimed, _encoding = mimetypes.guess_type(upload.filename or "")
    bare, _, _parameters = (claimed or "").partition(";")
    return bare.strip().lower()


class File(FieldType):
    """Bytes, an `Upload`, or an attachment that the tenant already has."""

    name = "file"
    operators: ClassVar[Mapping[str, str]] = {}

    allowed_content_types: tuple[str, ...] = ()
    max_size_bytes: PositiveInt = Field(MAX_FILE_BYTES, le=MAX_FILE_BYTES)

    def admit(self, raw: Any, place: Place) -> Any:
        upload = _as_upload(raw, place)
        if not upload.content and upload.filename == "":
            return None  # A browser sends this where no file was chosen.
        for text in (upload.filename, upload.content_type):
            if text:
                checked("a file's name and type", text)
        size = len(upload.content)
        require_within(size, None, self.max_size_bytes, "bytes")
        content_type = self._content_type(upload)
        allowed = self.allowed_content_types
        if allowed and not any(fnmatchcase(content_type, pattern.lower()) for pattern in allowed):
            raise ValueError(f"is {content_type}, not {' or '.join(allowed)}")
        digest = sha256(upload.content).hexdigest()
        place.keep(digest, upload.content)
        return Attachment(
            digest=digest, size=size, content_type=content_type, filename=upload.filename
        )

    def _content_type(self, upload: Upload) -> str:
        seen: str | None = filetype.guess_mime(upload.content)
        claimed = _claimed_type(upload)
        if claimed.startswith("image/"):
            claimed = ""  # Only its content makes something an image.
        return seen or claimed or "application/octet-stream"

    def cells(self, value: Attachment) -> Cells:
        return vars(value)

    def assemble(self, cells: Mapping[str, list[Any]]) -> Any:
        return Attachment(**{name: scalar for name, [scalar] in cells.items()})

    def format(self, value: Attachment) -> str:
        return f"{value.filename or value.digest[:12]} ({value.content_type}, {value.size:,} bytes)"


class Image(File):
    """A file whose content is an image."""

    name = "image"

    def _content_type(self, upload: Upload) -> str:
        found = super()._content_type(upload)
        if not found.startswith("image/"):
            raise ValueError("is not an image")
        return found
