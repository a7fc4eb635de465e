"""Rules for the text that names things: ids, keys, tenants, stored names."""

import re
from hashlib import sha256
from typing import Any
from uuid import UUID

from erstwhile.domain.errors import DefinitionError, InvalidInput, LimitExceeded, Miswired

# A tenant, an id and a key share one PostgreSQL index row, which holds about 2,700 bytes.
MAX_ID_BYTES = 1000
MAX_SCOPE_BYTES = 255

Id = str | int | UUID
"""What a caller may give as an id, a tenant or a member. It is stored as its text."""

_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_.:-]{0,62}")
_HASH_AT_END = re.compile("[0-9a-f]{64}$")
_WORD_START = re.compile(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])")


class Noted(str):
    """A look-up key that is stored with a note, which must follow from the key."""

    note: str

    @classmethod
    def of(cls, key: str, note: str) -> "Noted":
        """A key and its note."""
        noted = cls(key)
        noted.note = note
        return noted


def checked(what: str, text: object, limit: int = MAX_ID_BYTES) -> str:
    """`text` as a plain string that both stores keep exactly."""
    if type(text) is str and 0 < len(text) <= limit and text.isascii() and "\0" not in text:
        return text
    if not isinstance(text, str):
        raise Miswired(f"{what} must be a string, not {type(text).__name__}")
    if not text:
        raise InvalidInput(f"{what} may not be empty")
    try:
        size = len(text[: limit + 1].encode())
    except UnicodeEncodeError:
        raise InvalidInput(f"{what} holds a lone surrogate: {text!r}") from None
    if size > limit:
        raise LimitExceeded(f"{what} is longer than the limit of {limit:,} bytes")
    if "\0" in text:
        raise InvalidInput(f"{what} holds a NUL character: {text!r}")
    return text if type(text) is str else str.__str__(text)


def id_text(value: Any) -> Any:
    """The text of an integer or a UUID. Anything else is left for `checked` to judge."""
    if isinstance(value, UUID):
        return str(value)
    if isinstance(value, int) and not isinstance(value, bool):
        if value.bit_length() > 8 * MAX_ID_BYTES:
            raise LimitExceeded(f"a number is longer than the limit of {MAX_ID_BYTES:,} bytes")
        return int.__repr__(value)  # An enum's member would give its name.
    return value


def checked_id(what: str, value: object, limit: int = MAX_ID_BYTES) -> str:
    """An `Id` as the text that is stored."""
    if type(value) is not str:
        value = id_text(value)
        if not isinstance(value, str):
            kind = type(value).__name__
            raise Miswired(f"{what} must be a string, an integer or a UUID, not {kind}")
    return checked(what, value, limit)


def count(what: str, number: object, least: int = 0) -> int:
    """`number` as a whole number that fits the stores' 64 bits."""
    if isinstance(number, bool) or not isinstance(number, int) or number < least:
        raise InvalidInput(f"{what} must be a whole number, {least} or more, not {number!r}")
    return min(number, 2**62)


def fitted(text: str) -> str:
    """`text`, or where it is too long for an index, its start and its hash."""
    if len(text) <= MAX_ID_BYTES // 4:
        return text
    raw = text.encode(errors="surrogatepass")
    if len(raw) <= MAX_ID_BYTES:
        return text
    return raw[: MAX_ID_BYTES - 64].decode(errors="ignore") + sha256(raw).hexdigest()


def is_fitted(text: str) -> bool:
    """Whether `text` is the end of something that `fitted` has cut short."""
    return len(text.encode()) > MAX_ID_BYTES - 100 and bool(_HASH_AT_END.search(text))


def stored_name(class_name: str, given: str | None = None) -> str:
    """The name under which a class is stored: `line_added` for `LineAdded`."""
    name = _WORD_START.sub("_", class_name).lower() if given is None else given
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise DefinitionError(
            f"{class_name}: {name!r} cannot be a stored name; give name=..., "
            "of at most 63 ASCII letters, digits and _ . : -"
        )
    return name
