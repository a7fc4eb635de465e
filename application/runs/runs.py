"""`engine.runs`."""

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from hashlib import sha256
from itertools import islice
from secrets import token_hex
from typing import Any, get_args

import orjson

from erstwhile.core import Core, UnitOfWork
from erstwhile.domain.errors import ErstwhileError, LogRewound, TerminalState, unknown
from erstwhile.domain.model.identity import (
    EVERYTHING,
    SHARED,
    SYSTEM,
    AnyActor,
    Scope,
    checked,
    count,
)
from erstwhile.domain.model.lifecycle import functions
from erstwhile.domain.model.storable import plain_json
from erstwhile.domain.model.times import duration
from erstwhile.domain.runs.freshness import Display, Freshness, Policy, State, freshness_of
from erstwhile.domain.runs.run import Outcome, Queued, Run, checked_type
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.receipts import Receipts
from erstwhile.runs.reconciler import Adapter, Reconciled, Reconciler
from erstwhile.runs.work import Work, start_work
from erstwhile.runs.writer import Data, Problem, RunWriter, safe_data, safe_failure

Items = list  # The class below has a method of that name.

_PAGE = 200
_OUTCOMES = {"pending", *get_args(Outcome)}
_FRESHNESS = {*get_args(State), *get_args(Display)}
_FRESHNESS_OF_ACTIVE_RUNS = {"fresh", "fresh_active", "likely_stale", "unknown"}


