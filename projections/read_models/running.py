"""One of an engine's projections: kept up with the log, and read, beside any other versions."""

import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from erstwhile.domain.errors import (
    DefinitionError,
    LogRewound,
    ProjectionFailed,
    StoreBusy,
    StoreError,
)
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store import generations, log
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.generations import readers_lock
from erstwhile.infrastructure.store.rows import LIVE, PROJECTION_KIND, Generation
from erstwhile.infrastructure.store.schema import Table
from erstwhile.projections.read_models import mending, skips
from erstwhile.projections.read_models.projection import Projection, R
from erstwhile.projections.read_models.skips import Skipped
from erstwhile.projections.read_models.tables import ProjectionDerivation
from erstwhile.projections.rebuild.builder import Builder
from erstwhile.projections.rebuild.publishing import HEARTBEAT_EVERY, problem_publishing

T = TypeVar("T")


@dataclass(frozen=True)
class ProjectionStatus:
    """`lag` counts the events that it has yet to handle.

    It is `due` while this version has not caught up with the one that it replaces.
    """

    name: str
    version: int
    inline: bool
    position: int
    lag: int
    error: str | None
    due: bool
    skipped: list[Skipped] = field(default_factory=list)


class RunningProjection(Generic[R]):
    """Rows and checkpoint commit together, so each event counts once, whoever folds it."""

    def __init__(
        self,
        store: Store,
        projection: Projection[R],
        codecs: list[Codec[Any]],
        clock: Callable[[], int],
        timeout: float,
    ) -> None:
        self.store, self.projection, self.codecs, self._clock = store, projection, codecs, clock
        self.derivation = ProjectionDerivation(projection, codecs, store, store)
        self.builder = Builder(store, self.derivation, clock, timeout, ways=0)
        self._prepared_at: int | None = None

    def opened(self) -> None:
        """A new projection is not read before it has the events that were there at the start."""
        self.derivation.least_goal = log.position(self.store)
        self._prepared_at = None

    def _generations(self) -> tuple[Generation, list[Generation]]:
        """This code's, which is started if there is none, and all of them."""
        found = self.builder.all()
        while (own := self.builder.own(found)) is None:
            with self.store.apart_if_possible():
                self.builder.generation()
            found = self.builder.all()
        return own, found

    def _refresh(self, found: list[Generation], *, may_take_long: bool = False) -> None:
        self.builder.note_use(self._clock())
        self.builder.publisher.refresh(found, may_take_long=may_take_long)

    # The worker

    def step(self, upto: int) -> bool:
        """Handle one batch, and say whether there may be more before `upto`."""
        own, found = self._generations()
        self._refresh(found, may_take_long=True)
        if own.reached >= upto:
            return False
        self.builder.step(own, upto)
        return True

    # Writers, for an inline projection

    def before_commit(self, now: int) -> None:
        """Do what must not be done under the log's lock. Mostly there is nothing."""
        if self._prepared_at is None or abs(now - self._prepared_at) >= HEARTBEAT_EVERY:
            self._prepared_at = now
            self.builder.help_a_little()
            self._refresh(self.builder.all())

    def in_commit(self, first: int, last: int) -> None:
        """Handle a commit's events inside it. Only a failure on one of them undoes the commit."""
        own = self.builder.generation()
        if not self.builder.is_near(own, first - 1):
            self._prepared_at = None  # Writers keep writing, and help with the backlog.
            return
        if own.reached < own.goal:
            self._prepared_at = None  # It is about to be fit for the public name.
        try:
            with ExitStack() as held:
                if self._lock_unless_moving(held):
                    # Mending can end in emptying it, and a whole build has no place in a commit.
                    while (now := self.builder.generation()).reached < last and (
                        now.renames == own.renames or self.builder.is_near(now, first - 1)
                    ):
                        self.builder.step(now, last)
        except ProjectionFailed as failure:
            if failure.position >= first:
                raise

    def _lock_unless_moving(self, held: ExitStack) -> bool:
        """Moving many rows into the public table takes long, and writers do not wait for that."""
        deadline = time.monotonic() + self.store.lock_timeout
        while True:
            try:
                with self.store.briefly():
                    held.enter_context(self.store.locked(self.builder.lock))
                return True
            except StoreBusy:
                if self.store.is_held(self.derivation.publishing_lock):
                    return False
                if time.monotonic() > deadline:
                    raise

    # Readers

    def ready(self) -> Generation:
        """This code's generation, once it is at least as fresh as any other version's."""
        own, found = self._generations()
        others = [each.reached for each in found if each.stage == LIVE and each.id != own.id]
        needed = max(others, default=0)
        if self.projection.inline:
            needed = self._newest_unless_irrelevant(own)
        # An erasure can empty it again at any time, and raises its goal when it does.
        while own.reached < max(needed, own.goal):
            try:
                # The log may have gone back, and then it gets no further than the log's end.
                needed = min(needed, self.builder.reach(max(needed, own.goal)).reached)
            except ProjectionFailed:
                # One that has stopped serves the rows that it has, and `status` says why. But
                # those may not pass for a replacement of rows that had come further.
                own, found = self._generations()
                replaces = (others or own.renames) and own.reached < own.goal
                if self.projection.inline or own.plan or replaces:
                    raise
                break
            own, found = self._generations()
        self._refresh(found)
        return own

    def lacks_erased_rows(self) -> bool:
        """Whether other code's erasure has withdrawn rows that nobody has yet folded again."""
        own = self.builder.own()
        return own is not None and bool(mending.withdrawn(self.store, own))

    def _newest_unless_irrelevant(self, own: Generation) -> int:
        """Code without this projection may have written, and an inline one is never behind."""
        newest = log.position(self.store)
        if own.plan is None and newest - own.reached <= log.BATCH:
            has_news = log.has_more_than(self.store, 0, self.derivation.types, own.reached, newest)
            return newest if has_news else 0
        return newest

    def read(self, query: Callable[[Table], T]) -> T:
        """Run a query on this code's table, whatever that is called just now."""
        self.store.share(readers_lock(PROJECTION_KIND, self.projection.name))
        types = self.derivation.types if self.projection.inline else ()
        with self.store.about(types=types):
            return self._read(query)

    def _read(self, query: Callable[[Table], T]) -> T:
        while True:
            own = self.ready()
            try:
                rows = query(self.derivation.table(own))
            except StoreError:
                if self._has_stayed(own):
                    raise
            else:
                if self._has_stayed(own):
                    return rows

    def _has_stayed(self, own: Generation) -> bool:
        now = generations.reread(self.store, own)
        return now is not None and (now.stage, now.renames) == (LIVE, own.renames)

    def failure(self) -> ProjectionFailed | None:
        """What stops this code's generation short of the end of the log, found out by trying."""
        upto = log.position(self.store)
        try:
            while (own := self.builder.generation()).reached < upto:
                self.builder.step(own, upto)
        except LogRewound:
            return self.failure()
        except ProjectionFailed as failure:
            return failure
        return None

    def status(self) -> ProjectionStatus:
        """Where the projection stands."""
        found = self.builder.all()
        own = self.builder.own(found)
        position = max(own.reached, 0) if own else 0
        replaces = any(each.stage == LIVE and each is not own for each in found)
        return ProjectionStatus(
            name=self.projection.name,
            version=self.projection.version,
            inline=self.projection.inline,
            position=position,
            lag=log.count(self.store, self.derivation.types, position),
            error=(own.error or problem_publishing(self.store, own)) if own else None,
            due=replaces and (own is None or own.reached < own.goal),
            skipped=skips.of(self.store, self.projection),
        )


def by_name(
    store: Store,
    projections: Iterable[Projection[Any]],
    codec_of: Callable[[type[Aggregate]], Codec[Any]],
    clock: Callable[[], int],
    timeout: float,
) -> dict[str, RunningProjection[Any]]:
    """An engine's projections."""
    found: dict[str, RunningProjection[Any]] = {}
    for projection in projections:
        if not getattr(projection, "types", None):
            raise DefinitionError(f"projection {type(projection).__name__} needs its types")
        codecs = list(dict.fromkeys(map(codec_of, projection.types)))
        running = RunningProjection(store, projection, codecs, clock, timeout)
        if projection.name in ("state", *found):
            raise DefinitionError(f"the projection name {projection.name!r} is taken")
        found[projection.name] = running
    return found
