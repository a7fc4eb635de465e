"""What a builder needs to know about a kind of derived rows."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from erstwhile.domain.errors import ProjectionFailed
from erstwhile.infrastructure.store.rows import LIVE, Generation


class BuildPart(NamedTuple):
    """An independent piece of a build. Both fields are JSON data, so that it can go on anywhere."""

    extent: Any
    first_cursor: Any


class BuildBatch(NamedTuple):
    """One batch, computed and not yet written. After a failure it covers the events before it."""

    write: Callable[[], None]
    cursor: Any
    events: int
    failure: ProjectionFailed | None = None


class Derivation(Protocol):
    """One type's state or one projection, as one version of the code derives it."""

    @property
    def kind(self) -> str:
        """As in `Generation`."""

    @property
    def name(self) -> str:
        """The type's or the projection's."""

    @property
    def fingerprint(self) -> str:
        """Stands for the code."""

    @property
    def types(self) -> list[str]:
        """The types whose events it reads."""

    @property
    def public_name(self) -> str:
        """What outside readers call its rows."""

    def publish(self, generation: Generation, holder: Generation | None) -> None:
        """Move the public name to a generation, and note that in both generations' `table`."""

    def ready_to_publish(self, generation: Generation, *, may_take_long: bool) -> bool:
        """Do what can be done ahead of `publish`, or say that it would take too long."""

    def require_replaceable(self, found: list[Generation]) -> None:
        """Refuse a rebuild that could not keep all that others have built on the old rows."""

    def prepare(self, generation: Generation, others: list[Generation]) -> Generation:
        """Make a place for a new generation's rows, and fill in its particulars."""

    def tables(self, generation: Generation) -> list[str]:
        """The tables that hold a generation's rows."""

    def split(self, upto: int, ways: int) -> list[BuildPart]:
        """Parts that together cover the log up to a position."""

    def advance(self, generation: Generation, extent: Any, cursor: Any, upto: int) -> BuildBatch:
        """The next batch of a part. Its cursor is None if that ends the part."""

    def follow(self, generation: Generation, after: int, upto: int) -> BuildBatch:
        """The next batch of the whole, in log order. Its cursor is the position reached.

        A batch that only mends what the generation already has gives no cursor.
        """


def own_generation(
    derivation: Derivation, among: list[Generation], stage: str = LIVE
) -> Generation | None:
    """The one that belongs to this code, if there is one."""
    wanted = (derivation.name, derivation.kind, derivation.fingerprint, stage)
    for each in among:
        if (each.name, each.kind, each.fingerprint, each.stage) == wanted:
            return each
    return None