class Runs:
    """Runs belong to the current scope, or to none.

    A run stores the limits of its type's policy when it is queued. With none they are 24 hours.
    """

    def __init__(self, core: Core, store: Store) -> None:
        self._core, self._store = core, store
        self._writer = RunWriter(core)
        self._reconciler = Reconciler(core, self._writer)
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
        self._writer.policies[checked_type(type)] = policy

    def adapter(self, type: str, adapter: Adapter) -> None:
        """Let the reconciler ask `adapter(run)` for an active run's true outcome, or None."""
        functions("adapters", [adapter])
        self._reconciler.adapters[checked_type(type)] = adapter

    def allow_counts(self, *names: str) -> None:
        """Extend the catalogue of counts."""
        self._writer.count_names.update(checked("a count's name", name, 63) for name in names)

    def check(
        self, *, retry_after: timedelta | None = None, margin: timedelta = timedelta(seconds=30)
    ) -> Items[str]:
        """What is unsound in the policies, given the time after which the queue retries a job."""
        duration("margin", margin)
        if retry_after is not None:
            duration("retry_after", retry_after)
        policies = self._writer.policies.values()
        return [problem for policy in policies for problem in policy.problems(retry_after, margin)]

    def queue(
        self,
        type: str,
        *,
        identity: Data = None,
        context: Data = None,
        actor: AnyActor | None = None,
    ) -> Run:
        """Queue a run, or return the active one that has this scope, type and identity."""
        key = _identity_key(
            self._core.call_context.over(Run).workspace, checked_type(type), identity
        )

        def attempt(_: UnitOfWork) -> Run:
            with self._core.call_context.using(scope=self._core.call_context.over(Run)):
                active = self._core.lookup(Run, "identity", key)
            if active:
                return active[0]
            initiator = self._core.call_context.actor(actor)
            event = Queued(
                type=type,
                identity=safe_data("identity", identity),
                key=key,
                initiator=None if initiator is None else str(initiator),
                context=safe_data("context", context),
                at=self._core.now(),
                limits=self._writer.limits_for(type),
            )
            return self._writer.fire(_new_id(), event, actor=actor)

        return self._core.atomically(attempt)

    def get(self, id: str) -> Run:
        """A run."""
        return self._core.get(Run, id)

    @contextmanager
    def working(self, id: str, *, actor: AnyActor | None = None) -> Iterator[Work]:
        """Start a run, and end it as succeeded, or on an exception as failed.

        Each step commits at once, unless an enclosing transaction has queued or read the run.
        """
        made = Receipts(self._store)
        work = start_work(self._core, self._writer, made=made, id=id, actor=actor)
        try:
            with made:
                yield work
        except BaseException as error:
            _end_as_failed(work, error)
            raise
        try:
            if work.run.status != "completed":
                work.finish("succeeded")
        except LogRewound as error:
            _end_as_failed(work, error)
            raise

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
        problems: Iterable[Any] = [failures]
        if isinstance(failures, Iterable) and not isinstance(failures, str):
            problems = failures
        safe_failures = [safe_failure(problem) for problem in problems]
        ending = self._writer.ending(outcome, counts=counts, failures=safe_failures)
        return self._writer.fire(id, ending, actor=actor)

    def fail(
        self, id: str, problem: Problem, *, abandoned: bool = False, evidence: Data = None
    ) -> Run:
        """The failure bridge, for the queue's own callback. A completed run is left as it is.

        Outside any scope it finds the run in whichever has it.
        """
        if abandoned or isinstance(problem, TimeoutError):
            reason_code = "run.infrastructure_timeout_or_abandonment"
        else:
            reason_code = "run.queue_failure_bridge"
        cause = safe_failure(problem)
        event = self._writer.forced_ending(
            "failed",
            kind="queue_failure_bridge",
            source="failed_callback",
            reason_code=reason_code,
            evidence={"error": cause.code, **safe_data("evidence", evidence)},
            message=cause.message,
        )
        with self._core.call_context.using(scope=self._scope_of(id)):
            try:
                return self._writer.fire(id, event, actor=SYSTEM)
            except TerminalState:
                return self._core.get(Run, id)

    def _scope_of(self, id: str) -> Scope:
        """A queue's callback often runs outside any scope, and then every tenant is searched."""
        scope = self._core.call_context.scope()
        if scope != SHARED or self._core.get_or_none(Run, id):
            return scope
        with self._core.call_context.using(scope=EVERYTHING):
            found = self._core.find_keys(Run, id=id, limit=1)
        return Scope(tenant=found[0].tenant) if found else scope

    def freshness(self, run: Run | str) -> Freshness:
        """Whether a run looks alive, with the threshold and the evidence."""
        run = run if isinstance(run, Run) else self.get(run)
        return freshness_of(run, self._writer.limits_of(run), self._core.now())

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
        if outcome is not None and outcome not in _OUTCOMES:
            raise unknown("outcome", outcome, _OUTCOMES)
        if freshness is not None and freshness not in _FRESHNESS:
            raise unknown("freshness", freshness, _FRESHNESS)
        if limit is not None:
            limit = count("limit", limit)

        statuses: str | Items[str] | None = None
        if status:
            statuses = status
        elif outcome == "pending" or freshness in _FRESHNESS_OF_ACTIVE_RUNS:
            statuses = ["queued", "running"]  # No completed run can match, so none is read.

        def matches(run: Run) -> bool:
            verdict = self.freshness(run)
            if type is not None and type != run.type:
                return False
            if outcome is not None and outcome != run.outcome:
                return False
            return freshness is None or freshness in (verdict.state, verdict.display)

        matching = filter(matches, self._newest_first(statuses))
        return list(islice(matching, limit))

    def _newest_first(self, statuses: str | Items[str] | None) -> Iterator[Run]:
        last_id = None
        while page := self._core.find(
            Run, state=statuses, after=last_id, limit=_PAGE, order_by="-id"
        ):
            yield from page
            last_id = page[-1].id


def _end_as_failed(work: Work, error: BaseException) -> None:
    work.failure(error)
    # The job's own error matters more. If this fails, the reconciler ends the run.
    with suppress(ErstwhileError):
        work.finish("failed")


def _identity_key(workspace: str, type: str, identity: Data) -> str:
    """It is made before redaction, so identities that differ only in a secret stay apart."""
    plain_identity = orjson.loads(plain_json("identity", identity or {}))
    text = orjson.dumps([workspace, type, plain_identity], option=orjson.OPT_SORT_KEYS)
    return sha256(text).hexdigest()


def _new_id() -> str:
    """Ids grow with time, so id order is the order of queueing."""
    micros = time.time_ns() // 1000
    return f"{micros:014x}{token_hex(5)}"
