"""Writes runs' events. Whatever a caller supplies is checked and redacted here."""

from collections.abc import Mapping, Sequence
from typing import Any, get_args

import orjson

from erstwhile.core import Core
from erstwhile.domain.errors import InvalidInput, described, unknown
from erstwhile.domain.model.actors import Actor
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.exact import plain_json
from erstwhile.domain.model.text import checked
from erstwhile.domain.redaction import redacted_data
from erstwhile.domain.runs.run import Completed, Counts, Failure, Forced, Outcome, Run

MAX_FAILURES = 100
Problem = BaseException | str


def safe_data(what: str, data: Mapping[str, Any] | None) -> dict[str, Any]:
    """JSON data without its secrets."""
    safe: dict[str, Any] = redacted_data(orjson.loads(plain_json(what, data or {})))
    return safe


def failure(problem: Problem, code: str | None = None) -> Failure:
    """An exception or a message, without its secrets."""
    default = "error" if isinstance(problem, str) else type(problem).__name__
    return Failure(code=checked("a code", code or default, 255), message=described(problem))


class Ledger:
    """`catalogue` has the names that a run may count under."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self.catalogue = {
            "total",
            "processed",
            "succeeded",
            "failed",
            "skipped",
            "created",
            "updated",
            "deleted",
        }

    def counts(self, given: Mapping[str, Any] | None) -> Counts:
        """Counts that are in the catalogue, and are numbers."""
        if not isinstance(given, Mapping | None):
            raise InvalidInput(f"counts must map names to numbers, not {given!r}")
        for name, number in (given or {}).items():
            if name not in self.catalogue:
                raise unknown("count", name, self.catalogue)
            if type(number) not in (int, float) or not abs(number) < 2**63:
                raise InvalidInput(f"the count {name} must be a number, not {number!r}")
        return dict(given or {})

    def fire(
        self, id: str, event: Event, actor: Actor | None = None, version: int | None = None
    ) -> Run:
        """Fire, with the caller's context redacted too."""
        context = safe_data("context", self._core.ambient.frame().data())
        with self._core.ambient.using(context=None):
            return self._core.fire(
                Run, id, event, actor=actor, metadata=context, expected_version=version
            )

    def ending(
        self,
        outcome: Outcome,
        counts: Mapping[str, Any] | None = None,
        failures: Sequence[Failure] = (),
        forced: Forced | None = None,
    ) -> Completed:
        """The event that ends a run. Of very many failures, it keeps the first and the last."""
        if outcome not in get_args(Outcome):
            raise unknown("outcome", outcome, get_args(Outcome))
        kept = [*failures[: MAX_FAILURES - 1], *failures[MAX_FAILURES - 1 :][-1:]]
        return Completed(
            at=self._core.now(),
            outcome=outcome,
            counts=self.counts(counts),
            failures=kept,
            forced=forced,
        )
