"""A team's target, and the scope in which its calls run."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from erstwhile.core import Core, Key, OpenTransaction
from erstwhile.core.deleted import deleted_among
from erstwhile.core.roles import TypeRoles
from erstwhile.domain.errors import AccessDenied, NotFound, ScopeRequired
from erstwhile.domain.memberships.target import Holder, Target, covering, covering_shared
from erstwhile.domain.model.actors import AnyActor
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.scope import SHARED, Scope
from erstwhile.domain.model.text import checked
from erstwhile.domain.model.times import NOW, Moment

T = TypeVar("T")


class TeamScope:
    """It keeps the scope that was current when it was made."""

    def __init__(self, core: Core, cls: type[Aggregate] | None, id: str | None) -> None:
        self._core = core
        self.cls = cls
        self._asked_in = core.ambient.scope()
        if cls is None:
            self.made_in = self._asked_in
            if not self.made_in.tenant:
                raise ScopeRequired(
                    "memberships.of() is the current tenant's: use engine.scope(tenant)"
                )
            type_name = ""
        else:
            type_name = core.types[cls].name
            self.made_in = core.ambient.over(cls)
            if id is None and not cls.__scoped__ and self._asked_in.tenant:
                self.made_in = self._asked_in  # Each tenant has its own team for the type.
        if id is None:
            self.target = Target(type=type_name, workspace=self.made_in.workspace)
        else:
            self.target = Target(type=type_name, id=checked("an id", id))

    @contextmanager
    def entered(self, actor: AnyActor | None = None) -> Iterator[None]:
        """A block in the target's scope. A caller whose scope does not reach it is refused."""
        ambient = self._core.ambient
        callers = ambient.scope()
        scope = self._of_target()
        if scope.tenant and callers.tenant and not callers.reaches(scope.tenant, scope.workspace):
            raise AccessDenied(f"the members of {self.target} belong to another scope")
        with ambient.using(scope=scope, actor=ambient.actor(actor)):
            yield

    def atomically(self, actor: AnyActor | None, work: Callable[[], T]) -> T:
        """Run `work` in the target's scope, in a transaction."""

        def attempt(_: OpenTransaction) -> T:
            with self.entered(actor):
                return work()

        return self._core.atomically(attempt)

    @property
    def is_shared(self) -> bool:
        """Whether its target is a shared type, or a record of one."""
        return self.cls is not None and not self.cls.__scoped__

    def holders(self) -> Iterator[Holder]:
        """Inside `entered`, the targets whose roles count for this one."""
        type, id, _ = self.target
        if self.is_shared:
            return covering_shared(type, id, lambda: self._asked_in)
        return covering(type, id, self._core.ambient.scope())

    def managers(self) -> Iterator[Holder]:
        """Those of them whose roles count for changing this team."""
        type, id, _ = self.target
        if self.is_shared and id:
            # Its roles hold in every tenant, so a role that holds in only one cannot give them.
            return covering(type, id, SHARED)
        return self.holders()

    def restricts_anything(self) -> bool:
        """Whether a role in this team lets its holder do something that others may not."""
        scoped = (codec.cls for codec in self._core.types.by_name.values() if codec.scoped)
        covered = scoped if self.cls is None else [self.cls]
        return any(TypeRoles(self._core, cls).restrict_anything() for cls in covered)

    def outside_tenants(self) -> "TeamScope | None":
        """For a tenant's team of a shared type, the team whose roles hold in every tenant."""
        if not (self.is_shared and self.made_in.tenant):
            return None
        with self._core.ambient.using(scope=SHARED):
            return TeamScope(self._core, self.cls, None)

    def is_deleted(self, moment: Moment = NOW) -> bool:
        """Whether its target is a deleted card."""
        record = Key(self.target.type, self.made_in.tenant, self.target.id)
        return bool(record.id and deleted_among(self._core, [record], moment))

    def require_not_deleted(self) -> None:
        """Refuse to give anyone a role on a deleted card."""
        if self.is_deleted():
            raise NotFound(f"{self.target} is deleted")

    def _of_target(self) -> Scope:
        """A record's scope is the one that it was created in."""
        if self.cls is None or not self.target.id:
            return self.made_in
        with self._core.ambient.using(scope=self.made_in):
            [scope] = self._core.scopes_of(self.cls, [self.target.id]).values()
        return scope
