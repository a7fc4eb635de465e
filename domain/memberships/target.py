"""What a member is a member of."""

from hashlib import blake2b
from typing import NamedTuple

from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.lifecycle import Lifecycle
from erstwhile.domain.model.transition import Transition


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
        place = f"workspace {self.workspace!r}" if self.workspace else ""
        return (
            " in ".join(filter(None, (self.type and f"every {self.type}", place))) or "the tenant"
        )


def covering(type: str, id: str, tenant: str, workspace: str) -> list[Target]:
    """The targets whose roles hold for a record, or for a wider target, narrowest first."""
    places = [workspace, ""] if workspace else [""]
    found = [Target(type, id)] if id else []
    found += [Target(type, "", place) for place in places if type]
    return found + [Target("", "", place) for place in places if tenant]


class Protected(Event):
    """These roles may never lose their last holder."""

    roles: tuple[str, ...]


class Protection(Aggregate, name="erstwhile.protection", scoped="optional"):
    """A target's protected roles. Its id is the target's key."""

    roles: tuple[str, ...] = ()

    lifecycle = Lifecycle(Transition(Protected, to="set"), Transition(Protected, source="set"))

    def apply(self, event: Event) -> None:
        if isinstance(event, Protected):
            self.roles = event.roles
