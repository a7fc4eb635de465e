"""Extends the Merkle tree over the log, checks the log against a checkpoint, and proves records."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from secrets import token_bytes

from erstwhile.domain.erasure.erasures import ERASURE, Erased
from erstwhile.domain.errors import AccessDenied, InvalidInput, why
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.identity import Id
from erstwhile.domain.sealing import leaves, merkle
from erstwhile.domain.sealing.leaves import SALT_BYTES, Chains
from erstwhile.domain.sealing.proofs import Checkpoint, Proof, ProvenEvent, private_key
from erstwhile.infrastructure.store import log, rewriting, seals
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.rows import EventRow, Key, SealRow
from erstwhile.infrastructure.store.schema import EVENTS
from erstwhile.infrastructure.store.seals import Sealed
from erstwhile.projections.rebuild.verify import Difference
from erstwhile.reading.reader import Reader
from erstwhile.runtime.call_context import CallContext

_MOST_NAMED = 100


@dataclass
class Sealer:
    """Writers pay nothing for it: it follows the log as a projection does."""

    _store: Store
    _reader: Reader
    _call_context: CallContext

    def step(self, upto: int) -> bool:
        """Seal one batch, and say whether there may be more."""
        store = self._store
        before, erasure = seals.sealed(store), rewriting.last_erasure(store)
        if before.position >= upto:
            return False
        read = log.marker_at(store, upto)
        events, reached = log.batch(store, EventRow, None, before.position, upto, foreign=True)
        salted = seals.between(store, before.position, reached)
        rows = [
            _sealed(event, salted.get(event.position), number)
            for number, event in enumerate(events, before.size)
        ]
        with store.locked(seals.LOCK):
            is_unchanged = (seals.sealed(store), rewriting.last_erasure(store)) == (before, erasure)
            if is_unchanged and log.still_has(store, read):
                seals.origin(store)
                seals.save(store, rows, replacing=list(salted))
                now = Sealed(before.size + len(rows), reached, self._call_context.now())
                seals.extend(store, before, [row.leaf or b"" for row in rows], now)
        return True

    def seal(self, key: bytes | None) -> str:
        """As `Engine.seal`."""
        store = self._store
        if key is not None:
            private_key(key)  # Before the work.
        # What a host has not committed may never be, and a checkpoint of it could never be met.
        with store.apart_if_possible():
            if store.in_transaction():
                raise InvalidInput("the log cannot be sealed inside a transaction that can write")
            upto = log.position(store)
            while self.step(upto):
                pass
            origin = seals.origin(store)
            with store.consistent():
                size = seals.sealed(store).size
                return Checkpoint(origin, size, merkle.root(seals.subtrees(store), size)).text(key)

    def differences(self, text: str, key: bytes | None) -> Generator[Difference, None, None]:
        """How the log differs from that of a checkpoint. It trusts no stored hash."""
        checkpoint, store = Checkpoint.parse(text, key), self._store
        with store.consistent():
            if store.setting(seals.ORIGIN) != checkpoint.origin:
                yield _difference("the log", f"is not the checkpoint's, {checkpoint.origin}")
                return
            if log.starts_before_one(store):
                yield _difference("the log", "has an event before position 1")
            chains, touched = Chains(), dict[int, set[Key]]()
            yield from self._read_erasures(chains, touched)
            tree, suspects = merkle.Frontier(), list[int]()
            for event, row in seals.with_events(store, log.position(store)):
                if tree.size == checkpoint.size:
                    break
                try:
                    leaf = _leaf(event, row, chains, touched)
                except (ValueError, TypeError) as error:
                    yield _difference(f"position {event.position}", str(error))
                    leaf = (row and row.leaf) or b""
                tree.add(leaf)
                if row and row.leaf not in (None, leaf) and len(suspects) < _MOST_NAMED:
                    suspects.append(event.position)
        if tree.size < checkpoint.size:
            lacks = f"has {tree.size:,} events, and the checkpoint's had {checkpoint.size:,}"
            yield _difference("the log", lacks)
        elif tree.root() != checkpoint.root:
            for position in suspects:
                yield _difference(f"position {position}", "has changed since it was sealed")
            yield _difference("the log", f"its first {tree.size:,} events are not the checkpoint's")

    def _read_erasures(self, chains: Chains, touched: dict[int, set[Key]]) -> Iterator[Difference]:
        finished: set[str] = set()
        for row in rewriting.of_type(self._store, ERASURE):
            try:
                erased = Erased.model_validate_json(row.data)
                broken = list(chains.add(row.position, erased))
            except ValueError as error:
                yield _difference(f"position {row.position}", f"is no erasure: {why(error)}")
                continue
            if erased.request.erasure in finished:
                yield _difference(f"position {row.position}", "adds to an erasure that had ended")
            if erased.finished:
                finished.add(erased.request.erasure)
            touched[row.position] = {Key(erased.type, row.tenant, id) for id in erased.ids}
            for position in broken:
                yield _difference(f"position {position}", "has changed between two erasures")

    def prove(self, cls: type[Aggregate], id: Id, text: str | None, key: bytes | None) -> Proof:
        """As `Engine.prove`."""
        store = self._store
        _, record, scope = self._reader.address(cls, id)
        if not record.tenant and self._call_context.tenant():
            raise AccessDenied(
                "a proof holds each event's actor and context, which on a shared record may be "
                "another tenant's: make it outside any scope"
            )
        latest = self.seal(key)
        checkpoint = Checkpoint.parse(text or latest)
        with store.apart_if_possible(), store.consistent():
            events = rewriting.events_of(store, record)
            if not events or not scope.sees(events[0].workspace):
                raise self._reader.absence(cls, record.id)
            subtrees, size = seals.subtrees(store), checkpoint.size
            if size > seals.sealed(store).size or merkle.root(subtrees, size) != checkpoint.root:
                raise InvalidInput("the checkpoint is not one of this log")
            proven, erasures = (
                self._proven(some, subtrees, size) for some in (events, self._erasures_of(events))
            )
            if not proven or len(erasures) < len(self._erasures_of(events[: len(proven)])):
                raise InvalidInput(
                    f"{cls.__stored_name__} {record.id!r} was made or erased from after the "
                    "checkpoint: seal again, and use that one"
                )
        return Proof(checkpoint=text or latest, events=proven, erasures=erasures)

    def _erasures_of(self, events: list[EventRow]) -> list[EventRow]:
        """Those that rewrote any of the events, or in turn the actor of one of those."""
        if not any(event.erasure for event in events):
            return []
        wanted, found = {event.position for event in events}, []
        for row in rewriting.of_type(self._store, ERASURE, events[0].tenant):
            if not wanted.isdisjoint(Erased.model_validate_json(row.data).positions):
                wanted.add(row.position)
                found.append(row)
        return found

    def _proven(
        self, events: list[EventRow], subtrees: merkle.Subtree, size: int
    ) -> list[ProvenEvent]:
        rows = seals.at_positions(self._store, [event.position for event in events])
        return [
            ProvenEvent(
                columns={name: getattr(event, name) for name in (*leaves.FIXED, *leaves.ERASABLE)},
                salt=row.salt.hex(),
                index=row.number,
                path=[each.hex() for each in merkle.path(subtrees, row.number, size)],
            )
            for event in events
            if (row := rows.get(event.position)) and row.number is not None and row.number < size
        ]


def _sealed(event: EventRow, row: SealRow | None, number: int) -> SealRow:
    salt, first = (row.salt, row.first_commitment) if row else (token_bytes(SALT_BYTES), None)
    columns = event._asdict()
    leaf = leaves.leaf(columns, first or leaves.commitment(salt, columns))
    return SealRow(event.position, salt, first, number, leaf)


def _leaf(
    event: EventRow, row: SealRow | None, chains: Chains, touched: dict[int, set[Key]]
) -> bytes:
    if row is None:
        raise ValueError("has no salt, so it was not there when the log was sealed")
    is_named = event.erasure is None or event.record in touched.get(event.erasure, ())
    if not is_named or (event.erasure or 0) < chains.last_erasure(event.position):
        raise ValueError("its column erasure does not agree with the erasures")
    return chains.leaf_of(event._asdict(), row.salt)


def _difference(row: str, problem: str) -> Difference:
    return Difference(EVENTS.name, row, problem)
