"""`engine.runs`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta

from erstwhile.core import Core
from erstwhile.domain.errors import ErstwhileError
from erstwhile.domain.model.actors import AnyActor
from erstwhile.domain.model.scope import EVERYTHING, Scope
from erstwhile.domain.model.text import checked
from erstwhile.domain.runs.freshness import Freshness, freshness_of
from erstwhile.domain.runs.policy import Policy
from erstwhile.domain.runs.run import Outcome, Run, checked_type
from erstwhile.runs.failure_bridge import fail_run
from erstwhile.runs.listing import list_runs
from erstwhile.runs.queueing import queue_run
from erstwhile.runs.reconciler import Adapter, Reconciled, Reconciler
from erstwhile.runs.redacting import Data, Problem, safe_failure
from erstwhile.runs.work import Work, start_work
from erstwhile.runs.writer import RunWriter

Items = list  # The class below has a method of that name.


class Runs:
    """Runs belong to the current scope, or to none.

    Policies are code: set them in every process.
    """

    def __init__(self, core: Core) -> None:
        self._core = core
        self._writer = RunWriter(core)
        self._policies: dict[str, Policy] = {}
        self._reconciler = Reconciler(core, self._writer, self._policies)
        core.add_job("runs", lambda _: bool(self.reconcile()), pause=2)

    def policy(
        self,
        type: str,
        *,
        queued_stale_after: timedelta | None = None,
        running_stale_after: timedelta | None = None,
        covered: bool = True,
        expected_runtime: timedelta | None = None,
        failure_bridge: bool = False,
        reconcile: bool = True,
    ) -> None:
        """Set a type's rules. A `covered` type needs both thresholds.

        `failure_bridge` says that its queue calls `fail`, and `reconcile` that a stale run may be
        ended.
        """
        policy = Policy(
            type=type,
            covered=covered,
            queued_stale_after=queued_stale_after,
            running_stale_after=running_stale_after,
            expected_runtime=expected_runtime,
            failure_bridge=failure_bridge,
            reconcile=reconcile,
        )
        self._policies[checked_type(type)] = policy

    def adapter(self, type: str, adapter: Adapter) -> None:
        """Let the reconciler ask `adapter(run)` for an active run's true outcome, or None."""
        self._reconciler.adapters[checked_type(type)] = adapter

    def allow_counts(self, *names: str) -> None:
        """Extend the catalogue of counts."""
        self._writer.count_names.update(checked("a count's name", name, 63) for name in names)

    def check(
        self, *, retry_after: timedelta | None = None, margin: timedelta = timedelta(seconds=30)
    ) -> Items[str]:
        """What is unsound in the policies, given the time after which the queue retries a job.

        It also names each type that has active runs and no policy, which may be a typo.
        """
        unsound = [
            problem
            for policy in self._policies.values()
            for problem in policy.problems(retry_after, margin)
        ]
        return unsound + [
            f"{type}: it has {count:,} active runs and no policy, so they would never go stale"
            for type, count in self._without_policy(self._core.ambient.scope()).items()
        ]

    def _without_policy(self, scope: Scope) -> dict[str, int]:
        """The number of active runs of each such type."""
        known = {*self._policies, *self._reconciler.adapters}
        with self._core.ambient.using(scope=scope if scope.tenant else EVERYTHING):
            active = self._core.count_by(Run, "type", states=["queued", "running"])
        return {type: count for type, count in active.items() if type not in known}

    def queue(
        self,
        type: str,
        *,
        identity: Data = None,
        context: Data = None,
        actor: AnyActor | None = None,
    ) -> Run:
        """Queue a run, or return the active one that has this scope, type and identity."""
        return queue_run(
            self._core, self._writer, type=type, identity=identity, context=context, actor=actor
        )

    def get(self, id: str) -> Run:
        """A run."""
        return self._core.get(Run, id)

    @contextmanager
    def working(self, id: str, *, actor: AnyActor | None = None) -> Iterator[Work]:
        """Start a run, and end it as succeeded, or on an exception as failed.

        Each step commits at once, unless an enclosing transaction has queued or read the run.
        """
        work = start_work(self._core, self._writer, self._policies, id=id, actor=actor)
        try:
            yield work
        except BaseException as error:
            work.failure(error)
            # The job's own error matters more. If this fails, the reconciler ends the run.
            with suppress(ErstwhileError):
                work.finish("failed")
            raise
        if work.run.status != "completed":
            work.finish("succeeded")

    def complete(
        self,
        id: str,
        outcome: Outcome,
        *,
        counts: Data = None,
        failures: Problem | Sequence[Problem] = (),
        actor: AnyActor | None = None,
    ) -> Run:
        """End a run that is queued or running, for instance as cancelled."""
        problems = [failures] if isinstance(failures, str | BaseException) else failures
        safe_failures = [safe_failure(problem) for problem in problems]
        ending = self._writer.ending(outcome, counts=counts, failures=safe_failures)
        return self._writer.fire(id, ending, actor=actor)

    def fail(
        self, id: str, problem: Problem, *, abandoned: bool = False, evidence: Data = None
    ) -> Run:
        """The failure bridge, for the queue's own callback. A completed run is left as it is.

        Outside any scope it finds the run in whichever has it.
        """
        return fail_run(
            self._core, self._writer, id=id, problem=problem, abandoned=abandoned, evidence=evidence
        )

    def freshness(self, run: Run | str) -> Freshness:
        """Whether a run looks alive, with the threshold and the evidence."""
        run = run if isinstance(run, Run) else self.get(run)
        return freshness_of(run, self._policies.get(run.type), self._core.now())

    def reconcile(self, *, dry_run: bool = False) -> Items[Reconciled]:
        """End the stale runs of this scope, or outside any, of every scope."""
        return self._reconciler.reconcile(dry_run=dry_run)

    def list(
        self,
        *,
        type: str | None = None,
        status: str | None = None,
        outcome: str | None = None,
        freshness: str | None = None,
        limit: int | None = None,
    ) -> Items[Run]:
        """Runs, newest first. `freshness` is a state or a display."""
        return list_runs(
            self._core,
            self.freshness,
            type=type,
            status=status,
            outcome=outcome,
            freshness=freshness,
            limit=limit,
        )
