"""What names things: ids and keys, stored names, actors, and the tenant and workspace of a call."""

import re
from enum import Enum
from hashlib import sha256
from typing import Any, Final, Literal, NamedTuple, Self
from uuid import UUID

from erstwhile.domain.errors import (
    DefinitionError,
    InvalidInput,
    LimitExceeded,
    Miswired,
    ScopeRequired,
)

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


def is_many(value: object) -> bool:
    """Whether `value` is a collection, and not one string."""
    return hasattr(value, "__iter__") and not isinstance(value, str)


class Agent(str):
    """An automated actor. It holds roles under its id like anyone, and history tells it apart."""

    __slots__ = ()

    def __repr__(self) -> str:
        return f"Agent({str(self)!r})"


class System(Enum):
    """The type of `SYSTEM`, which is no string, so that no id can equal it."""

    SYSTEM = "system"

    def __repr__(self) -> str:
        return "SYSTEM"

    __str__ = __repr__


SYSTEM: Final = System.SYSTEM
Actor = str | System
AnyActor = Id | System
"""What a caller may give as an actor."""
ActorKind = Literal["agent", "system", "hidden"] | None
"""Goes beside an actor wherever one is sent, since JSON has only the name. A person has None."""


def checked_actor(actor: object) -> Actor:
    """An actor that can be stored."""
    if actor is SYSTEM:
        return SYSTEM
    id = checked_id("an actor", actor)
    return Agent(id) if isinstance(actor, Agent) else id


def kind_of(actor: Actor | None) -> ActorKind:
    """ "system", "agent", or None for a person."""
    return "system" if actor is SYSTEM else "agent" if isinstance(actor, Agent) else None


def actor_of(id: str | None, kind: str | None) -> Actor | None:
    """An actor from its stored id and kind."""
    return SYSTEM if kind == "system" else Agent(id) if kind == "agent" else id


class Scope(NamedTuple):
    """A tenant and a workspace, each "" for none. `everything` lets queries span tenants."""

    tenant: str = ""
    workspace: str = ""
    everything: bool = False

    @classmethod
    def of(cls, tenant: Id | None, workspace: Id | None = None) -> Self:
        """A scope from a caller's arguments."""
        if tenant is None and workspace is not None:
            raise InvalidInput(f"workspace {workspace!r} needs a tenant")
        return cls(
            checked_id("a tenant", tenant, MAX_SCOPE_BYTES),
            "" if workspace is None else checked_id("a workspace", workspace, MAX_SCOPE_BYTES),
        )

    def over(self, cls: type[Any], *, query: bool = False) -> "Scope":
        """This scope as it applies to the records of one type."""
        if not cls.__scoped__:
            return SHARED
        if self.tenant or (query and self.everything):
            return self
        if cls.__scoped__ == "optional":
            return SHARED
        hint = "unscoped() allows only queries on it" if self.everything else "no scope is set"
        raise ScopeRequired(
            f"{cls.__stored_name__} is scoped and {hint}: use engine.scope(tenant), or --tenant"
        )

    def reaches(self, tenant: str, workspace: str) -> bool:
        """Whether a query in this scope finds a record that was created there."""
        return self.everything or (tenant == self.tenant and self.sees(workspace))

    def sees(self, workspace: str) -> bool:
        """Whether a record of this tenant, created in `workspace`, is visible."""
        return not self.workspace or not workspace or workspace == self.workspace


SHARED = Scope()
EVERYTHING = Scope(everything=True)
