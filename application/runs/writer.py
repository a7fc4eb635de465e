"""Makes and fires the events of runs."""

from collections.abc import Mapping, Sequence
from typing import Any, get_args

from erstwhile.core import Core
from erstwhile.domain.errors import InvalidInput, unknown
from erstwhile.domain.model.actors import AnyActor
from erstwhile.domain.model.events import Event
from erstwhile.domain.runs.run import (
    REASONS,
    Completed,
    Counts,
    Failure,
    Forced,
    Kind,
    Outcome,
    Run,
    Source,
)
from erstwhile.runs.redacting import Data, safe_data

MAX_FAILURES = 100
_COUNT_NAMES = (
    "total",
    "processed",
    "succeeded",
    "failed",
    "skipped",
    "created",
    "updated",
    "deleted",
)


class RunWriter:
    """Every event of a run passes through it. A run may count under the `count_names`."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self.count_names: set[str] = set(_COUNT_NAMES)

    def checked_counts(self, given: Data) -> Counts:
        """Counts that have known names, and are numbers."""
        if not isinstance(given, Mapping | None):
            raise InvalidInput(f"counts must map names to numbers, not {given!r}")
        counts = dict(given or {})
        for name, number in counts.items():
            if name not in self.count_names:
                raise unknown("count", name, self.count_names)
            # Written with `not`, so that NaN is refused too.
            if type(number) not in (int, float) or not abs(number) < 2**63:
                raise InvalidInput(f"the count {name} must be a number, not {number!r}")
        return counts

    def fire(
        self,
        id: str,
        event: Event,
        *,
        actor: AnyActor | None = None,
        expected_version: int | None = None,
    ) -> Run:
        """Fire an event, with the secrets taken out of the caller's context."""
        context = safe_data("context", self._core.ambient.frame().data())
        with self._core.ambient.using(context=None):
            return self._core.fire(
                Run, id, event, actor=actor, metadata=context, expected_version=expected_version
            )

    def ending(
        self,
        outcome: Outcome,
        *,
        counts: Data = None,
        failures: Sequence[Failure] = (),
        forced: Forced | None = None,
    ) -> Completed:
        """The event that ends a run. Of very many failures, it keeps the first and the last."""
        if outcome not in get_args(Outcome):
            raise unknown("outcome", outcome, get_args(Outcome))
        if len(failures) > MAX_FAILURES:
            failures = [*failures[: MAX_FAILURES - 1], failures[-1]]
        return Completed(
            at=self._core.now(),
            outcome=outcome,
            counts=self.checked_counts(counts),
            failures=list(failures),
            forced=forced,
        )

    def forced_ending(
        self,
        outcome: Outcome,
        *,
        kind: Kind,
        source: Source,
        reason_code: str,
        evidence: Mapping[str, Any],
        message: str = "",
    ) -> Completed:
        """The event with which something other than its worker ends a run."""
        safe_evidence = safe_data("evidence", evidence)
        forced = Forced(
            at=self._core.now(),
            kind=kind,
            source=source,
            reason_code=reason_code,
            evidence=safe_evidence,
        )
        failures = []
        if outcome == "failed":
            failures.append(Failure(code=reason_code, message=message or REASONS[reason_code]))
        return self.ending(outcome, failures=failures, forced=forced)
