"""One batch of an erasure, with every copy of what it changes, in one transaction."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import groupby
from secrets import token_bytes
from typing import Any, NamedTuple

from erstwhile.domain.erasure.erasures import (
    ERASURE,
    TOMBSTONE,
    Erased,
    ErasureRequest,
    Rewriting,
    erasure_id,
    packed_hashes,
)
from erstwhile.domain.errors import InvalidInput, ProjectionFailed
from erstwhile.domain.sealing.leaves import SALT_BYTES, commitment
from erstwhile.domain.webhooks import Webhook
from erstwhile.infrastructure.store import generations, log, outbox, rewriting, seals
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.batch import Batch, new_token
from erstwhile.infrastructure.store.generations import exclusively, readers_lock
from erstwhile.infrastructure.store.rows import (
    LEFTOVER_KIND,
    LIVE,
    PROJECTION_KIND,
    RETIRED,
    STATE_KIND,
    EventRow,
    Generation,
    NewEvent,
    SealRow,
)
from erstwhile.operations.erasing.edits import Edit
from erstwhile.projections.read_models import mending
from erstwhile.projections.read_models.mending import Mending
from erstwhile.projections.read_models.running import RunningProjection
from erstwhile.projections.state.building import withdraw
from erstwhile.projections.state.generations import StateGenerations
from erstwhile.runtime.registry import Registry
from erstwhile.worker.jobs import Failures


@dataclass
class Applier:
    """This code's derived rows are made again at once. Other code's are deleted, for it to make."""

    _store: Store
    _types: Registry
    _states: StateGenerations
    _projections: Mapping[str, RunningProjection[Any]]
    _failures: Failures

    @contextmanager
    def locked(self) -> Iterator[None]:
        """A transaction during which nobody writes the log, or anything that comes of it."""
        store = self._store
        with ExitStack() as locks:
            locks.enter_context(store.locked())
            for generation in generations.every(store):
                locks.enter_context(exclusively(store, generation))
                if generation.stage == RETIRED:  # Its tables could be dropped at any moment.
                    store.lock_shared(readers_lock(generation.kind, generation.name))
            for name in (seals.LOCK, outbox.LOCK, rewriting.LOCK):
                locks.enter_context(store.locked(name))
            store.admin.prepare_erasure()
            yield

    def apply(
        self,
        requests: Mapping[str, ErasureRequest],
        edits: Sequence[Edit],
        signed: EventRow,
        *,
        finished: Collection[str],
        may_refuse: bool,
    ) -> None:
        """Inside `locked`. Once a part of the erasure is stored, no projection may refuse it."""
        store, found = self._store, generations.every(self._store)
        types = {edit.before[0].type for edit in edits}
        affected = [g for g in found if g.kind == PROJECTION_KIND and mending.reads(g, types)]
        whole = [tenant for tenant, request in requests.items() if request.kind == "tenant"]
        mendings = {} if whole else dict(self._mendings(affected, edits))
        record(store, requests, edits, signed, finished=finished)
        self._forget_state(found, edits)
        for type in sorted(types & self._types.by_name.keys()):
            self._states.make_current_if_near(self._types.by_name[type])
        for generation in affected:
            for tenant in whole:
                mending.without_tenant(store, generation, tenant)
            if not whole and not (
                self._mended(mendings[generation], may_refuse)
                if generation in mendings
                else mending.withdraw(store, generation, _from_first_change(edits))
            ):
                mending.empty(store, generation)
        self._forget_the_rest(found, edits)

    def _mendings(
        self, affected: list[Generation], edits: Sequence[Edit]
    ) -> Iterator[tuple[Generation, Mending]]:
        for running in self._projections.values():
            own = running.builder.own(affected, LIVE)
            if own is not None and own.plan is None:
                events = (event for edit in edits for event in self._seen_anew(running, edit))
                yield own, Mending(self._store, running.derivation.folder, own, events).begin()

    def _seen_anew(self, running: RunningProjection[Any], edit: Edit) -> list[EventRow]:
        """The events that a projection would now get otherwise."""
        changes, codec = edit.changes(), self._types.by_name.get(edit.before[0].type)
        has_new_state = any(old.data != new.data for old, new in changes) or (
            codec is not None and codec.takes_stamp
        )
        if running.projection.needs_state and has_new_state:
            return edit.before[changes[0][0].version - 1 :]
        return [old for old, _ in changes]

    def _mended(self, begun: Mending, may_refuse: bool) -> bool:
        try:
            with self._store.savepoint():
                return begun.end()
        except ProjectionFailed as failure:
            if may_refuse:
                raise InvalidInput(
                    f"nothing is erased, since a replacement does not do: {failure}"
                ) from failure
            return False

    def _forget_state(self, found: list[Generation], edits: Sequence[Edit]) -> None:
        for generation in (each for each in found if each.kind == STATE_KIND):
            if ours := [edit.before for edit in edits if edit.before[0].type == generation.name]:
                records = [events[0].record for events in ours]
                positions = [event.position for events in ours for event in events]
                withdraw(self._store, generation, records, positions)

    def _forget_the_rest(self, found: list[Generation], edits: Sequence[Edit]) -> None:
        store = self._store
        events = [event for edit in edits for event in edit.after]
        gone = [event for event in events if event.event == TOMBSTONE]
        rewriting.forget_deliveries(
            store,
            rewritten=[event.position for event in events if event.event != TOMBSTONE],
            gone=[event.position for event in gone],
        )
        if hooks := {event.id for event in gone if event.type == Webhook.__stored_name__}:
            rewriting.forget_webhooks(store, sorted(hooks))
        # What still fails says so again at its next try.
        self._failures.forget_texts(rewriting.ERASED_TEXT)
        for generation in filter(lambda each: each.error, generations.every(store)):
            generations.update(store, generation, error=rewriting.ERASED_TEXT)
        for leftover in (each for each in found if each.kind == LEFTOVER_KIND):
            mending.empty(store, leftover)


_POSITIONS_IN_AN_EVENT = 2000


class ErasurePart(NamedTuple):
    """What one event of an erasure tells of: events of one type in one scope, or none."""

    request: ErasureRequest
    changed: list[EventRow]


def record(
    store: Store,
    requests: Mapping[str, ErasureRequest],
    edits: Sequence[Edit],
    signed: EventRow,
    *,
    finished: Collection[str],
) -> None:
    """Under the log's lock. `signed` has the time, the actor and the context for the new events.

    `requests` are by tenant, and those of the `finished` tenants end with this batch.
    """
    rewritings = _salted(store, edits)
    # An error's text can lie in another tenant than the record that it quotes.
    any_request = next(iter(requests.values()))
    parts = [
        ErasurePart(requests.get(each[0].tenant, any_request), each) for each in _grouped(edits)
    ]
    told = {part.request.erasure for part in parts}
    # The last batch may have nothing left but to say so.
    parts += [
        ErasurePart(requests[each], []) for each in finished if requests[each].erasure not in told
    ]
    first = log.position(store) + 1
    ends = {part.request.erasure: position for position, part in enumerate(parts, first)}
    events: list[NewEvent] = []
    stored: dict[int, EventRow] = {}
    for position, (request, changed) in enumerate(parts, first):
        type, tenant, workspace = (
            _place(changed[0]) if changed else (ERASURE, request.tenant or "", "")
        )
        erased = Erased(
            request=request,
            type=type,
            ids=tuple(dict.fromkeys(event.id for event in changed)),
            positions=tuple(event.position for event in changed),
            hashes=packed_hashes(rewritings[event.position] for event in changed),
            finished=(request.tenant or "") in finished and position == ends[request.erasure],
        )
        id = erasure_id(request.erasure, position, type)
        place = {"type": ERASURE, "tenant": tenant, "id": id, "workspace": workspace}
        said = {"event": Erased.__stored_name__, "data": erased.model_dump_json()}
        events.append(_new(signed, **place, **said, version=1, source="", target="done"))
        stored |= {event.position: event._replace(erasure=position) for event in changed}
    for edit in edits:
        # So that a writer who has read the record as it was cannot build on that.
        newest, latest = edit.after[-1], stored[edit.changes()[-1][1].position].erasure
        stored[newest.position] = newest._replace(erasure=latest)
    # Every generation of these types is now behind, and folds the erasure in when it catches up.
    _append(store, events, {edit.after[0].type for edit in edits}, signed)
    rewriting.rewrite(store, list(stored.values()))
    if closing := [_closing(edit, signed) for edit in edits if edit.closing]:
        _append(store, closing, set(), signed)


def _salted(store: Store, edits: Sequence[Edit]) -> dict[int, Rewriting]:
    """Give each rewritten event a new salt. Without the old one, its old hash says nothing."""
    changes = [change for edit in edits for change in edit.changes()]
    had = seals.at_positions(store, [old.position for old, _ in changes])
    rewritings, rows = {}, []
    for old, new in changes:
        row = had.get(old.position) or SealRow(old.position, token_bytes(SALT_BYTES))
        salt = token_bytes(SALT_BYTES)
        before, after = commitment(row.salt, old._asdict()), commitment(salt, new._asdict())
        rewritings[old.position] = Rewriting(old.position, before, after)
        rows.append(row._replace(salt=salt, first_commitment=row.first_commitment or before))
    seals.save(store, rows, replacing=list(had))
    return rewritings


def _place(event: EventRow) -> tuple[str, str, str]:
    return event.type, event.tenant, event.workspace


def _grouped(edits: Sequence[Edit]) -> Iterator[list[EventRow]]:
    """One event tells of one type in one scope, so nobody sees a record that they may not."""
    changed = sorted((new for edit in edits for _, new in edit.changes()), key=_place)
    for _, group in groupby(changed, _place):
        events = sorted(group)
        for start in range(0, len(events), _POSITIONS_IN_AN_EVENT):
            yield events[start : start + _POSITIONS_IN_AN_EVENT]


def _new(like: EventRow, **changes: object) -> NewEvent:
    return NewEvent(**{name: getattr(like, name) for name in NewEvent._fields} | changes)  # type: ignore[arg-type]


def _closing(edit: Edit, signed: EventRow) -> NewEvent:
    assert edit.closing is not None
    last, (name, target) = edit.after[-1], edit.closing
    place = {column: getattr(last, column) for column in ("type", "tenant", "id", "workspace")}
    move = {"version": last.version + 1, "source": last.target, "target": target}
    return _new(signed, **place, **move, event=name, data="{}", at=max(signed.at, last.at))


def _append(store: Store, events: list[NewEvent], types: set[str], signed: EventRow) -> None:
    batch = Batch(now=signed.at, token=new_token())
    batch.events = events
    batch.generations = dict.fromkeys(types | {event.type for event in events}, 0)
    store.append(batch)


def _from_first_change(edits: Sequence[Edit]) -> Iterator[EventRow]:
    """The events that other code may now get otherwise, since it may fold them with their state."""
    for edit in edits:
        yield from edit.after[edit.changes()[0][0].version - 1 :]
