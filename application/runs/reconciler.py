"""Ends the runs that their workers never will."""

import logging
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from erstwhile.core import Core
from erstwhile.domain.errors import Conflict
from erstwhile.domain.model.actors import SYSTEM
from erstwhile.domain.model.scope import EVERYTHING, Scope
from erstwhile.domain.runs.policy import Policy, freshness
from erstwhile.domain.runs.run import (
    REASONS,
    Completed,
    Failure,
    Forced,
    Kind,
    Outcome,
    Run,
    Source,
)
from erstwhile.runs.ledger import Ledger, safe_data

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

    def __init__(self, core: Core, ledger: Ledger, policies: Mapping[str, Policy]) -> None:
        self._core, self._ledger, self._policies = core, ledger, policies
        self.adapters: dict[str, Adapter] = {}

    def forcing(
        self,
        outcome: Outcome,
        kind: Kind,
        source: Source,
        code: str,
        evidence: Mapping[str, Any],
        message: str = "",
    ) -> Completed:
        """The event of a forced ending."""
        evidence = safe_data("evidence", evidence)
        forced = Forced(
            at=self._core.now(), kind=kind, source=source, reason_code=code, evidence=evidence
        )
        failures = [Failure(code=code, message=message or REASONS[code])] * (outcome == "failed")
        return self._ledger.ending(outcome, None, failures, forced)

    def reconcile(self, dry_run: bool) -> list[Reconciled]:
        """As `Runs.reconcile`."""
        ambient, done = self._core.ambient, []
        with ambient.using(scope=ambient.scope() if ambient.scope().tenant else EVERYTHING):
            types = sorted({*self._policies, *self.adapters})
            active = [
                run
                for type in types
                for run in sorted(self._core.lookup(Run, "active", type), key=lambda run: run.id)
            ]
        for run in active:
            # At the version that was judged, so a heartbeat or a completion that is first wins.
            with (
                ambient.using(scope=Scope(run.tenant or "", run.workspace or "")),
                suppress(Conflict),
            ):
                if (event := self._settled(run) or self._stale(run)) and event.forced:
                    if not dry_run:
                        self._ledger.fire(run.id, event, SYSTEM, run.version)
                    done.append(
                        Reconciled(
                            run.id, run.type, run.tenant, event.outcome, event.forced.reason_code
                        )
                    )
        return done

    def _settled(self, run: Run) -> Completed | None:
        try:
            if run.type not in self.adapters or (verdict := self.adapters[run.type](run)) is None:
                return None
            outcome, evidence = verdict if isinstance(verdict, tuple) else (verdict, {})
            return self.forcing(
                outcome, "adapter_sync", "adapter_reconciler", "run.adapter_out_of_sync", evidence
            )
        except Exception:
            logger.exception("the adapter of %s failed on run %s", run.type, run.id)
            return None

    def _stale(self, run: Run) -> Completed | None:
        policy = self._policies.get(run.type)
        found = freshness(run, policy, self._core.now())
        if not (policy and policy.reconcile and found.state == "likely_stale"):
            return None
        assert found.threshold and found.age and found.since
        kind: Kind = "stale_queued" if run.status == "queued" else "stale_running"
        evidence = {
            "since": found.since.isoformat(),
            "age_seconds": found.age.total_seconds(),
            "threshold_seconds": found.threshold.total_seconds(),
        }
        return self.forcing("failed", kind, "scheduled_reconciler", f"run.{kind}", evidence)
