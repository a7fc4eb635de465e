"""Keeps a projection's table up with the log."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from secrets import token_hex
from typing import Any, Generic

from erstwhile.domain.errors import DefinitionError, ProjectionFailed, RebuildRequired
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.schema import META, TRACKING
from erstwhile.projections.read_models.folding import Folder
from erstwhile.projections.read_models.projection import Projection, R


@dataclass(frozen=True)
class ProjectionStatus:
    """`lag` counts the events that it has yet to handle."""

    name: str
    version: int
    inline: bool
    position: int
    lag: int
    error: str | None
    due: bool


class Live(Generic[R]):
    """Rows and checkpoint commit together, and only from the checkpoint that was read.

    So each event counts once, however many processes run the projection.
    """

    def __init__(self, store: Store, projection: Projection[R], codecs: dict[str, Codec[Any]]):
        self.store, self.projection = store, projection
        self.folder = Folder(projection, codecs, store, store)
        self.table, self.types = self.folder.layout.table, list(codecs)
        self.name = f"projection {projection.name}"
        self._error = f"error {projection.name}"

    def mark(self) -> tuple[str | None, int | None]:
        """Which build of the table is in place, and its checkpoint."""
        [(build, checkpoint)] = self.store.read(
            f"SELECT (SELECT value FROM {META} WHERE name = :name), "
            f"(SELECT notification_id FROM {TRACKING} WHERE application_name = :name)",
            {"name": self.name},
        )
        return build, checkpoint

    def usable(self, build: str | None, checkpoint: int | None) -> int | None:
        """The checkpoint, if the table was built by this version of the projection."""
        ours = build is not None and build.rpartition(" ")[0] == self.folder.signature
        return checkpoint if ours else None

    def ready(self) -> tuple[str | None, int]:
        """The build and the checkpoint, once the table exists."""
        build, stored = self.mark()
        if build is None:
            with self.store.locked(self.name):
                if self.store.setting(self.name) is None:
                    self.store.drop(self.table.name)
                    self.store.create(self.table)
                    self.install(0)
            build, stored = self.mark()
        checkpoint = self.usable(build, stored)
        if checkpoint is None:
            raise RebuildRequired(
                f"{self.name} was built by another version: run `erstwhile rebuild "
                f"{self.projection.name}`"
            )
        return build, checkpoint

    def install(self, position: int) -> None:
        """Note that a new table is in place, complete up to `position`."""
        self.store.set_setting(self.name, f"{self.folder.signature} {token_hex(4)}")
        self.store.set_setting(self._error, None)
        self.store.upsert(TRACKING, [(self.name, position)])

    def step(self, upto: int) -> bool:
        """Handle one batch, and say whether there may be more before `upto`."""
        build, checkpoint = self.ready()
        if checkpoint >= upto:
            return False
        # Outside the lock, so that a slow fold holds up no writer.
        folded, reached = self.folder.step(self.table, checkpoint, upto)
        error = str(folded.failure) if folded.failure else None
        with self.store.locked(self.name):
            if self.mark() != (build, checkpoint):
                return True
            folded.write(self.store, self.table)
            if reached > checkpoint:
                self.store.upsert(TRACKING, [(self.name, reached)])
            if error != self.error():
                self.store.set_setting(self._error, error)
        if folded.failure:
            raise folded.failure
        return reached < upto

    def catch_up(self, upto: int) -> None:
        """Handle every event up to a position."""
        while self.step(upto):
            pass

    def in_commit(self, first: int, last: int) -> None:
        """Handle a commit's events inside it. Only a failure on one of them undoes the commit."""
        try:
            # A backlog gets one batch of each commit's time; a read or the worker does the rest.
            for _ in range((last - first) // log.BATCH + 2):
                if not self.step(last):
                    break
        except ProjectionFailed as failure:
            if failure.position >= first:
                raise
        except RebuildRequired:
            pass  # Writers keep writing, and the rebuild catches up.

    def error(self) -> str | None:
        """Why the projection last stopped, if it has not got past that."""
        return self.store.setting(self._error)

    def status(self) -> ProjectionStatus:
        """Where the projection stands."""
        build, stored = self.mark()
        checkpoint, projection = self.usable(build, stored), self.projection
        return ProjectionStatus(
            name=projection.name,
            version=projection.version,
            inline=projection.inline,
            position=checkpoint or 0,
            lag=log.count(self.store, self.types, checkpoint or 0),
            error=self.error(),
            due=build is not None and checkpoint is None,
        )


def by_name(
    store: Store,
    projections: Iterable[Projection[Any]],
    codec_of: Callable[[type[Aggregate]], Codec[Any]],
) -> dict[str, Live[Any]]:
    """An engine's projections."""
    found: dict[str, Live[Any]] = {}
    for projection in projections:
        if not getattr(projection, "types", None):
            raise DefinitionError(f"projection {type(projection).__name__} needs its types")
        codecs = {codec.name: codec for codec in map(codec_of, projection.types)}
        live = Live(store, projection, codecs)
        if projection.name in ("state", *found):
            raise DefinitionError(f"the projection name {projection.name!r} is taken")
        found[projection.name] = live
    return found
