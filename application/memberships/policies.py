"""What `memberships.policy` sets."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from pydantic import BaseModel

from erstwhile.domain.errors import DefinitionError
from erstwhile.domain.model.transition import names
from erstwhile.memberships.arguments import Roles


@dataclass(frozen=True)
class Policy:
    """The rules of some teams. With `may_grant` None, `Rights` has its own."""

    may_grant: Mapping[str, tuple[str, ...]] | None = None
    require_address: bool = False
    attributes: type[BaseModel] | None = None

    @classmethod
    def of(
        cls,
        may_grant: Mapping[str, Roles] | None,
        require_address: bool,
        attributes: type[BaseModel] | None,
    ) -> Self:
        """A caller's arguments, checked."""
        if may_grant is None:
            return cls(None, bool(require_address), checked_model(attributes))
        if not isinstance(may_grant, Mapping):
            raise DefinitionError(f"may_grant maps roles to the roles they give, not {may_grant!r}")
        given = {role: names("a role", may_grant[role]) for role in names("a role", [*may_grant])}
        return cls(given, bool(require_address), checked_model(attributes))

    def granters(self, role: str) -> list[str]:
        """The roles whose holders may give a role, and take it away."""
        return [holder for holder, given in (self.may_grant or {}).items() if role in given]


def checked_model(model: type[BaseModel] | None) -> type[BaseModel] | None:
    """The model for members' attributes."""
    if model is not None and not (isinstance(model, type) and issubclass(model, BaseModel)):
        raise DefinitionError(f"attributes takes a pydantic model class, not {model!r}")
    return model
