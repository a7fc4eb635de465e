"""A rebuild on request: a new generation, which then takes the place of this code's old one."""

from collections.abc import Callable
from contextlib import ExitStack, suppress

from erstwhile.domain.errors import LogRewound, StoreBusy
from erstwhile.infrastructure.store import generations, log
from erstwhile.infrastructure.store.database import LOG
from erstwhile.infrastructure.store.generations import Plan, events_built, retire
from erstwhile.infrastructure.store.rows import LIVE, REBUILDING, RETIRED, STATE_KIND, Generation
from erstwhile.infrastructure.store.schema import public_table
from erstwhile.projections.rebuild.builder import Builder

# How far behind the new rows may be when writers are stopped for the switch.
_CLOSE_ENOUGH = 100


class Rebuild:
    """It resumes after a kill, and two rebuilds with the same code share the work."""

    def __init__(self, builder: Builder, generation: Generation) -> None:
        self._builder, self._store = builder, builder.store
        self.generation = generation

    @classmethod
    def begin(cls, builder: Builder, ways: int) -> "Rebuild":
        """Code that has no rows yet builds its first ones, which its readers may help with."""
        with builder.store.locked(builder.lock):
            live = builder.own()
            stage = LIVE if live is None or live.plan else REBUILDING
            return cls(builder, builder.start(stage, ways))

    @staticmethod
    def rehearse(builder: Builder) -> None:
        """Refuse a rebuild that could not keep what others have built on the rows."""
        with suppress(StoreBusy), builder.store.rehearsing():
            builder.derivation.require_replaceable(builder.all())

    @property
    def parts(self) -> range:
        """The numbers of its parts."""
        return range(len(Plan.of(self.generation).extents))

    def events_done(self) -> int:
        """About how many events have been handled."""
        return events_built(self._store, self.generation)

    def run_part(self, index: int, tick: Callable[[], None] = lambda: None) -> None:
        """Build one part."""
        while self._builder.build_part(self.generation, index):
            tick()

    def finish(self, tick: Callable[[], None]) -> Generation:
        """Once every part is built, catch up and switch. Returns the generation that is live."""
        store, behind = self._store, 2**62
        while True:
            reached = self._follow(log.position(store), tick).reached
            gap = log.position(store) - reached
            if not _CLOSE_ENOUGH < gap < behind:
                break
            behind = gap
        with ExitStack() as held:
            if self.generation.kind == STATE_KIND:
                held.enter_context(store.locked(LOG))
            held.enter_context(store.locked(self._builder.lock))
            live = self._switch()
        # While its rows were being moved, commits went on without an inline projection.
        return self._follow(log.position(store), tick) if live.id == self.generation.id else live

    def _switch(self) -> Generation:
        store, old = self._store, self._builder.own()
        # Readers must not see the rows go back in time.
        new = self._follow(min(old.reached, log.position(store)) if old else 0)
        if new.stage == LIVE:
            old = None
        elif old is not None:
            retire(store, old)
            new = generations.update(store, new, created_at=old.created_at)
        new = generations.update(store, new, stage=LIVE)
        if new.kind == STATE_KIND:
            new = generations.update(store, self._follow(log.position(store)), checkpoint=None)
        self._builder.publisher.rebuilt(old, new)
        return new

    def _follow(self, upto: int, tick: Callable[[], None] = lambda: None) -> Generation:
        while (generation := self._latest()).reached < upto:
            try:
                self._builder.step(generation, upto)
            except LogRewound as rewound:
                upto = rewound.position
            tick()
        return generation

    def _latest(self) -> Generation:
        """Its generation as it now stands, or the one that a later rebuild put in its place."""
        now = generations.reread(self._store, self.generation)
        if now is not None and now.stage != RETIRED:
            return now
        later = self._builder.own()
        if later is None or later.id < self.generation.id:
            raise Superseded
        return later

    def give_up(self) -> None:
        """After a failure of the code, the work is suspect. Any other failure can be resumed."""
        with self._store.locked(self._builder.lock):
            now = generations.reread(self._store, self.generation)
            if now is None or not (now.stage == REBUILDING or now.plan):
                return
            retire(self._store, now)
            if now.table == public_table(now.name):
                # Whoever starts afresh takes the name, which must not be dropped from under it.
                self._store.admin.drop(now.table)
                generations.update(self._store, now, table="")


class Superseded(Exception):
    """Another rebuild gave the generation up, or a fail-over has lost it."""
