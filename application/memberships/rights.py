"""Who may change a team."""

from collections.abc import Callable, Collection

from erstwhile.core import Core
from erstwhile.core.roles import TypeRoles
from erstwhile.domain.errors import AccessDenied
from erstwhile.domain.model.actors import SYSTEM, Actor
from erstwhile.memberships.policies import Policy
from erstwhile.memberships.team_scope import TeamScope


class Rights:
    """A policy decides. With none, a record's creator manages its team, and SYSTEM all others.

    The checks run in a transaction, whose commit fails if the actor has lost her role meanwhile.
    """

    def __init__(self, core: Core, scope: TeamScope, policy: Callable[[], Policy]) -> None:
        self._core = core
        self._scope = scope
        self._target = scope.target
        self._policy = policy

    def are_limited(self) -> bool:
        """Whether it matters who changes this team."""
        return self._policy().may_grant is not None or self._scope.restricts_anything()

    def require(self, roles: Collection[str], *, to: str | None = None) -> None:
        """Refuse an actor who may not give and take these roles, or not give them `to` someone."""
        actor = self._core.ambient.actor()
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
        if self.are_limited() and self._core.ambient.actor() != member:
            self.require(roles)

    def allow(self, actor: Actor | None, roles: Collection[str], *, to: str | None = None) -> bool:
        """Whether `require` would let someone other than the caller through."""
        if actor is None:  # In the block below, that would mean the caller.
            return not self.are_limited()
        try:
            with self._core.ambient.using(actor=actor):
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
