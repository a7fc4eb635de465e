"""Where a team's calls run, and who may change the team."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Self, TypeVar

from pydantic import BaseModel

from erstwhile.core import Core, Key, UnitOfWork, deleted_among
from erstwhile.core.roles import TypeRoles
from erstwhile.domain.errors import AccessDenied, DefinitionError, NotFound, ScopeRequired
from erstwhile.domain.memberships.target import Holder, Target, covering, covering_shared
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.identity import SHARED, SYSTEM, Actor, AnyActor, Scope, checked
from erstwhile.domain.model.lifecycle import names
from erstwhile.domain.model.times import NOW, Moment

T = TypeVar("T")

Roles = str | Sequence[str]


@dataclass(frozen=True)
class TeamPolicy:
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


class TeamScope:
    """A team's target and policy, with the scope that was current when the team was asked for."""

    def __init__(
        self,
        core: Core,
        cls: type[Aggregate] | None,
        id: str | None,
        policy: Callable[[], TeamPolicy],
    ) -> None:
        self._core = core
        self.policy = policy  # A policy that is set later holds for this team too.
        self.cls = cls
        self._asked_in = core.call_context.scope()
        if cls is None:
            self.made_in = self._asked_in
            if not self.made_in.tenant:
                raise ScopeRequired(
                    "memberships.of() is the current tenant's: use engine.scope(tenant)"
                )
            type_name = ""
        else:
            type_name = core.types[cls].name
            self.made_in = core.call_context.over(cls)
            if id is None and not cls.__scoped__ and self._asked_in.tenant:
                self.made_in = self._asked_in  # Each tenant has its own team for the type.
        if id is None:
            self.target = Target(type=type_name, workspace=self.made_in.workspace)
        else:
            self.target = Target(type=type_name, id=checked("an id", id))

    @contextmanager
    def entered(self, actor: AnyActor | None = None) -> Iterator[None]:
        """A block in the target's scope. A caller whose scope does not reach it is refused."""
        call_context = self._core.call_context
        callers = call_context.scope()
        scope = self._of_target()
        if scope.tenant and callers.tenant and not callers.reaches(scope.tenant, scope.workspace):
            raise AccessDenied(f"the members of {self.target} belong to another scope")
        tenant = scope.tenant or call_context.tenant() or self._asked_in.tenant
        with call_context.using(scope=scope, tenant=tenant, actor=call_context.actor(actor)):
            yield

    def atomically(self, actor: AnyActor | None, work: Callable[[], T]) -> T:
        """Run `work` in the target's scope, in a transaction."""

        def attempt(_: UnitOfWork) -> T:
            with self.entered(actor):
                return work()

        return self._core.atomically(attempt)

    @property
    def is_shared(self) -> bool:
        """Whether its target is a shared type, or a record of one."""
        return self.cls is not None and not self.cls.__scoped__

    @property
    def is_shared_record(self) -> bool:
        """Whether all tenants have this one team."""
        return bool(self.target.id) and not self.made_in.tenant

    def holders(self) -> Iterator[Holder]:
        """Inside `entered`, the targets whose roles count for this one."""
        type, id, _ = self.target
        if self.is_shared:
            return covering_shared(type, id, lambda: self._asked_in)
        return covering(type, id, self._core.call_context.scope())

    def managers(self) -> Iterator[Holder]:
        """Those of them whose roles count for changing this team."""
        type, id, _ = self.target
        if self.is_shared and id:
            # Its roles hold in every tenant, so a role that holds in only one cannot give them.
            return covering(type, id, SHARED)
        return self.holders()

    def restricts_anything(self) -> bool:
        """Whether a role in this team lets its holder do something that others may not.

        It may do so only in other code, such as a newer version or another service.
        """
        scoped = (codec.cls for codec in self._core.types.by_name.values() if codec.scoped)
        covered = scoped if self.cls is None else [self.cls]
        does_here = any(TypeRoles(self._core, cls).restrict_anything() for cls in covered)
        return does_here or self._core.was_ever_guarded(self.target)

    def outside_tenants(self) -> "TeamScope | None":
        """For a tenant's team of a shared type, the team whose roles hold in every tenant."""
        if not (self.is_shared and self.made_in.tenant):
            return None
        with self._core.call_context.using(scope=SHARED):
            return TeamScope(self._core, self.cls, None, self.policy)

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
        with self._core.call_context.using(scope=self.made_in):
            [scope] = self._core.scopes_of(self.cls, [self.target.id]).values()
        return scope


class Rights:
    """A policy decides. With none, a record's creator manages its team, and SYSTEM all others.

    The checks run in a transaction, whose commit fails if the actor has lost her role meanwhile.
    """

    def __init__(self, core: Core, scope: TeamScope) -> None:
        self._core = core
        self._scope = scope
        self._target = scope.target
        self._policy = scope.policy

    def are_limited(self) -> bool:
        """Whether it matters who changes this team."""
        return self._policy().may_grant is not None or self._scope.restricts_anything()

    def require(self, roles: Collection[str], *, to: str | None = None) -> None:
        """Refuse an actor who may not give and take these roles, or not give them `to` someone."""
        actor = self._core.call_context.actor()
        if actor is SYSTEM or not self.are_limited():
            return
        if actor is None:
            raise AccessDenied(
                f"to change the team of {self._target} needs an actor: pass actor=SYSTEM if it is "
                "the application's own doing"
            )
        if self._policy().may_grant is not None:
            return self._require_granter(roles)
        self._require_creator(actor)
        if actor == to:
            raise AccessDenied(
                f"{actor!r} may not give themselves a role or an attribute on {self._target}: "
                "that takes someone else, or actor=SYSTEM"
            )

    def require_to_take(self, roles: Collection[str], member: str) -> None:
        """The same for taking roles from a member. Anyone may step down."""
        if self.are_limited() and self._core.call_context.actor() != member:
            self.require(roles)

    def allow(self, actor: Actor | None, roles: Collection[str], *, to: str | None = None) -> bool:
        """Whether `require` would let someone other than the caller through."""
        if actor is None:  # In the block below, that would mean the caller.
            return not self.are_limited()
        try:
            with self._core.call_context.using(actor=actor):
                self.require(roles, to=to)
        except AccessDenied:
            return False
        return True

    def _require_granter(self, roles: Collection[str]) -> None:
        for role in sorted(roles):
            if not (granters := self._policy().granters(role)):
                raise AccessDenied(f"no role may give or take the role {role} on {self._target}")
            action = f"to give or take the role {role} on {self._target}"
            self._core.require_role(self._scope.managers(), granters, action)

    def _require_creator(self, actor: str) -> None:
        ways = "actor=SYSTEM, or a role that memberships.policy(may_grant=...) names"
        if self._scope.cls and self._target.id:
            roles = TypeRoles(self._core, self._scope.cls)
            if roles.is_creator(self._scope.managers()):
                return
            if roles.creator:
                ways = f"the role {' and '.join(roles.creator)}, {ways}"
        raise AccessDenied(
            f"{actor!r} may not change the team of {self._target}: that needs {ways}"
        )
