"""Our own rebuilds, as runs."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta
from secrets import token_hex

from erstwhile.core.parts import Parts
from erstwhile.core.rebuilding import Progress
from erstwhile.domain.errors import ErstwhileError, Refused, StoreBusy, TerminalState
from erstwhile.services.runs.runs import Runs

logger = logging.getLogger("erstwhile")
TYPE = "erstwhile.rebuild"


def cover(runs: Runs) -> None:
    """Set the policy under which a killed rebuild is reconciled."""
    silence = timedelta(minutes=2)
    runs.policy(TYPE, queued_stale_after=silence, running_stale_after=silence)


@contextmanager
def recorded(
    parts: Parts, runs: Runs, names: Sequence[str], also: Progress | None
) -> Iterator[Progress]:
    """A run for one rebuild, and the function that reports its progress.

    The run is a report and not a lock, so the rebuild goes on even where it cannot be written:
    the tables that it needs may be the ones to rebuild.
    """
    work, totals = None, dict[str, tuple[int, int]]()

    def progress(name: str, done: int, total: int) -> None:
        totals[name] = done, total
        if work is not None:
            with suppress(Refused, StoreBusy):
                processed, whole = map(sum, zip(*totals.values(), strict=True))
                work.progress(processed=processed, total=whole)
        if also is not None:
            also(name, done, total)

    with parts.ambient.detached(), suppress(TerminalState), ExitStack() as stack:
        try:
            run = runs.queue(TYPE, identity={"attempt": token_hex(8)}, context={"names": [*names]})
            work = stack.enter_context(runs.working(run.id))
        except ErstwhileError as error:
            logger.warning("this rebuild is not recorded as a run: %s", error)
        yield progress
