"""What a type's roles mean for the things that go with its records: teams and custom values."""

from collections.abc import Collection, Iterable, Mapping

from erstwhile.core.core import Core
from erstwhile.domain.errors import AccessDenied
from erstwhile.domain.memberships.membership import Membership
from erstwhile.domain.memberships.target import Holder, Target, covering, covering_shared
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.identity import SHARED, SYSTEM, Scope
from erstwhile.infrastructure.store.rows import Key


class TypeRoles:
    """The roles of one type, as its lifecycle names them, or for cards, `cards.roles`."""

    def __init__(self, core: Core, cls: type[Aggregate]) -> None:
        self._core = core
        self._codec = core.types[cls]
        lifecycle, service = cls.lifecycle, core.types.service_handlers.get(cls)
        self.creator = service.creator() if service else lifecycle.creator
        self._to_create: list[Collection[str]] = []
        self._to_change: list[Collection[str]] = []
        if service:
            # A card that is created again begins a new life, so that is no change of the old one.
            for event, transitions in lifecycle.events.items():
                creates = any(transition.creates for transition in transitions)
                (self._to_create if creates else self._to_change).append(service.roles(event))
        else:
            for transition, roles in lifecycle.needs.items():
                (self._to_create if transition.creates else self._to_change).append(roles)

    def restrict_anything(self) -> bool:
        """Whether there is something that only the holder of a role may do."""
        return self._codec.lifecycle.guards_teams or any(self._to_create) or any(self._to_change)

    def holders(self, id: str, home: Scope) -> list[Holder]:
        """The targets whose roles hold for a record in `home`, or with no id, for all there."""
        if self._codec.scoped:
            return list(covering(self._codec.name, id, home))
        return list(covering_shared(self._codec.name, id, self._core.call_context.scope))

    def is_creator(self, holders: Iterable[Holder]) -> bool:
        """In a transaction, whether the actor has the creator's role, or all of them."""
        return bool(self.creator) and self._held(holders).issuperset(self.creator)

    def require_editor(self, records: Mapping[str, Scope]) -> None:
        """In a transaction, refuse an actor who may not change these records' custom values.

        The id "" stands for every record of its scope.
        """
        if self._lets_the_actor_edit_any():
            return
        holders = {id: self.holders(id, home) for id, home in records.items()}
        self._held({holder for each in holders.values() for holder in each})  # In one statement.
        editors = {role for roles in self._to_change for role in roles}
        for id, each in holders.items():
            if editors.isdisjoint(self._held(each)) and not self.is_creator(each):
                raise self._denial(Target(self._codec.name, id), editors)

    def require_editor_of_all(self, scope: Scope) -> None:
        """The same for all the records that a field of this scope applies to."""
        # A global field also applies to the tenants' records, where a role from outside is void.
        spans_tenants = self._codec.scoped and scope == SHARED
        if spans_tenants and not self._lets_the_actor_edit_any():
            raise AccessDenied(
                f"this changes the custom values of every tenant's {self._codec.name}, "
                "so it needs actor=SYSTEM"
            )
        self.require_editor({"": scope})

    def _lets_the_actor_edit_any(self) -> bool:
        is_open = not self.restrict_anything() or not all(self._to_change)
        return is_open or self._core.call_context.actor() is SYSTEM

    def _held(self, holders: Iterable[Holder]) -> set[str]:
        """Read through the transaction, so its commit fails if a role has been taken since."""
        actor = self._core.call_context.actor()
        if not isinstance(actor, str):
            return set()
        keys = [
            Key(Membership.__stored_name__, tenant, target.key(actor)) for tenant, target in holders
        ]
        return {
            role for each in self._core.get_many(Membership, keys).values() for role in each.roles
        }

    def _denial(self, target: Target, editors: set[str]) -> AccessDenied:
        ways = sorted(editors | {" and ".join(self.creator)} - {""})
        action = f"to change the custom values of {target}"
        if not ways:
            return AccessDenied(f"{action} needs actor=SYSTEM, since no role allows it")
        actor = self._core.call_context.actor()
        who = "no actor was given" if actor is None else f"{actor!r} has no such role"
        return AccessDenied(f"{action} needs the role {' or '.join(ways)}, and {who}")
