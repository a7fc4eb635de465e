"""Reads of events: a record's history and what follows from it, and the log as it grows."""

from collections.abc import Iterator, Sequence
from datetime import datetime

from erstwhile.domain.erasure.erasures import ERASURE, type_erased
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.changes import Change, changes, fields
from erstwhile.domain.model.events import Record, shown_to
from erstwhile.domain.model.snapshots import Snapshots
from erstwhile.domain.model.text import Id, count
from erstwhile.domain.model.times import NOW, Moment
from erstwhile.infrastructure.codec.records import to_record
from erstwhile.infrastructure.store import log, rewriting
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.rows import EventRow, Key
from erstwhile.infrastructure.store.watching import Subscription
from erstwhile.projections.state import snapshots
from erstwhile.projections.state.generations import StateGenerations
from erstwhile.reading.reader import Reader, not_found
from erstwhile.runtime.ambient import Ambient
from erstwhile.runtime.registry import Registry
from erstwhile.runtime.staged import StagedEvent


class History:
    """Inside a transaction, a record's history includes its uncommitted events."""

    def __init__(
        self,
        store: Store,
        registry: Registry,
        ambient: Ambient,
        reader: Reader,
        states: StateGenerations,
    ) -> None:
        self._states = states
        self._store, self._registry = store, registry
        self._ambient, self._reader = ambient, reader

    def of_record(
        self, cls: type[Aggregate], id: Id, after: int = 0, limit: int | None = None
    ) -> list[Record]:
        """As `Engine.history`."""
        after = count("after", after)
        upto = after + (2**62 if limit is None else count("limit", limit))
        found = rewriting.undisturbed(
            self._store, lambda: list(self._records(cls, id, after, upto))
        )
        audience = self._ambient.audience()
        return [shown_to(audience, record) for record in found]

    def _records(self, cls: type[Aggregate], id: Id, after: int, upto: int) -> Iterator[Record]:
        codec, record, scope = self._reader.address(cls, id)
        unit, staged = self._ambient.unit(), self._staged(record)
        if first := next(iter(staged.values()), None):
            stored, workspace = first.after.version - 1, first.after.workspace
        else:
            _, stored, workspace = log.locate(self._store, record, NOW)
        if not (stored or staged) or not scope.sees(workspace):
            raise not_found(cls, record.id)
        for row in log.history(self._store, record, after, min(stored, upto)):
            yield to_record(codec, row)
        for offset, each in staged.items():
            if unit and after < each.after.version <= upto:
                yield unit.record(offset, self._ambient.now())

    def _staged(self, record: Key) -> dict[int, StagedEvent]:
        """A record's uncommitted events, by their offset in the transaction."""
        unit = self._ambient.unit()
        events = enumerate(unit.events if unit else ())
        return {offset: staged for offset, staged in events if staged.record == record}

    def of_commit(self, cls: type[Aggregate], first: int) -> list[Record]:
        """One type's events, of any scope, in the commit whose first position is `first`."""
        codec, rows = self._registry[cls], log.transaction(self._store, first)
        audience = self._ambient.audience()
        return [shown_to(audience, to_record(codec, row)) for row in rows if row.type == codec.name]

    def diff(
        self, cls: type[Aggregate], id: Id, *moments: int | datetime | None
    ) -> dict[str, Change]:
        """As `Engine.diff`."""

        def at(moment: int | datetime | None) -> Aggregate:
            if isinstance(moment, datetime):
                return self._reader.get(cls, id, Moment.of(at=moment))
            return self._reader.get(cls, id, Moment.of(version=moment))

        return rewriting.undisturbed(self._store, lambda: changes(*map(at, moments)))

    def blame(self, cls: type[Aggregate], id: Id, moment: Moment) -> dict[str, Record]:
        """As `Engine.blame`."""
        return rewriting.undisturbed(self._store, lambda: self._blamed(cls, id, moment))

    def _blamed(self, cls: type[Aggregate], id: Id, moment: Moment) -> dict[str, Record]:
        codec, last = self._registry[cls], self._reader.get(cls, id, moment)
        aggregate = codec.blank(last.tenant or "", last.id, last.workspace or "")
        final = fields(last)
        # A field last changed at the event after the last one that left it with another value.
        versions = dict.fromkeys(final, 1)
        for record in self._records(cls, id, 0, last.version - 1):
            codec.apply_record(aggregate, record, record.event)
            for name, value in final.items():
                if getattr(aggregate, name) != value:
                    versions[name] = record.version + 1
        # Read anew, since `apply` may have changed the events that it was given.
        records = {
            version: self.of_record(cls, id, version - 1, 1)[0]
            for version in set(versions.values())
        }
        return {name: records[version] for name, version in versions.items()}

    def snapshots(self, cls: type[Aggregate], id: Id) -> Snapshots:
        """As `Engine.snapshots`."""
        codec, record, scope = self._reader.address(cls, id)
        audience = self._ambient.audience()
        with self._states.reading(codec) as ready:
            generation, reached, *_ = ready[codec.name]
            found = Snapshots(snapshots.of_record(self._store, generation, record, audience))
            _, version, workspace = log.locate(self._store, record, Moment(position=reached))
        for staged in self._staged(record).values():
            version, workspace = staged.after.version, staged.after.workspace
            if reason := staged.snapshot_reason:
                at, extra = staged.row.at, staged.row.extra
                found.append(snapshots.described(record, audience, version, reason, at, extra))
        if not version or not scope.sees(workspace):
            raise not_found(cls, record.id)
        found.events_since = version - (found.last.version if found.last else 0)
        return found

    def subscribe(self, types: Sequence[type[Aggregate]], after: int) -> Subscription[Record]:
        """As `Engine.subscribe`."""
        codecs = [self._registry[cls] for cls in types] or self._registry.by_name.values()
        scopes = {codec.name: self._ambient.over(codec.cls, query=True) for codec in codecs}

        kept = self._ambient.scope_to_keep()

        def is_seen(row: EventRow) -> bool:
            about = row.type
            if row.type == ERASURE and type_erased(row.id) in scopes:
                about = type_erased(row.id)  # Whoever has had a type's events may keep copies.
            return about in scopes and scopes[about].reaches(row.tenant, row.workspace)

        def fetch(after: int, upto: int) -> tuple[list[Record], int]:
            rows, reached = log.batch(self._store, EventRow, [*scopes, ERASURE], after, upto)
            seen = filter(is_seen, rows)
            return [to_record(self._registry.by_name[row.type], row) for row in seen], reached

        def shown(record: Record) -> Record:
            if record.tenant:
                return record
            with self._ambient.back_in(kept):
                return shown_to(self._ambient.audience(), record)

        return Subscription(self._store.watch(), count("after", after), fetch, shown)
