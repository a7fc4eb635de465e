"""Derives rows into a temporary file, for `verify`, `check` and a projection's past."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.rows import LIVE, Generation, Key
from erstwhile.infrastructure.store.sqlite.store import scratch
from erstwhile.projections.read_models.projection import R
from erstwhile.projections.read_models.running import RunningProjection
from erstwhile.projections.read_models.tables import ProjectionDerivation
from erstwhile.projections.rebuild.derivation import BuildBatch, Derivation
from erstwhile.projections.state.building import StateDerivation

SCRATCH_ID = 1


class Scratch:
    """One generation, which nobody else sees. Its rows are in `db`."""

    def __init__(self, db: Store, derivation: Derivation) -> None:
        self.db, self._derivation = db, derivation
        new = Generation(derivation.kind, derivation.name, SCRATCH_ID, "", LIVE)
        self.generation = derivation.prepare(new, [])
        self._reached: int | None = None

    def reach(self, upto: int) -> None:
        """Derive the rows of the log up to a position."""
        if self._reached is None:
            for extent, cursor in self._derivation.split(upto, 1):
                while cursor is not None:
                    batch = self._derivation.advance(self.generation, extent, cursor, upto)
                    cursor = self._write(batch)
            self._reached = upto
        while self._reached < upto:
            batch = self._derivation.follow(self.generation, self._reached, upto)
            self._reached = self._write(batch)

    def _write(self, batch: BuildBatch) -> Any:
        with self.db.locked():
            batch.write()
        if batch.failure:
            raise batch.failure
        return batch.cursor


@contextmanager
def of_state(
    store: Store,
    codec: Codec[Any],
    on_unstorable: Callable[[Key, str], None] = lambda record, problem: None,
) -> Iterator[Scratch]:
    """A type's state, with no events in it yet."""
    with scratch() as db:
        yield Scratch(db, StateDerivation(codec, store, db, on_unstorable))


@contextmanager
def of_projection(
    running: RunningProjection[R],
) -> Iterator[tuple[Scratch, ProjectionDerivation[R]]]:
    """A projection's rows, with no events in them yet."""
    with scratch() as db:
        derivation = ProjectionDerivation(running.projection, running.codecs, running.store, db)
        yield Scratch(db, derivation), derivation
