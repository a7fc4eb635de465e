"""Checks what a caller hands to a team."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import orjson

from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.memberships.addresses import identity
from erstwhile.domain.model.exact import plain_json
from erstwhile.domain.model.limits import MAX_METADATA, require_small
from erstwhile.domain.model.text import checked
from erstwhile.domain.model.transition import is_many

Roles = str | Sequence[str]
Addresses = str | Sequence[str] | None
Attributes = Mapping[str, Any] | None


def checked_list(items: Iterable[str]) -> list[str]:
    """Several strings. One alone is refused, since it would be taken letter by letter."""
    if not is_many(items) or isinstance(items, bytes):
        raise InvalidInput(f"expected a list, not {items!r}")
    return list(items)


def checked_roles(role: Roles) -> tuple[str, ...]:
    """One role or several, in order and without repeats."""
    given = role if isinstance(role, list | tuple | set | frozenset) else [role]
    if not given:
        raise InvalidInput("at least one role is needed")
    return tuple(dict.fromkeys(checked("a role", name) for name in given))


def checked_address(address: object) -> str:
    """An address, without white space around it."""
    text = checked("an address", address.strip() if isinstance(address, str) else address)
    if not identity(text):
        raise InvalidInput(f"the address {text!r} has nothing in it that can be seen")
    return text


def checked_attributes(given: Attributes) -> Mapping[str, Any]:
    """A mapping, which is empty for None."""
    if not isinstance(given, Mapping | None):
        raise InvalidInput(f"attributes must be a mapping, not {type(given).__name__}")
    require_small("attributes", given, MAX_METADATA)
    return given or {}


def as_stored(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Attributes as they will read back. What JSON cannot hold is refused."""
    stored: dict[str, Any] = orjson.loads(plain_json("attributes", attributes))
    return stored
