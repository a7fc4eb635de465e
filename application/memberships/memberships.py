"""Memberships across targets."""

from dataclasses import dataclass
from datetime import datetime

from pydantic import BaseModel

from erstwhile.core import Core
from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.memberships.invitation import Invitation
from erstwhile.domain.memberships.membership import Membership
from erstwhile.domain.memberships.target import Target, covering
from erstwhile.domain.model.actors import Actor
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event, Record
from erstwhile.domain.model.scope import SHARED, Scope
from erstwhile.domain.model.text import checked
from erstwhile.domain.model.times import Moment
from erstwhile.memberships.team import Team


@dataclass(frozen=True)
class Grant:
    """A member's role on a target, who gave it (for an invitation, who invited) and when."""

    member: str
    role: str
    target: Target
    granted_by: Actor | None
    granted_at: datetime


class Memberships:
    """`engine.memberships`."""

    def __init__(self, core: Core) -> None:
        self._core = core

    def of(
        self,
        cls: type[Aggregate] | None = None,
        id: str | None = None,
        *,
        attributes: type[BaseModel] | None = None,
    ) -> Team:
        """The team of one record, of a type, or of the current tenant or workspace.

        `attributes` is a model that members' attributes must fit.
        """
        if cls is None and id is not None:
            raise InvalidInput("an id needs its type")
        return Team(self._core, cls, id, attributes)

    def targets(
        self, member: str, *, at: datetime | None = None, position: int | None = None
    ) -> list[Membership]:
        """A member's memberships in the current scope and on shared types, each with `.target`."""
        core = self._core
        query = (Membership, "member", checked("a member", member), Moment.of(None, at, position))
        found = core.lookup(*query)
        if core.ambient.scope().tenant:
            shared = {name for name, codec in core.types.by_name.items() if not codec.scoped}
            with core.ambient.using(scope=SHARED):
                found += [m for m in core.lookup(*query) if m.target.type in shared]
        return sorted(found, key=lambda membership: (membership.target, membership.tenant or ""))

    def who_can(
        self,
        cls: type[Aggregate],
        id: str,
        event: type[Event],
        *,
        at: datetime | None = None,
        position: int | None = None,
    ) -> list[Grant]:
        """Who held a role for `event` on this record, now or then, and who gave it to them."""
        core, moment = self._core, Moment.of(None, at, position)
        record = core.get(cls, id, moment)
        if event not in cls.lifecycle.events:
            raise InvalidInput(f"{cls.__stored_name__} has no event {event!r}")
        roles = cls.lifecycle.roles(event, record.state)
        if not roles:
            raise InvalidInput(f"{event.__stored_name__} needs no role, so anyone can fire it")
        tenant = record.tenant or ""
        with core.ambient.using(scope=Scope(tenant)):
            return [
                self._grant(membership, role)
                for target in covering(
                    self._core.types[cls].name, id, tenant, record.workspace or ""
                )
                for role in sorted(roles)
                for membership in sorted(
                    core.lookup(Membership, "role", target.key(role), moment),
                    key=lambda found: found.member,
                )
            ]

    def _grant(self, membership: Membership, role: str) -> Grant:
        history = self._core.history
        gained: Record | None = None
        for record in history(Membership, membership.id, limit=membership.version):
            gained = (gained or record) if role in getattr(record.event, "roles", ()) else None
        assert gained is not None
        invitation = getattr(gained.event, "invitation", None)
        giver = history(Invitation, invitation, limit=1)[0] if invitation else gained
        return Grant(membership.member, role, membership.target, giver.actor, gained.at)
