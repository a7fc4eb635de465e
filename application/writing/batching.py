"""Turns a transaction into the batch that its commit checks and writes."""

from os import urandom
from typing import Any

from erstwhile.domain.errors import DefinitionError
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store.batch import Batch, Claim
from erstwhile.infrastructure.store.rows import snapshot_row, state_row
from erstwhile.projections.state.lookups import Lookups
from erstwhile.runtime.unit_of_work import UnitOfWork


def checks_of(unit: UnitOfWork) -> Batch:
    """A batch that writes nothing, and fails if anything that was read has changed."""
    batch = Batch(now=0, token=0)
    batch.versions = unit.versions_read
    return batch


def batch_of(unit: UnitOfWork, lookups: Lookups, now: int) -> Batch:
    """Everything that the commit checks and writes."""
    if unit.entangled:
        raise DefinitionError(
            "an inner block failed while another task was firing in the same transaction, so "
            "nothing is stored; give concurrent tasks their own transactions"
        )
    batch = checks_of(unit)
    batch.now = now
    batch.token = int.from_bytes(urandom(7))
    batch.events = [staged.row for staged in unit.events]
    batch.outbox = unit.outbox
    latest = {}
    for offset, staged in enumerate(unit.events):
        record = staged.record
        latest[record] = staged
        if reason := staged.snapshot_reason:
            fingerprint = staged.codec.fingerprint
            batch.snapshots.append(snapshot_row(record, staged.after, fingerprint, reason))
        if staged.keys_before is not staged.keys_after:
            batch.move(record, staged.keys_before, staged.keys_after, offset, staged.after.at)
    codecs = {}
    for record, staged in latest.items():
        batch.states.append(state_row(record, staged.after, staged.codec.fingerprint))
        codecs[record.type] = staged.codec
    for codec in codecs.values():
        lookups.announce(codec)
    if batch.acquired:
        batch.claims = _claims(batch, codecs)
    return batch


def _claims(batch: Batch, codecs: dict[str, Codec[Any]]) -> list[Claim]:
    """Each new claim must be free, or held by a record that this commit takes it from."""
    leaving = {(each.type, each.name, each.key, each.tenant): each.id for each in batch.released}
    claims = []
    for row in batch.acquired:
        if not row.closed and row.name in codecs[row.type].lifecycle.claims:
            claimed = (row.type, row.name, row.key, row.tenant)
            claims.append(Claim(*claimed, id=leaving.get(claimed, row.id)))
    return claims
