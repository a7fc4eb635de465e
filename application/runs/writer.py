"""Makes and fires the events of runs, with the secrets taken out of what a caller supplies."""

from collections.abc import Mapping, Sequence
from typing import Any, get_args

import orjson

from erstwhile.core import Core
from erstwhile.domain.errors import InvalidInput, described, unknown
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.identity import AnyActor, checked
from erstwhile.domain.model.storable import plain_json
from erstwhile.domain.redaction import redacted_data
from erstwhile.domain.runs.freshness import Policy
from erstwhile.domain.runs.run import (
    REASONS,
    Completed,
    Counts,
    Failure,
    Forced,
    Kind,
    Limits,
    Outcome,
    Run,
    Source,
)

Data = Mapping[str, Any] | None
Problem = BaseException | str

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


def safe_data(what: str, data: Data) -> dict[str, Any]:
    """JSON data without its secrets."""
    safe: dict[str, Any] = redacted_data(orjson.loads(plain_json(what, data or {})))
    return safe


def safe_failure(problem: Problem, code: str | None = None) -> Failure:
    """An exception or a message, without its secrets."""
    if not isinstance(problem, BaseException | str):
        raise InvalidInput(f"a failure must be an exception or a message, not {problem!r}")
    default = "error" if isinstance(problem, str) else type(problem).__name__
    return Failure(code=checked("a code", code or default, 255), message=described(problem))


class RunWriter:
    """Every event of a run passes through it. A run may count under the `count_names`."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self.count_names: set[str] = set(_COUNT_NAMES)
        self.policies: dict[str, Policy] = {}

    def limits_for(self, type: str) -> Limits:
        """Those that a run of a type gets if it is queued now."""
        return self.policies[type].limits() if type in self.policies else Limits()

    def limits_of(self, run: Run) -> Limits:
        """Those that a run has stored. One of format 2 has none, and gets this code's."""
        return run.limits or self.limits_for(run.type)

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
        context = safe_data("context", self._core.call_context.frame().data())
        with self._core.call_context.using(context=None):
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
