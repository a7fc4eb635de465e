"""Reads of records by id: now, and as they were."""

from collections.abc import Sequence
from typing import Any, Generic, NamedTuple

from erstwhile.domain.errors import DefinitionError, NotFound
from erstwhile.domain.model.aggregate import A, Aggregate
from erstwhile.domain.model.checks import label
from erstwhile.domain.model.identity import Id, Scope, checked_id
from erstwhile.domain.model.times import NOW, Moment
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.log import Version
from erstwhile.infrastructure.store.rows import Head, Key
from erstwhile.projections.state import loading
from erstwhile.projections.state.generations import StateGenerations
from erstwhile.runtime.call_context import CallContext
from erstwhile.runtime.registry import Registry
from erstwhile.runtime.unit_of_work import UnitOfWork


class Address(NamedTuple, Generic[A]):
    """Where a record is, and the scope from which it is asked for."""

    codec: Codec[A]
    record: Key
    scope: Scope


class Reader:
    """Inside a transaction, reads see its own events."""

    def __init__(
        self, store: Store, registry: Registry, call_context: CallContext, states: StateGenerations
    ) -> None:
        self._store, self._registry, self._call_context = store, registry, call_context
        self._states = states

    def address(self, cls: type[A], id: Id) -> Address[A]:
        """Where a record is, from the current scope."""
        codec, scope = self._registry[cls], self._call_context.over(cls)
        return Address(codec, _key(codec, scope, id), scope)

    def get(self, cls: type[A], id: Id, moment: Moment = NOW) -> A:
        """As `Engine.get`."""
        codec, record, scope = self.address(cls, id)
        unit = self._call_context.unit()
        if unit is None:
            self._states.note_use(codec)
        if moment != NOW:
            return self.past(codec, record, scope, moment, unit)
        if unit is not None:
            with unit.lock:
                head = unit.head(codec, record)
                if head is not None and scope.sees(head.workspace):
                    return unit.copy(codec, record, head)
        else:
            found = loading.current(self._store, codec, [record]).get(record)
            if found and scope.sees(found.head.workspace):
                return found.aggregate
        raise self.absence(cls, record.id)

    def absence(self, cls: type[Aggregate], id: str, moment: Moment = NOW) -> Exception:
        """The error for a record that is absent, or that the scope does not see.

        Since the store was opened, code with another `scoped` may have put it out of reach.
        """
        codec = self._registry[cls]
        if codec.scoped != "optional":
            with self._store.about():
                tenants = log.tenants_at_the_ends(self._store, [codec.name])
            if problem := codec.hides(tenants[codec.name]):
                return DefinitionError(problem)
        when = "does not exist" if moment == NOW else f"did not exist {moment}"
        return NotFound(f"{label(cls, id)} {when}")

    def get_or_none(self, cls: type[A], id: Id, moment: Moment = NOW) -> A | None:
        """A record, or None."""
        try:
            return self.get(cls, id, moment)
        except NotFound:
            return None

    def past(
        self, codec: Codec[A], record: Key, scope: Scope, moment: Moment, unit: UnitOfWork | None
    ) -> A:
        """A record at a past moment."""
        exact_version = moment.version if len(moment.bounds()) == 1 else None
        if moment.version is not None and exact_version is None:
            self.past(codec, record, scope, Moment(version=moment.version), unit)  # It must exist.

        def require_seen(version: int, workspace: str) -> None:
            if not version or exact_version not in (None, version) or not scope.sees(workspace):
                raise self.absence(codec.cls, record.id, moment)

        if unit is not None and (head := _pending_head(unit, record, moment)):
            require_seen(head.version, head.workspace)
            return codec.load(head.data)
        found = log.locate(self._store, record, moment)
        if unit is not None and found.version != moment.version and self._is_newest(found):
            # A later event could still change this answer, so the commit checks it.
            with unit.lock:
                unit.head(codec, record)
        require_seen(found.version, found.workspace)
        [aggregate] = loading.past(self._store, codec, [found])
        return aggregate

    def _is_newest(self, found: Version) -> bool:
        return found.version == log.locate(self._store, found.record, NOW).version

    def scopes_of(
        self,
        cls: type[Aggregate],
        ids: Sequence[str],
        moment: Moment = NOW,
        *,
        required: bool = True,
    ) -> dict[str, Scope]:
        """The scope that each record was created in. That never changes, so no commit checks it."""
        codec, scope, unit = (
            self._registry[cls],
            self._call_context.over(cls),
            self._call_context.unit(),
        )
        records = [_key(codec, scope, id) for id in ids]
        heads = unit.heads if unit and moment == NOW else {}
        workspaces = {record: head.workspace for record in records if (head := heads.get(record))}
        unread = [record for record in records if record not in workspaces]
        workspaces |= log.workspaces(self._store, unread, moment)
        scopes = {}
        for record in records:
            if record in workspaces and scope.sees(workspaces[record]):
                scopes[record.id] = Scope(record.tenant, workspaces[record])
            elif required:
                raise self.absence(cls, record.id, moment)
        return scopes

    def get_many(self, cls: type[A], records: Sequence[Key], moment: Moment = NOW) -> dict[Key, A]:
        """Those of `records` that exist, in any scope, in a fixed number of statements."""
        codec, unit = self._registry[cls], self._call_context.unit()
        if moment != NOW:
            wanted = log.versions(self._store, records, moment)
            return loading.past_unless_erased(self._store, codec, wanted)
        if unit is None:
            current = loading.current(self._store, codec, records)
            return {record: loaded.aggregate for record, loaded in current.items()}
        with unit.lock:
            unit.load(codec, records)
            heads = ((record, unit.heads[record]) for record in records)
            return {record: unit.copy(codec, record, head) for record, head in heads if head}

    def get_versions(
        self, cls: type[A], wanted: Sequence[tuple[str, int]]
    ) -> dict[tuple[str, int], A]:
        """Records by (id, version), of those that the scope sees, in a few statements."""
        codec, unit = self._registry[cls], self._call_context.unit()
        scopes = self.scopes_of(cls, [id for id, _ in wanted], required=False)
        pending = {
            (each.record, each.after.version): each for each in (unit.events if unit else ())
        }
        found, stored, states = [], [], unit and unit.states()
        for id, version in wanted:
            if id in scopes:
                record = Key(codec.name, scopes[id].tenant, id)
                if states and (record, version) in pending:
                    found.append(codec.load(states.after(pending[record, version]).data))
                else:
                    stored.append(Version(record, version, scopes[id].workspace))
        found += loading.past(self._store, codec, stored)
        return {(aggregate.id, aggregate.version): aggregate for aggregate in found}


def _key(codec: Codec[Any], scope: Scope, id: Id) -> Key:
    return Key(codec.name, scope.tenant, checked_id("an id", id, codec.id_bytes))


def _pending_head(unit: UnitOfWork, record: Key, moment: Moment) -> Head | None:
    """The record after its last uncommitted event within `moment`."""
    if moment.position is not None or moment.recorded_at is not None:
        return None  # An uncommitted event has no position, and is not yet known to the store.
    bounds = moment.bounds().items()
    for pending in reversed(unit.events):
        head: Head = pending.after
        if pending.record == record and all(getattr(head, name) <= bound for name, bound in bounds):
            return unit.states().after(pending)
    return None
