"""Ends the runs that their workers never will."""

import logging
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from erstwhile.core import Core
from erstwhile.domain.errors import Conflict
from erstwhile.domain.model.identity import EVERYTHING, SYSTEM, Scope
from erstwhile.domain.runs.freshness import freshness_of
from erstwhile.domain.runs.run import Completed, Kind, Outcome, Run
from erstwhile.runs.writer import RunWriter

logger = logging.getLogger("erstwhile")
Adapter = Callable[[Run], Outcome | tuple[Outcome, Mapping[str, Any]] | None]


class Reconciled(NamedTuple):
    """A run that was ended by force, or in a dry run, would be."""

    id: str
    type: str
    tenant: str | None
    outcome: Outcome
    reason_code: str


class Reconciler:
    """It reads only the active runs, through an index."""

    def __init__(self, core: Core, writer: RunWriter) -> None:
        self._core = core
        self._writer = writer
        self.adapters: dict[str, Adapter] = {}

    def reconcile(self, *, dry_run: bool) -> list[Reconciled]:
        """As `Runs.reconcile`."""
        ended = []
        for run in self._active_runs():
            scope = Scope(tenant=run.tenant or "", workspace=run.workspace or "")
            with self._core.call_context.using(scope=scope), suppress(Conflict):
                if reconciled := self._reconcile_one(run, dry_run=dry_run):
                    ended.append(reconciled)
        return ended

    def _active_runs(self) -> list[Run]:
        scope = self._core.call_context.scope()
        if not scope.tenant:
            scope = EVERYTHING
        with self._core.call_context.using(scope=scope):
            runs = self._core.lookup(Run, "outcome", "pending")
        return sorted(runs, key=lambda run: (run.type, run.id))

    def _reconcile_one(self, run: Run, *, dry_run: bool) -> Reconciled | None:
        ending = self._ending_from_adapter(run) or self._ending_if_stale(run)
        if ending is None:
            return None
        if not dry_run:
            # At the version that was judged, so a heartbeat or a completion that is first wins.
            self._writer.fire(run.id, ending, actor=SYSTEM, expected_version=run.version)
        assert ending.forced is not None
        return Reconciled(
            id=run.id,
            type=run.type,
            tenant=run.tenant,
            outcome=ending.outcome,
            reason_code=ending.forced.reason_code,
        )

    def _ending_from_adapter(self, run: Run) -> Completed | None:
        if run.type not in self.adapters:
            return None
        # Making the event is inside the `try`, since an adapter's answer may be invalid.
        try:
            verdict = self.adapters[run.type](run)
            if verdict is None:
                return None
            if not isinstance(verdict, tuple):
                verdict = (verdict, {})
            outcome, evidence = verdict
            return self._writer.forced_ending(
                outcome,
                kind="adapter_sync",
                source="adapter_reconciler",
                reason_code="run.adapter_out_of_sync",
                evidence=evidence,
            )
        except Exception:
            logger.exception("the adapter of %s failed on run %s", run.type, run.id)
            return None

    def _ending_if_stale(self, run: Run) -> Completed | None:
        limits = self._writer.limits_of(run)
        freshness = freshness_of(run, limits, self._core.now())
        if not limits.reconcile or freshness.state != "likely_stale":
            return None
        assert freshness.threshold and freshness.age and freshness.since
        kind: Kind = "stale_queued" if run.status == "queued" else "stale_running"
        return self._writer.forced_ending(
            "failed",
            kind=kind,
            source="scheduled_reconciler",
            reason_code=f"run.{kind}",
            evidence={
                "since": freshness.since.isoformat(),
                "age_seconds": freshness.age.total_seconds(),
                "threshold_seconds": freshness.threshold.total_seconds(),
            },
        )
