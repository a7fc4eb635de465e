"""A writer: it journals each attempt before making it, and then what the engine answered."""

import time
import traceback
from contextvars import Context
from itertools import count
from random import Random
from typing import NamedTuple

from erstwhile import Conflict, OutcomeUnknown, StoreBusy, StoreUnavailable
from tests.soak import journal
from tests.soak.operations import OPERATIONS
from tests.soak.reader import Reader

ACKNOWLEDGED, UNKNOWN, NOT_STORED = "acknowledged", "unknown", "not stored"
_MIX = [*OPERATIONS, "transfer", "transfer", "transfer", "tick", "run", "renaming", "own label"]


class Answer(NamedTuple):
    outcome: str
    error: Exception | None
    repeat: bool


class Writer:
    def __init__(self, app, journal, seed):
        self._app, self._journal = app, journal
        self._reader = Reader(app, journal)
        self._random = Random(f"{seed} {journal.name}")
        self._ops = (f"{seed}-{journal.name}-{n}" for n in count())
        self._attempts = (f"{journal.name}-{n}" for n in count())

    def resume(self, predecessor):
        """Make a killed writer's last write again, if its key makes that safe."""
        for last in journal.only(journal.read(self._journal.folder, predecessor), "tried")[-1:]:
            if OPERATIONS[last["kind"]].keyed:
                self.write(last["kind"], last["op"])

    def run(self, stopping):
        mix = [kind for kind in _MIX if OPERATIONS[kind].is_known_to(self._app.version)]
        while True:
            for kind in self._random.sample(mix, len(mix)):
                if stopping.is_set():
                    return
                op = next(self._ops)
                if self.write(kind, op) == ACKNOWLEDGED:
                    self._reader.follow_up(kind, op)
                # SQLite's lock is not fair: writers that never rest would starve the others.
                time.sleep(self._random.uniform(0, 0.01))

    def write(self, kind, op):
        """Returns the last attempt's outcome."""
        # An audit has a rival until it has lost to one, so the race does not depend on luck.
        options = {"meanwhile": self._rival} if kind == "audit" else {}
        while (answer := self._attempt(kind, op, options)).repeat:
            if isinstance(answer.error, Conflict):
                options = {}
            time.sleep(self._random.uniform(0, 0.03))
        return answer.outcome

    def _rival(self):
        # A transfer that is refused changes nothing that the audit has read.
        outcome = NOT_STORED
        while outcome != ACKNOWLEDGED:
            # An empty context is outside the audit's transaction.
            outcome = Context().run(self.write, "transfer", next(self._ops))

    def _attempt(self, kind, op, options):
        operation, attempt = OPERATIONS[kind], next(self._attempts)
        version = self._app.version.number
        self._journal.note("tried", kind=kind, op=op, attempt=attempt, version=version)
        outcome, error, again = ACKNOWLEDGED, None, False
        result = None
        try:
            with self._app.engine.context(op=op, attempt=attempt, version=version):
                result = operation.write(self._app, op, **options)
        except OutcomeUnknown as raised:
            outcome, error, again = UNKNOWN, raised, operation.keyed
        except (Conflict, StoreBusy, StoreUnavailable) as raised:
            outcome, error, again = NOT_STORED, raised, True
        except operation.refusals as raised:
            outcome, error = NOT_STORED, raised
        except Exception as raised:
            outcome, error = UNKNOWN, raised
            self._journal.note("problem", text=f"{kind} {op} failed: {traceback.format_exc()}")
        name = error and type(error).__name__
        self._journal.note("answered", attempt=attempt, outcome=outcome, error=name, result=result)
        return Answer(outcome, error, repeat=again)


def attempts(notes):
    """Every attempt with its outcome, which is unknown if the writer was killed first."""
    outcomes = {note["attempt"]: note["outcome"] for note in journal.only(notes, "answered")}
    tried = journal.only(notes, "tried")
    return [note | {"outcome": outcomes.get(note["attempt"], UNKNOWN)} for note in tried]


def acknowledged(notes):
    return {a["op"]: a["kind"] for a in attempts(notes) if a["outcome"] == ACKNOWLEDGED}
