"""Writes one batch of an erasure into the log: its own events, and the rewritten ones."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import groupby
from secrets import token_bytes
from typing import NamedTuple

from erstwhile.domain.erasure.erasures import (
    ERASURE,
    Erased,
    ErasureRequest,
    Rewriting,
    erasure_id,
    packed_hashes,
)
from erstwhile.domain.sealing.leaves import SALT_BYTES, commitment
from erstwhile.infrastructure.store import log, rewriting, seals
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.batch import Batch, new_token
from erstwhile.infrastructure.store.rows import EventRow, NewEvent, SealRow
from erstwhile.operations.erasing.edits import Edit

_POSITIONS_IN_AN_EVENT = 2000


class Part(NamedTuple):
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
    parts = [Part(requests.get(each[0].tenant, any_request), each) for each in _grouped(edits)]
    told = {part.request.erasure for part in parts}
    # The last batch may have nothing left but to say so.
    parts += [Part(requests[each], []) for each in finished if requests[each].erasure not in told]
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
