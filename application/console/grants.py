"""What an authorisation callback may grant."""

from enum import Enum
from typing import Final

from erstwhile.domain.errors import DefinitionError
from erstwhile.domain.model.identity import EVERYTHING, SHARED, Id, Scope

REFUSAL = "You may not use this console."


class _All(Enum):
    ALL_TENANTS = "all tenants"


ALL_TENANTS: Final = _All.ALL_TENANTS
Access = Id | tuple[Id, Id | None] | _All | bool | None


def scope_of(access: object) -> Scope | None:
    """The scope that has been granted, or None for a refusal."""
    if not access:
        return None
    if access is ALL_TENANTS:
        return EVERYTHING
    if access is True:
        return SHARED
    if isinstance(access, Id):
        return Scope.of(access)
    if isinstance(access, tuple):
        return Scope.of(*access)
    raise DefinitionError(f"authorize returned a {type(access).__name__}, which names no tenant")
