"""What a member is a member of."""

from collections.abc import Callable, Iterator
from hashlib import blake2b
from typing import NamedTuple

from erstwhile.domain.model.identity import SHARED, Scope


class Target(NamedTuple):
    """One record, a type, a workspace, a type within a workspace, or with none set, the tenant."""

    type: str = ""
    id: str = ""
    workspace: str = ""

    def key(self, *more: str) -> str:
        """A fixed-length name for this target, or for something of it."""
        return blake2b("\0".join((*self, *more)).encode(), digest_size=16).hexdigest()

    def __str__(self) -> str:
        if self.id:
            return f"{self.type.removeprefix('erstwhile.')} {self.id!r}"
        if self.type and self.workspace:
            return f"every {self.type} in workspace {self.workspace!r}"
        if self.type:
            return f"every {self.type}"
        if self.workspace:
            return f"workspace {self.workspace!r}"
        return "the tenant"


class Holder(NamedTuple):
    """A target, and the tenant in which its memberships are kept."""

    tenant: str
    target: Target


def covering(type: str, id: str, scope: Scope) -> Iterator[Holder]:
    """The targets whose roles hold for a record in `scope`, or a wider target. Narrowest first."""
    tenant, workspace, _ = scope
    if id:
        yield Holder(tenant, Target(type=type, id=id))
    if type and workspace:
        yield Holder(tenant, Target(type=type, workspace=workspace))
    if type:
        yield Holder(tenant, Target(type=type))
    if tenant and workspace:
        yield Holder(tenant, Target(workspace=workspace))
    if tenant:
        yield Holder(tenant, Target())


def covering_shared(type: str, id: str, callers: Callable[[], Scope]) -> Iterator[Holder]:
    """The same for a shared type. A role that a tenant gives on it holds only in that tenant."""
    yield from covering(type, id, SHARED)
    if (scope := callers()).tenant:
        yield from (holder for holder in covering(type, "", scope) if holder.target.type)
