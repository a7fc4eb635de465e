"""Reads of one record: now, as it was, and how it got there."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

from erstwhile.core.ambient import Ambient
from erstwhile.core.registry import Registry
from erstwhile.core.unit import Unit
from erstwhile.domain.aggregate import A, Aggregate
from erstwhile.domain.changes import Change, changes, fields
from erstwhile.domain.checks import label
from erstwhile.domain.errors import NotFound
from erstwhile.domain.events import Record
from erstwhile.domain.scope import Scope
from erstwhile.domain.snapshots import Snapshots
from erstwhile.domain.text import checked, count
from erstwhile.domain.times import NOW, Moment
from erstwhile.infrastructure import log
from erstwhile.infrastructure.batch import Key
from erstwhile.infrastructure.codec import Codec
from erstwhile.infrastructure.store import Store
from erstwhile.infrastructure.watching import Subscription
from erstwhile.projections import queries, states


class Reader:
    """Inside a transaction, reads see its own events."""

    def __init__(self, store: Store, registry: Registry, ambient: Ambient) -> None:
        self._store, self._registry, self._ambient = store, registry, ambient

    def address(self, cls: type[A], id: str) -> tuple[Codec[A], Key, Scope]:
        """Where a record is, from the current scope."""
        codec, scope = self._registry[cls], self._ambient.over(cls)
        return codec, (codec.name, scope.tenant, checked("an id", id, codec.id_bytes)), scope

    def get(self, cls: type[A], id: str, moment: Moment = NOW) -> A:
        """As `Engine.get`."""
        codec, key, scope = self.address(cls, id)
        unit = self._ambient.unit()
        if moment != NOW:
            return self.then(codec, key, scope, moment, unit)
        if unit is not None:
            with unit.lock:
                head = unit.head(codec, key)
                if head is not None and scope.sees(head.workspace):
                    return unit.copy(codec, key, head)
        else:
            found = states.current(self._store, codec, [key]).get(key)
            if found and scope.sees(found[0].workspace):
                return found[1]
        raise _not_found(codec, key, NOW)

    def find(self, cls: type[A], id: str, moment: Moment = NOW) -> A | None:
        """A record, or None."""
        try:
            return self.get(cls, id, moment)
        except NotFound:
            return None

    def scope_of(self, cls: type[Aggregate], id: str) -> Scope:
        """The scope that a record was created in. That never changes, so no commit checks it."""
        [scope] = self.scopes_of(cls, [id]).values()
        return scope

    def scopes_of(
        self,
        cls: type[Aggregate],
        ids: Sequence[str],
        moment: Moment = NOW,
        *,
        required: bool = True,
    ) -> dict[str, Scope]:
        """As `scope_of`, in one statement, for records that exist at `moment`."""
        codec, scope, unit = self._registry[cls], self._ambient.over(cls), self._ambient.unit()
        keys = [(codec.name, scope.tenant, checked("an id", id, codec.id_bytes)) for id in ids]
        heads = unit.heads if unit and moment == NOW else {}
        found = {key: head.workspace for key in keys if (head := heads.get(key))}
        found |= log.workspaces(self._store, [key for key in keys if key not in found], moment)
        seen = {key: found[key] for key in keys if key in found and scope.sees(found[key])}
        if required and len(seen) < len(set(keys)):
            raise _not_found(codec, next(key for key in keys if key not in seen), moment)
        return {key[2]: Scope(key[1], workspace) for key, workspace in seen.items()}

    def many(self, cls: type[A], keys: Sequence[Key], moment: Moment = NOW) -> dict[Key, A]:
        """The records that exist among `keys`, in any scope, in a fixed number of statements."""
        codec, unit = self._registry[cls], self._ambient.unit()
        if moment != NOW:
            wanted = log.versions(self._store, keys, moment)
            found = states.past(self._store, codec, wanted)
            return {key: record for (key, *_), record in zip(wanted, found, strict=True)}
        if unit is None:
            return {key: pair[1] for key, pair in states.current(self._store, codec, keys).items()}
        with unit.lock:
            unit.load(codec, keys)
            return {k: unit.copy(codec, k, head) for k in keys if (head := unit.heads[k])}

    def at_versions(
        self, cls: type[A], wanted: Sequence[tuple[str, int]]
    ) -> dict[tuple[str, int], A]:
        """Versions of the records that the scope sees, in a few statements."""
        codec, unit = self._registry[cls], self._ambient.unit()
        scopes = self.scopes_of(cls, [id for id, _ in wanted], required=False)
        asked = [
            ((codec.name, scopes[id][0], id), v, scopes[id][1]) for id, v in wanted if id in scopes
        ]
        pending = {(s.key, s.after.version): s.after.data for s in (unit.steps if unit else ())}
        found = [codec.load(pending[each[:2]]) for each in asked if each[:2] in pending]
        found += states.past(self._store, codec, [a for a in asked if a[:2] not in pending])
        return {(record.id, record.version): record for record in found}

    def then(self, codec: Codec[A], key: Key, scope: Scope, moment: Moment, unit: Unit | None) -> A:
        """A record at a past moment."""
        if moment.version is not None and len(moment.bounds()) > 1:
            self.then(codec, key, scope, Moment(version=moment.version), unit)
        exact = moment.version if len(moment.bounds()) == 1 else None
        # An uncommitted event has no position, and is not yet known to the store.
        if unit is not None and moment.position is None and moment.recorded_at is None:
            bounds = moment.bounds().items()
            for head in (step.after for step in reversed(unit.steps) if step.key == key):
                if all(getattr(head, name) <= bound for name, bound in bounds):
                    if exact in (None, head.version) and scope.sees(head.workspace):
                        return codec.load(head.data)
                    raise _not_found(codec, key, moment)
        version, workspace = log.locate(self._store, key, moment)
        # A later event could still change this answer, so the commit checks it.
        if unit and version != moment.version and version == log.locate(self._store, key, NOW)[0]:
            with unit.lock:
                unit.head(codec, key)
        if not version or exact not in (None, version) or not scope.sees(workspace):
            raise _not_found(codec, key, moment)
        return states.past(self._store, codec, [(key, version, workspace)])[0]

    def history(
        self, cls: type[Aggregate], id: str, after: int = 0, limit: int | None = None
    ) -> list[Record]:
        """As `Engine.history`."""
        codec, key, scope = self.address(cls, id)
        after = count("after", after)
        upto = after + (2**62 if limit is None else count("limit", limit))
        unit = self._ambient.unit()
        pending = {n: s.after for n, s in enumerate(unit.steps) if s.key == key} if unit else {}
        if first := next(iter(pending.values()), None):
            stored, workspace = first.version - 1, first.workspace
        else:
            stored, workspace = log.locate(self._store, key, NOW)
        if not (stored or pending) or not scope.sees(workspace):
            raise _not_found(codec, key, NOW)
        rows = log.history(self._store, key, after, min(stored, upto))
        return [log.record(codec, row) for row in rows] + [
            unit.record(offset, self._ambient.now())
            for offset, head in pending.items()
            if unit and after < head.version <= upto
        ]

    def diff(
        self, cls: type[Aggregate], id: str, *moments: int | datetime | None
    ) -> dict[str, Change]:
        """As `Engine.diff`."""
        before, after = (
            self.get(cls, id, Moment.of(at=m) if isinstance(m, datetime) else Moment.of(version=m))
            for m in moments
        )
        return changes(before, after)

    def blame(self, cls: type[Aggregate], id: str, moment: Moment) -> dict[str, Record]:
        """As `Engine.blame`."""
        codec, last = self._registry[cls], self.get(cls, id, moment)
        aggregate = codec.blank(last.tenant or "", id, last.workspace or "")
        blamed: dict[str, Record] = {}
        before: dict[str, Any] = {}
        for after in range(0, last.version, log.PAGE):
            for record in self.history(cls, id, after, min(log.PAGE, last.version - after)):
                event = record.event.model_copy(deep=True)
                now = fields(codec.apply(aggregate, event, record.target)[1])
                blamed |= {name: record for name in now if before.get(name, ...) != now[name]}
                before = now
        return blamed

    def subscribe(self, types: Sequence[type[Aggregate]], after: int) -> Subscription[Record]:
        """As `Engine.subscribe`."""
        codecs = [self._registry[cls] for cls in types] or self._registry.by_name.values()
        scopes = {codec.name: self._ambient.over(codec.cls, query=True) for codec in codecs}

        def fetch(after: int, upto: int) -> tuple[list[Record], int]:
            rows, reached = log.batch(self._store, list(scopes), after, upto)
            seen = (row for row in rows if scopes[row[4]].reaches(row[5], row[8]))
            return [log.record(self._registry.by_name[row[4]], row) for row in seen], reached

        return Subscription(self._store.watch(), count("after", after), fetch)

    def snapshots(self, cls: type[Aggregate], id: str) -> Snapshots:
        """As `Engine.snapshots`."""
        codec, key, scope = self.address(cls, id)
        found = Snapshots(queries.snapshots(self._store, key))
        version, workspace = log.locate(self._store, key, NOW)
        unit = self._ambient.unit()
        for step in (step for step in (unit.steps if unit else ()) if step.key == key):
            version, workspace = step.after.version, step.after.workspace
            if step.snapshot:
                found.append(queries.snapshot(version, step.snapshot, step.after.at, step.row[-1]))
        if not version or not scope.sees(workspace):
            raise _not_found(codec, key, NOW)
        found.events_since = version - (found.last.version if found.last else 0)
        return found


def _not_found(codec: Codec[Any], key: Key, moment: Moment) -> NotFound:
    when = "does not exist" if moment == NOW else f"did not exist {moment}"
    return NotFound(f"{label(codec.cls, key[2])} {when}")
