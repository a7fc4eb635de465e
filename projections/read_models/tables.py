"""A projection's tables, one for each generation: how they are made, filled and handed over."""

from dataclasses import replace
from functools import cached_property, partial
from secrets import token_hex
from typing import Any, Generic

import orjson

from erstwhile.infrastructure.codec import fingerprint
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store import generations, log
from erstwhile.infrastructure.store.admin import HandOver
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.database import packed
from erstwhile.infrastructure.store.generations import lock_of, readers_lock
from erstwhile.infrastructure.store.rows import (
    LIVE,
    PROJECTION_KIND,
    RETIRED,
    Generation,
)
from erstwhile.infrastructure.store.schema import Table, public_table
from erstwhile.projections.read_models import mending
from erstwhile.projections.read_models.folding import WHOLE, RowFolder, Share
from erstwhile.projections.read_models.projection import Projection, R
from erstwhile.projections.rebuild.derivation import BuildBatch, BuildPart


class ProjectionDerivation(Generic[R]):
    """A build is split by row key."""

    kind = PROJECTION_KIND

    def __init__(
        self,
        projection: Projection[R],
        codecs: list[Codec[Any]],
        source: Store,
        sink: Store,
    ) -> None:
        self._projection, self._codecs, self._sink = projection, codecs, sink
        self.least_goal = 0  # how far a new generation must come before it is read
        self.folder = RowFolder(projection, codecs, source, sink)
        self.layout = self.folder.layout
        self.name = projection.name
        self.public_name = public_table(self.name)
        self.publishing_lock = f"publishing {self.name}"
        self._columns_note = f"columns of {self.public_name}"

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
        asked = self._hand_over(self.table(generation), holder)
        aside = asked.aside
        with store.locked(self.publishing_lock), store.locked(readers_lock(self.kind, self.name)):
            store.admin.hand_over(asked)
        self._note_columns()
        if holder is None:
            store.admin.drop(aside)
        else:
            generations.update(store, holder, table=aside, renames=holder.renames + 1)
        renames = generation.renames + 1
        generations.update(store, generation, table=self.public_name, renames=renames)

    def _hand_over(self, new: Table, holder: Generation | None = None) -> HandOver:
        had = orjson.loads(self._sink.setting(self._columns_note) or "[]")
        aside = private_table(holder) if holder else f"{new}_replaced"
        now = holder and generations.reread(self._sink, holder)
        return HandOver(new, self.public_name, had, aside, bool(now and now.stage != RETIRED))

    def _note_columns(self) -> None:
        """Any other column of the public table is somebody else's."""
        self._sink.set_setting(self._columns_note, packed(list(self.layout.table.columns)))

    def ready_to_publish(self, generation: Generation, *, may_take_long: bool) -> bool:
        asked = self._hand_over(self.table(generation))
        if not may_take_long and not self._sink.admin.is_quick(asked):
            return False
        with self._sink.locked(lock_of(self.kind, self.name)):
            now = generations.reread(self._sink, generation)
            if now is not None and now.table == generation.table:
                self._sink.admin.make_room(asked)
        return True

    def require_replaceable(self, found: list[Generation]) -> None:
        if any(each.table == self.public_name for each in found):
            empty = replace(self.layout.table, name=f"erstwhile_rehearsal_{token_hex(8)}")
            self._sink.admin.create(empty)
            self._sink.admin.rehearse(self._hand_over(empty))

    def prepare(self, generation: Generation, others: list[Generation]) -> Generation:
        public = self.public_name
        reached = [other.reached for other in others if other.stage == LIVE]
        is_first = not reached and all(other.table != public for other in others)
        # The log may have gone back since this engine opened.
        least_goal = self.least_goal and min(self.least_goal, log.position(self._sink))
        generation = generation._replace(
            version=self._projection.version,
            types=packed(self.types),
            goal=max([least_goal, *reached]),
            table=public if is_first else private_table(generation),
        )
        self._sink.admin.drop(generation.table)
        self._sink.admin.create(self.table(generation))
        if not is_first:
            # Whoever keeps the public table must be able to keep this one.
            self._sink.admin.copy_rights(public, generation.table)
        elif self._sink is self.folder.source:
            self._sink.admin.share_owner(generation.table)
            self._note_columns()
        return generation

    def tables(self, generation: Generation) -> list[str]:
        return [generation.table]

    def split(self, upto: int, ways: int) -> list[BuildPart]:
        return [BuildPart(Share(number, ways), 0) for number in range(ways)]

    def advance(self, generation: Generation, extent: Any, cursor: Any, upto: int) -> BuildBatch:
        share = Share(*extent)
        batch = self._fold(generation, cursor, upto, share)
        events = (batch.cursor - cursor) // share.of
        return batch._replace(cursor=batch.cursor if batch.cursor < upto else None, events=events)

    def follow(self, generation: Generation, after: int, upto: int) -> BuildBatch:
        if mending.withdrawn(self._sink, generation):
            write = partial(mending.bring_back, self._sink, self.folder, generation)
            return BuildBatch(write, cursor=None, events=0)
        return self._fold(generation, after, upto, WHOLE)

    def _fold(self, generation: Generation, after: int, upto: int, share: Share) -> BuildBatch:
        table = self.table(generation)
        folded = self.folder.step(generation.id, table, after, upto, share)
        write = partial(folded.write, self._sink, table)
        return BuildBatch(write, folded.reached, folded.events, folded.failure)


def private_table(generation: Generation) -> str:
    """What a generation's table is called while another has the public name."""
    return f"erstwhile_generation_{generation.id:x}"
