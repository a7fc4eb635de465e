"""A worker's hold on its run."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from datetime import datetime

from erstwhile.core import Core, Key, UnitOfWork
from erstwhile.domain.errors import LogRewound, TerminalState
from erstwhile.domain.model.checks import label
from erstwhile.domain.model.identity import AnyActor, Scope, checked
from erstwhile.domain.runs.freshness import heartbeat_interval
from erstwhile.domain.runs.run import Counts, Failure, Outcome, Progressed, Run, Started
from erstwhile.infrastructure.store import receipts
from erstwhile.infrastructure.store.receipts import Receipts
from erstwhile.runs.writer import MAX_FAILURES, Problem, RunWriter, safe_failure


class Work:
    """Its calls commit at once, also from inside the job's own transactions and scopes."""

    def __init__(self, core: Core, writer: RunWriter, *, run: Run, made: Receipts) -> None:
        self.run = run
        self._core = core
        self._writer = writer
        self._made = made
        self._interval = heartbeat_interval(writer.limits_of(run))
        self._scope = Scope(tenant=run.tenant or "", workspace=run.workspace or "")
        self._transaction = core.call_context.unit()
        self._began_in_host = core.is_in_host()
        self._counts: Counts = {}
        self._failures: list[Failure] = []
        self._recorded_at: datetime | None = None

    def progress(self, /, **counts: float) -> None:
        """Report counts, and that the worker is alive.

        It is refused once the run has been ended.
        """
        self._counts |= self._writer.checked_counts(counts)
        now = self._core.now()
        with self._as_when_started():
            if self._recorded_at is None or now - self._recorded_at >= self._interval:
                self.run = self._writer.fire(self.run.id, Progressed(at=now, counts=self._counts))
                self._recorded_at = now
            elif self._core.get(Run, self.run.id).status == "completed":
                raise TerminalState(label(Run, self.run.id), "progressed", "completed")

    def failure(self, problem: Problem, *, code: str | None = None) -> None:
        """Note something that went wrong, and go on. It is stored when the run ends."""
        latest = safe_failure(problem, code)
        # The ending keeps only the first ones and the last, so no more are held.
        del self._failures[MAX_FAILURES:]
        self._failures.append(latest)

    def finish(self, outcome: Outcome) -> None:
        """End the run now, with this outcome.

        It cannot succeed, even partly, if the log has lost events that the job fired.
        """
        ending = self._writer.ending(outcome, counts=self._counts, failures=self._failures)

        def end(transaction: UnitOfWork) -> Run:
            run = self._writer.fire(self.run.id, ending)
            if outcome in ("succeeded", "partially_succeeded") and self._made.confirmed:
                transaction.with_commit(self._require_commits)
            return run

        with self._as_when_started():
            self.run = self._core.atomically(end)

    def _require_commits(self) -> None:
        if lost := receipts.missing(self._made.store, self._made.confirmed):
            raise LogRewound(max(lost).position, min(lost).position - 1)

    @contextmanager
    def _as_when_started(self) -> Iterator[None]:
        """A block outside whatever scopes and transactions the job has entered since."""
        with (
            nullcontext() if self._began_in_host else self._core.apart_from_host(),
            self._core.call_context.using(scope=self._scope, unit=self._transaction, cause=None),
            self._made.paused(),  # A heartbeat that is lost takes none of the job's work with it.
        ):
            yield


def start_work(
    core: Core,
    writer: RunWriter,
    *,
    made: Receipts,
    id: str,
    actor: AnyActor | None,
) -> Work:
    """Start a run. It joins an enclosing transaction only if that has queued or read the run."""
    transaction = core.call_context.unit()
    record = Key(
        type=core.types[Run].name,
        tenant=core.call_context.over(Run).tenant,
        id=checked("an id", id),
    )
    if transaction and not transaction.has_read(record):
        transaction = None  # If it fails, that must not put the run back in the queue.
    with core.call_context.using(unit=transaction):
        run = writer.fire(id, Started(at=core.now()), actor=actor)
        return Work(core, writer, run=run, made=made)
