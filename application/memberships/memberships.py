"""Memberships across targets."""

from datetime import datetime

from pydantic import BaseModel

from erstwhile.core import Core
from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.memberships.membership import Membership
from erstwhile.domain.memberships.target import covering
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.scope import SHARED, Scope
from erstwhile.domain.model.text import checked
from erstwhile.domain.model.times import Moment
from erstwhile.memberships.grants import Grant, grants_of
from erstwhile.memberships.team import Team
from erstwhile.memberships.team_scope import TeamScope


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
        return Team(self._core, TeamScope(self._core, cls, id), attributes_model=attributes)

    def targets(
        self,
        member: str,
        *,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
    ) -> list[Membership]:
        """A member's memberships in the current scope and on shared types, each with `.target`."""
        core = self._core
        member = checked("a member", member)
        moment = Moment.of(at=at, position=position, known_at=known_at)
        found = core.lookup(Membership, "member", member, moment)
        if core.ambient.scope().tenant:
            shared_types = {name for name, codec in core.types.by_name.items() if not codec.scoped}
            with core.ambient.using(scope=SHARED):
                unscoped = core.lookup(Membership, "member", member, moment)
            found += [each for each in unscoped if each.target.type in shared_types]
        return sorted(found, key=lambda membership: (membership.target, membership.tenant or ""))

    def who_can(
        self,
        cls: type[Aggregate],
        id: str,
        event: type[Event],
        *,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
    ) -> list[Grant]:
        """Who held a role for `event` on this record, now or then, and who gave it to them."""
        core = self._core
        moment = Moment.of(at=at, position=position, known_at=known_at)
        record = core.get(cls, id, moment)
        if event not in cls.lifecycle.events:
            raise InvalidInput(f"{cls.__stored_name__} has no event {event!r}")
        roles = cls.lifecycle.roles(event, record.state)
        if not roles:
            raise InvalidInput(f"{event.__stored_name__} needs no role, so anyone can fire it")
        tenant = record.tenant or ""
        targets = covering(
            type=core.types[cls].name, id=id, tenant=tenant, workspace=record.workspace or ""
        )
        grants = []
        with core.ambient.using(scope=Scope(tenant)):
            for target in targets:
                for role in sorted(roles):
                    grants += grants_of(core, target, role, moment)
        return grants
