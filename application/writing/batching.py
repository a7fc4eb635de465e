"""Turns a transaction into the batch that its commit checks and writes."""

from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from erstwhile.domain.errors import DefinitionError
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.hosts.host import Host
from erstwhile.infrastructure.store.batch import Batch, Claim, new_token
from erstwhile.infrastructure.store.rows import Key, Row, snapshot_row
from erstwhile.infrastructure.store.staging import Staged
from erstwhile.infrastructure.store.state_tables import StateRows
from erstwhile.runtime.staged import StagedEvent, StagedStates
from erstwhile.runtime.unit_of_work import UnitOfWork


def checks_of(unit: UnitOfWork) -> Batch:
    """A batch that writes nothing, and fails if anything that was read has changed."""
    batch = Batch(now=0, token=0)
    batch.versions = unit.versions_read
    return batch


def batch_of(unit: UnitOfWork, generations: dict[str, int]) -> Batch:
    """Everything that the commit checks and writes. A type with generation 0 gets events alone."""
    if unit.entangled:
        raise DefinitionError(
            "an inner block failed while another task was firing in the same transaction, so "
            "nothing is stored; give concurrent tasks their own transactions"
        )
    batch = checks_of(unit)
    batch.token = unit.token = unit.token or new_token()
    batch.generations = generations
    batch.events = [staged.row for staged in unit.events]
    batch.outbox = unit.outbox
    shed: StagedStates | None = None
    latest: dict[Key, int] = {}
    states: dict[str, StateRows] = {}
    for offset, staged in enumerate(unit.events):
        record, after = staged.record, staged.after
        if not (generation := generations[record.type]):
            continue
        latest[record] = offset
        if record.type not in states:
            states[record.type] = StateRows(staged.codec.tables(generation))
        if (rows := states[record.type]).tables.has_past and unit.heads[record] is not after:
            head = after if after.data else (shed := shed or unit.states()).after(staged)
            rows.add(
                record, offset, head, staged.codec.columns.values(staged.codec.load(head.data))
            )
        if reason := staged.snapshot_reason:
            if after.data:
                batch.snapshots.append(snapshot_row(generation, record, after, reason))
            else:
                shed = shed or unit.states()
                batch.late_snapshots.append(partial(_snapshot, shed, staged, generation, reason))
        if staged.keys_before is not staged.keys_after:
            batch.move(generation, record, staged.keys_before, staged.keys_after, offset, after.at)
    for record, offset in latest.items():
        staged = unit.events[offset]
        fields = staged.codec.columns.values(unit.copy(staged.codec, record, staged.after))
        states[record.type].add(record, offset, staged.after, fields)
    batch.states = list(states.values())
    if batch.acquired:
        codecs = {generations[codec.name]: codec for codec in unit.codecs_written()}
        batch.claims = _claims(batch, codecs)
    return batch


def staged_of(unit: UnitOfWork, append: Callable[[Host], None]) -> Staged:
    """What the reads in a host's transaction need to know of one that waits for its commit."""
    keys: set[tuple[str, str]] = set()
    for staged in unit.events:
        keys |= staged.keys_before ^ staged.keys_after
    return Staged(
        token=unit.token,
        heads={staged.record: staged.after for staged in unit.events},
        fingerprints={codec.name: codec.fingerprint for codec in unit.codecs_written()},
        keys=keys,
        append=append,
    )


def _snapshot(states: StagedStates, staged: StagedEvent, generation: int, reason: str) -> Row:
    return snapshot_row(generation, staged.record, states.after(staged), reason)


def types_claiming(unit: UnitOfWork) -> set[str]:
    """The types of which a record takes a new key of a claim."""
    return {
        staged.record.type
        for staged in unit.events
        for name, _ in staged.keys_after - staged.keys_before
        if name in staged.codec.lifecycle.claims
    }


def _claims(batch: Batch, codecs: Mapping[int, Codec[Any]]) -> list[Claim]:
    leaving = Counter((r.generation, r.name, r.key, r.tenant) for r in batch.released)
    claims = []
    for row in batch.acquired:
        if not row.closed and row.name in codecs[row.generation].lifecycle.claims:
            claimed = (row.generation, row.name, row.key, row.tenant)
            claims.append(Claim(*claimed, leaving=leaving[claimed]))
    return claims
