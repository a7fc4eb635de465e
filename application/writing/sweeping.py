"""Applies many plain events to their records as a replay would, without JSON in between.

`fire` writes a record's state after each event and reads it back, which is most of its cost. A
sweep spares that for the states that it does not store, if they are plainly storable or large.
It raises nothing: at the first doubt it gives up, and the events are fired one by one.
"""

from collections.abc import Sequence
from operator import itemgetter
from typing import Any

from erstwhile.domain.errors import StoreError
from erstwhile.domain.model.aggregate import ENGINE_FIELDS
from erstwhile.domain.model.events import Stamp
from erstwhile.domain.model.running import deriving
from erstwhile.domain.model.timers import NONE_FIRED
from erstwhile.domain.model.times import from_micros
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.codec.events import with_notes
from erstwhile.infrastructure.store import budget
from erstwhile.infrastructure.store.batch import NO_KEYS
from erstwhile.infrastructure.store.rows import Head, Key, NewEvent, make_row
from erstwhile.projections.state.fold import next_head, with_snapshot
from erstwhile.runtime.ambient import Frame
from erstwhile.runtime.staged import StagedEvent
from erstwhile.runtime.unit_of_work import UnitOfWork
from erstwhile.writing.command import extra_of

# Checking each state of a larger record would make n events cost n squared.
_LARGE = 16_384
_engine_fields = itemgetter(*ENGINE_FIELDS)


class _Doubt(Exception):
    """An event needs more than a sweep gives it."""


def stage(
    codec: Codec[Any],
    records: Sequence[Key],
    items: Sequence[Any],
    frame: Frame,
    unit: UnitOfWork,
    now: int,
    fired_in: str,
) -> bool:
    """Add all the events to the transaction, or none. Their records must be loaded."""
    lifecycle = codec.lifecycle
    if lifecycle.keyed or lifecycle.restricted or codec.cls.__indexed__ or codec.checks_values:
        return False
    try:
        with deriving("apply"):
            events, read_back = _swept(codec, records, items, frame, unit, now, fired_in)
    except (StoreError, MemoryError):
        raise
    except Exception:
        return False
    unit.stage_all(events, read_back)
    return True


def _swept(
    codec: Codec[Any],
    records: Sequence[Key],
    items: Sequence[Any],
    frame: Frame,
    unit: UnitOfWork,
    now: int,
    fired_in: str,
) -> tuple[list[StagedEvent], dict[Key, Any]]:
    """It runs for every event, so it is one function, with what it needs in local names."""
    lifecycle, encoders, takes_stamp = codec.lifecycle, codec.encoders, codec.takes_stamp
    is_surely_storable = codec.is_surely_storable
    moves = {
        (event, source): (transition.topic, transition.to or source)
        for (event, source), transition in lifecycle.moves.items()
        if transition
        and not (transition.guards or callable(transition.to) or event in lifecycle.effectful)
    }
    actor, context, cause, blocks = frame.actor, frame.context, frame.cause, frame.blocks
    actor_name, usual_extra = actor and str(actor), extra_of(actor, frame, None, None, fired_in)
    last_index = {record: index for index, record in enumerate(records)}
    heads: dict[Key, Head | None] = {}
    aggregates: dict[Key, Any] = {}
    read_back: dict[Key, Any] = {}
    large: dict[Key, tuple[type, ...]] = {}  # with the classes of the fields at the last check
    snapshots_size = 0
    events = []

    for index, (id_and_event, record) in enumerate(zip(items, records, strict=True)):
        _, event = id_and_event
        type_name, tenant, id = record
        if record not in heads:
            heads[record], aggregates[record] = _start(codec, record, unit)
        before, aggregate = heads[record], aggregates[record]
        if before is None:
            version, source, workspace, time = 1, "", "", now
        else:
            version, source, workspace = before.version + 1, before.state, before.workspace
            time = now if now > before.at else before.at
        state: Any
        topic, state = moves[type(event), source]
        data, event, notes = encoders[type(event)](event)

        fields = aggregate.__dict__
        fields["version"] = version
        fields["state"] = state
        ours = _engine_fields(fields)
        if takes_stamp:
            aggregate.apply(event, Stamp(from_micros(time), actor))
        else:
            aggregate.apply(event)
        if _engine_fields(fields) != ours:
            raise _Doubt

        after, reason = next_head(lifecycle, before, state, workspace, time, None, NONE_FIRED, "")
        is_last = last_index[record] == index
        is_spared = is_surely_storable(fields) or (
            record in large and large[record] == tuple(map(type, fields.values()))
        )
        if is_last or reason or not is_spared:
            state_json, read_back[record] = codec.stored(aggregate)
            if len(state_json) > _LARGE:
                large[record] = tuple(map(type, fields.values()))
            if reason:
                snapshots_size += len(state_json)
                is_kept = is_last or snapshots_size < budget.BYTES  # The commit replays others.
                after = with_snapshot(lifecycle, after, state_json)
                after = after if is_kept else after.with_data("")
            elif is_last:
                after = after.with_data(state_json)
        heads[record] = after

        extra = with_notes(usual_extra, notes) if notes else usual_extra
        row = make_row(
            NewEvent,
            (type_name, tenant, id, version, workspace, topic, data, source, state, time,
             actor_name, context, None, cause, extra),
        )  # fmt: skip
        staged = (codec, record, row, before, after, reason, NO_KEYS, NO_KEYS, blocks)
        events.append(make_row(StagedEvent, staged))
    return events, read_back


def _start(codec: Codec[Any], record: Key, unit: UnitOfWork) -> tuple[Head | None, Any]:
    if head := unit.heads[record]:
        return head, unit.copy_to_apply(codec, record, head)
    if record in unit.erased:
        raise _Doubt
    return None, codec.blank(record.tenant, record.id, "")
