"""Which tenant and workspace a call may reach."""

from typing import NamedTuple, Self

from erstwhile.domain.errors import InvalidInput, ScopeRequired
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.text import MAX_SCOPE_BYTES, Id, checked_id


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

    def over(self, cls: type[Aggregate], *, query: bool = False) -> "Scope":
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
