"""Field types that hold JSON, another record, or a file."""

import json
import mimetypes
from collections.abc import Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from hashlib import sha256
from typing import Any, ClassVar

import filetype  # type: ignore[import-untyped]
from pydantic import AliasChoices, Field, PositiveInt, field_validator

from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.limits import require_fits
from erstwhile.domain.model.scope import Scope
from erstwhile.domain.model.text import checked
from erstwhile.domain.values.cells import Cells, Opaque
from erstwhile.domain.values.field_type import EQUALITY, FieldType, Place, on, require_within

MAX_JSON_BYTES = 2**20
MAX_FILE_BYTES = 2**26


class Json(FieldType):
    """Any JSON. Text is parsed."""

    name = "json"
    operators: ClassVar[Mapping[str, str]] = {}

    def cast(self, raw: Any) -> Any:
        # The standard library's, because orjson reads a huge integer as a float.
        try:
            if isinstance(raw, str | bytes):
                require_within(len(raw), None, 8 * MAX_JSON_BYTES, "bytes")
                raw = json.loads(raw)
            text = self.format(raw)
            require_fits("the value", text, MAX_JSON_BYTES)
            if json.loads(text) != raw:
                raise ValueError("holds something that JSON would alter, such as a tuple")
        except (TypeError, RecursionError, json.JSONDecodeError) as error:
            raise ValueError(f"is not JSON: {error}") from None
        return raw

    def cells(self, value: Any) -> Cells:
        return {"": Opaque(self.format(value))}

    def assemble(self, cells: Mapping[str, list[Any]]) -> Any:
        return json.loads(cells[""][0])

    def format(self, value: Any) -> str:
        return json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":"))


class Reference(FieldType):
    """The id of a record of the `target` type, in `target_scope` if that is given."""

    name = "reference"
    operators = on("", *EQUALITY, "references")

    target: str = Field(validation_alias=AliasChoices("target", "target_type"))
    target_scope: str | tuple[str, str] | None = None

    @field_validator("target", mode="before")
    @classmethod
    def _stored_name(cls, target: Any) -> Any:
        return getattr(target, "__stored_name__", target)

    def _is_target(self, record: Aggregate) -> bool:
        return self.target in (record.__stored_name__, *record.__aliases__)

    def cast(self, raw: Any) -> Any:
        if isinstance(raw, Aggregate):
            if not self._is_target(raw):
                raise ValueError(f"must be a {self.target}, not a {raw.__stored_name__}")
            return raw.id
        return checked("the id", raw)

    def admit(self, raw: Any, place: Place) -> Any:
        id, scope, wanted = self.cast(raw), place.scope, self.target_scope
        if wanted is not None:
            scope = Scope(wanted) if isinstance(wanted, str) else Scope(*wanted)
        theirs = raw.tenant if isinstance(raw, Aggregate) else None
        if place.scope.tenant not in ("", scope.tenant) or theirs not in (None, scope.tenant):
            raise ValueError("may not refer to another tenant's record")
        if not place.exists(self.target, id, scope):
            raise ValueError(f"there is no {self.target} {id!r}")
        return id

    def operand(self, op: str, raw: Any) -> Any:
        # No id is empty, so a record of another type matches nothing.
        other = isinstance(raw, Aggregate) and not self._is_target(raw)
        return "" if other else self.cast(raw)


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


class File(FieldType):
    """Bytes, an `Upload`, or an attachment that the tenant already has."""

    name = "file"
    operators: ClassVar[Mapping[str, str]] = {}

    allowed_content_types: tuple[str, ...] = ()
    max_size_bytes: PositiveInt = Field(MAX_FILE_BYTES, le=MAX_FILE_BYTES)

    def admit(self, raw: Any, place: Place) -> Any:
        if isinstance(raw, Attachment):
            if (content := place.blob(raw.digest)) is None:
                raise ValueError("is an attachment that this tenant does not have")
            raw = Upload(content, raw.filename, raw.content_type)
        if isinstance(raw, OSError):
            raise ValueError(f"cannot be read: {raw}")
        upload = Upload(bytes(raw)) if isinstance(raw, bytes | bytearray) else raw
        if not isinstance(upload, Upload) or not isinstance(upload.content, bytes):
            raise ValueError("must be bytes, a path object, a binary file or an Upload")
        for text in filter(None, (upload.filename, upload.content_type)):
            checked("a file's name and type", text)
        require_within(len(upload.content), None, self.max_size_bytes, "bytes")
        content_type, allowed = self._content_type(upload), self.allowed_content_types
        if allowed and not any(fnmatchcase(content_type, p.lower()) for p in allowed):
            raise ValueError(f"is {content_type}, not {' or '.join(allowed)}")
        place.keep(digest := sha256(upload.content).hexdigest(), upload.content)
        return Attachment(digest, len(upload.content), content_type, upload.filename)

    def _content_type(self, upload: Upload) -> str:
        seen: str | None = filetype.guess_mime(upload.content)
        said = upload.content_type or mimetypes.guess_type(upload.filename or "")[0] or ""
        said = said.partition(";")[0].strip().lower()
        # Only its content makes something an image.
        return seen or ("" if said.startswith("image/") else said) or "application/octet-stream"

    def cells(self, value: Attachment) -> Cells:
        return vars(value)

    def assemble(self, cells: Mapping[str, list[Any]]) -> Any:
        return Attachment(**{name: held[0] for name, held in cells.items()})

    def format(self, value: Attachment) -> str:
        return f"{value.filename or value.digest[:12]} ({value.content_type}, {value.size:,} bytes)"


class Image(File):
    """A file whose content is an image."""

    name = "image"

    def _content_type(self, upload: Upload) -> str:
        if not (found := super()._content_type(upload)).startswith("image/"):
            raise ValueError("is not an image")
        return found
