"""Derives a projection's rows from the log."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Generic

from erstwhile.infrastructure.codec import fingerprint
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store import generations
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.rows import (
    LIVE,
    PROJECTION_KIND,
    Generation,
)
from erstwhile.infrastructure.store.schema import public_table
from erstwhile.infrastructure.store.table import Table
from erstwhile.projections.read_models.folding import WHOLE, Folder, Share
from erstwhile.projections.read_models.projection import Projection, R
from erstwhile.projections.rebuild.builder import readers_lock
from erstwhile.projections.rebuild.derivation import Part, Stride


class RowsDerivation(Generic[R]):
    """Each generation has a table of its own. A build is split by row key."""

    kind = PROJECTION_KIND

    def __init__(
        self,
        projection: Projection[R],
        codecs: list[Codec[Any]],
        source: Store,
        sink: Store,
        least_goal: int = 0,
    ) -> None:
        self._projection, self._codecs, self._sink = projection, codecs, sink
        self._least_goal = least_goal
        self.folder = Folder(projection, codecs, source, sink)
        self.layout = self.folder.layout
        self.name = projection.name
        self.public_name = public_table(self.name)

    @cached_property
    def fingerprint(self) -> str:
        types = {codec.name: codec.cls for codec in self._codecs}
        return fingerprint.of_projection(self._projection, types)

    @property
    def types(self) -> list[str]:
        return [codec.name for codec in self._codecs]

    def table(self, generation: Generation) -> Table:
        """Where a generation's rows are at present."""
        return replace(self.layout.table, name=generation.table)

    def publish(self, generation: Generation, holder: Generation | None) -> None:
        store = self._sink
        aside = private_table(holder) if holder else f"{generation.table}_replaced"
        with store.locked(readers_lock(self.kind, self.name)):
            store.swap(generation.table, self.public_name, aside)
        if holder is None:
            store.drop(aside)
        else:
            generations.update(store, holder, table=aside, renames=holder.renames + 1)
        renames = generation.renames + 1
        generations.update(store, generation, table=self.public_name, renames=renames)

    def prepare(self, generation: Generation, others: list[Generation]) -> Generation:
        public = self.public_name
        reached = [other.reached for other in others if other.stage == LIVE]
        is_first = not reached and all(other.table != public for other in others)
        generation = generation._replace(
            version=self._projection.version,
            goal=max([self._least_goal, *reached]),
            table=public if is_first else private_table(generation),
        )
        self._sink.drop(generation.table)
        self._sink.create(self.table(generation))
        if not is_first:
            # Whoever keeps the public table must be able to keep this one.
            self._sink.copy_rights(public, generation.table)
        return generation

    def tables(self, generation: Generation) -> list[str]:
        return [generation.table]

    def split(self, upto: int, ways: int) -> list[Part]:
        return [Part(Share(number, ways), 0) for number in range(ways)]

    def advance(self, generation: Generation, extent: Any, cursor: Any, upto: int) -> Stride:
        share = Share(*extent)
        stride = self._fold(generation, cursor, upto, share)
        events = (stride.cursor - cursor) // share.of
        return stride._replace(
            cursor=stride.cursor if stride.cursor < upto else None, events=events
        )

    def follow(self, generation: Generation, after: int, upto: int) -> Stride:
        return self._fold(generation, after, upto, WHOLE)

    def _fold(self, generation: Generation, after: int, upto: int, share: Share) -> Stride:
        table = self.table(generation)
        folded = self.folder.step(generation.id, table, after, upto, share)
        write = partial(folded.write, self._sink, table)
        return Stride(write, folded.reached, folded.events, folded.failure)


def private_table(generation: Generation) -> str:
    """What a generation's table is called while another has the public name."""
    return f"erstwhile_generation_{generation.id:x}"
