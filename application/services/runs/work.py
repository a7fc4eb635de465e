"""A worker's hold on its run."""

from datetime import datetime, timedelta

from erstwhile.core.parts import Parts
from erstwhile.domain.checks import label
from erstwhile.domain.errors import TerminalState
from erstwhile.domain.runs.run import Counts, Failure, Outcome, Progressed, Run
from erstwhile.domain.scope import Scope
from erstwhile.services.runs.ledger import MAX_FAILURES, Ledger, Problem, failure


class Work:
    """Its calls commit at once, also from inside the job's own transactions and scopes."""

    def __init__(self, parts: Parts, ledger: Ledger, run: Run, pause: timedelta) -> None:
        self._parts, self._ledger, self._pause, self.run = parts, ledger, pause, run
        scope = Scope(run.tenant or "", run.workspace or "")
        self._own = {"scope": scope, "unit": parts.ambient.unit(), "cause": None}
        self._counts: Counts = {}
        self._failures: list[Failure] = []
        self._recorded: datetime | None = None

    def progress(self, /, **counts: float) -> None:
        """Report counts, and that the worker is alive.

        It is refused once the run has been ended.
        """
        self._counts |= self._ledger.counts(counts)
        now = self._parts.now()
        with self._parts.ambient.using(**self._own):
            if self._recorded is None or now - self._recorded >= self._pause:
                self.run = self._ledger.fire(self.run.id, Progressed(at=now, counts=self._counts))
                self._recorded = now
            elif self._parts.reader.get(Run, self.run.id).status == "completed":
                raise TerminalState(label(Run, self.run.id), "progressed", "completed")

    def failure(self, problem: Problem, *, code: str | None = None) -> None:
        """Note something that went wrong, and go on. It is stored when the run ends."""
        self._failures[MAX_FAILURES:] = [failure(problem, code)]

    def finish(self, outcome: Outcome) -> None:
        """End the run now, with this outcome."""
        with self._parts.ambient.using(**self._own):
            self.run = self._ledger.fire(
                self.run.id, self._ledger.ending(outcome, self._counts, self._failures)
            )
