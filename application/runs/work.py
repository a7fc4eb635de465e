"""A worker's hold on its run."""

from datetime import datetime, timedelta

from erstwhile.core import Core
from erstwhile.domain.errors import TerminalState
from erstwhile.domain.model.checks import label
from erstwhile.domain.model.scope import Scope
from erstwhile.domain.runs.run import Counts, Failure, Outcome, Progressed, Run
from erstwhile.runs.ledger import MAX_FAILURES, Ledger, Problem, failure


class Work:
    """Its calls commit at once, also from inside the job's own transactions and scopes."""

    def __init__(self, core: Core, ledger: Ledger, run: Run, pause: timedelta) -> None:
        self._core, self._ledger, self._pause, self.run = core, ledger, pause, run
        scope = Scope(run.tenant or "", run.workspace or "")
        self._own = {"scope": scope, "unit": core.ambient.unit(), "cause": None}
        self._counts: Counts = {}
        self._failures: list[Failure] = []
        self._recorded: datetime | None = None

    def progress(self, /, **counts: float) -> None:
        """Report counts, and that the worker is alive.

        It is refused once the run has been ended.
        """
        self._counts |= self._ledger.counts(counts)
        now = self._core.now()
        with self._core.ambient.using(**self._own):
            if self._recorded is None or now - self._recorded >= self._pause:
                self.run = self._ledger.fire(self.run.id, Progressed(at=now, counts=self._counts))
                self._recorded = now
            elif self._core.get(Run, self.run.id).status == "completed":
                raise TerminalState(label(Run, self.run.id), "progressed", "completed")

    def failure(self, problem: Problem, *, code: str | None = None) -> None:
        """Note something that went wrong, and go on. It is stored when the run ends."""
        self._failures[MAX_FAILURES:] = [failure(problem, code)]

    def finish(self, outcome: Outcome) -> None:
        """End the run now, with this outcome."""
        with self._core.ambient.using(**self._own):
            self.run = self._ledger.fire(
                self.run.id, self._ledger.ending(outcome, self._counts, self._failures)
            )
