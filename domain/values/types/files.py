"""Field types that hold a file."""

import mimetypes
from collections.abc import Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from hashlib import sha256
from typing import Any, ClassVar

import filetype  # type: ignore[import-untyped]
from pydantic import Field, PositiveInt

from erstwhile.domain.model.text import checked
from erstwhile.domain.values.cells import Cells
from erstwhile.domain.values.field_type import FieldType, Place, require_within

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
