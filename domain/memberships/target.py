"""What a member is a member of."""

from hashlib import blake2b
from typing import NamedTuple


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


def covering(type: str, id: str, tenant: str, workspace: str) -> list[Target]:
    """The targets whose roles hold for a record, or for a wider target, narrowest first."""
    targets = []
    if id:
        targets.append(Target(type=type, id=id))
    if type and workspace:
        targets.append(Target(type=type, workspace=workspace))
    if type:
        targets.append(Target(type=type))
    if tenant and workspace:
        targets.append(Target(workspace=workspace))
    if tenant:
        targets.append(Target())
    return targets
