"""`engine.runs`."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from hashlib import sha256
from itertools import islice
from secrets import token_hex
from typing import Any, get_args

import orjson

from erstwhile.core import Core, Key, OpenTransaction
from erstwhile.domain.errors import ErstwhileError, TerminalState, unknown
from erstwhile.domain.model.actors import SYSTEM, Actor
from erstwhile.domain.model.exact import plain_json
from erstwhile.domain.model.scope import EVERYTHING, SHARED, Scope
from erstwhile.domain.model.text import checked, count
from erstwhile.domain.runs import policy as rules
from erstwhile.domain.runs.policy import Freshness, Policy
from erstwhile.domain.runs.run import Outcome, Queued, Run, Started
from erstwhile.runs.ledger import Ledger, Problem, failure, safe_data
from erstwhile.runs.reconciler import Adapter, Reconciled, Reconciler
from erstwhile.runs.work import Work

Data = Mapping[str, Any] | None
Items = list  # The class below has a method of that name.


class Runs:
    """Runs belong to the current scope, or to none.

    Policies are code: set them in every process.
    """

    def __init__(self, core: Core) -> None:
        self._core, self._ledger = core, Ledger(core)
        self._policies: dict[str, Policy] = {}
        self._reconciler = Reconciler(core, self._ledger, self._policies)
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
        spans = (queued_stale_after, running_stale_after, expected_runtime)
        self._policies[checked("a type", type, 255)] = Policy(
            type, covered, *spans, failure_bridge, reconcile
        )

    def adapter(self, type: str, adapter: Adapter) -> None:
        """Let the reconciler ask `adapter(run)` for an active run's true outcome, or None."""
        self._reconciler.adapters[checked("a type", type, 255)] = adapter

    def allow_counts(self, *names: str) -> None:
        """Extend the catalogue of counts."""
        self._ledger.catalogue.update(checked("a count's name", name, 63) for name in names)

    def check(
        self, *, retry_after: timedelta | None = None, margin: timedelta = timedelta(seconds=30)
    ) -> Items[str]:
        """What is unsound in the policies, given the time after which the queue retries a job."""
        return [
            problem
            for each in self._policies.values()
            for problem in each.problems(retry_after, margin)
        ]

    def queue(
        self, type: str, *, identity: Data = None, context: Data = None, actor: Actor | None = None
    ) -> Run:
        """Queue a run, or return the active one that has this scope, type and identity."""
        core = self._core
        what = [core.ambient.over(Run).workspace, checked("a type", type, 255)]
        whole = [*what, orjson.loads(plain_json("identity", identity or {}))]
        key = sha256(orjson.dumps(whole, option=orjson.OPT_SORT_KEYS)).hexdigest()

        def work(_: OpenTransaction) -> Run:
            with core.ambient.using(scope=core.ambient.over(Run)):
                for active in core.lookup(Run, "identity", key):
                    return active
            initiator = core.ambient.actor(actor)
            event = Queued(
                type=type,
                identity=safe_data("identity", identity),
                key=key,
                initiator=initiator and str(initiator),
                context=safe_data("context", context),
                at=core.now(),
            )
            # Ids grow with time, so id order is the order of queueing.
            return self._ledger.fire(f"{time.time_ns() // 1000:014x}{token_hex(5)}", event, actor)

        return core.atomically(work)

    def get(self, id: str) -> Run:
        """A run."""
        return self._core.get(Run, id)

    @contextmanager
    def working(self, id: str, *, actor: Actor | None = None) -> Iterator[Work]:
        """Start a run, and end it as succeeded, or on an exception as failed.

        Each step commits at once, unless an enclosing transaction has queued or read the run.
        """
        core, unit = self._core, self._core.ambient.unit()
        # An enclosing transaction that fails must not put the run back in the queue.
        record = Key(core.types[Run].name, core.ambient.over(Run).tenant, checked("an id", id))
        own = unit if unit and unit.has_read(record) else None
        with core.ambient.using(unit=own):
            run = self._ledger.fire(id, Started(at=core.now()), actor)
            work = Work(core, self._ledger, run, rules.pause(self._policies.get(run.type)))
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
        actor: Actor | None = None,
    ) -> Run:
        """End a run that is queued or running, for instance as cancelled."""
        problems = [failures] if isinstance(failures, str | BaseException) else failures
        ending = self._ledger.ending(outcome, counts, [*map(failure, problems)])
        return self._ledger.fire(id, ending, actor)

    def fail(
        self, id: str, problem: Problem, *, abandoned: bool = False, evidence: Data = None
    ) -> Run:
        """The failure bridge, for the queue's own callback. A completed run is left as it is.

        Outside any scope it finds the run in whichever has it.
        """
        lost = abandoned or isinstance(problem, TimeoutError)
        code = "run.infrastructure_timeout_or_abandonment" if lost else "run.queue_failure_bridge"
        cause = failure(problem)
        evidence = {"error": cause.code, **(evidence or {})}
        event = self._reconciler.forcing(
            "failed", "queue_failure_bridge", "failed_callback", code, evidence, cause.message
        )
        with self._core.ambient.using(scope=self._scope_of(id)):
            try:
                return self._ledger.fire(id, event, SYSTEM)
            except TerminalState:
                return self.get(id)

    def _scope_of(self, id: str) -> Scope:
        core, scope = self._core, self._core.ambient.scope()
        if scope != SHARED or core.get_or_none(Run, id):
            return scope
        with core.ambient.using(scope=EVERYTHING):
            found = core.find_keys(Run, id=id, limit=1)
        return next((Scope(record.tenant) for record in found), scope)

    def freshness(self, run: Run | str) -> Freshness:
        """Whether a run looks alive, with the threshold and the evidence."""
        run = run if isinstance(run, Run) else self.get(run)
        return rules.freshness(run, self._policies.get(run.type), self._core.now())

    def reconcile(self, *, dry_run: bool = False) -> Items[Reconciled]:
        """End the stale runs of this scope, or outside any, of every scope."""
        return self._reconciler.reconcile(dry_run)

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
        verdicts = {*get_args(rules.State), *get_args(rules.Display)}
        for what, given, known in (
            ("outcome", outcome, {"pending", *get_args(Outcome)}),
            ("freshness", freshness, verdicts),
        ):
            if given is not None and given not in known:
                raise unknown(what, given, known)
        active = outcome == "pending" or freshness in (
            "fresh",
            "fresh_active",
            "likely_stale",
            "unknown",
        )

        def wanted(run: Run) -> bool:
            found = self.freshness(run)
            matching = type in (None, run.type) and outcome in (None, run.outcome)
            return matching and freshness in (None, found.state, found.display)

        runs = self._newest_first(status or (["queued", "running"] if active else None))
        return [*islice(filter(wanted, runs), None if limit is None else count("limit", limit))]

    def _newest_first(self, states: str | Items[str] | None) -> Iterator[Run]:
        last = None
        while page := self._core.find(Run, state=states, after=last, limit=200, descending=True):
            yield from page
            last = page[-1].id
