"""A writer's read requests: of its own writes, and of those that other versions have made."""

import time
import traceback
from itertools import cycle

from erstwhile import StoreBusy, StoreUnavailable
from tests.soak import questions
from tests.soak.board import Board
from tests.soak.operations import OPERATIONS
from tests.soak.tenant_questions import IN_A_SCOPE


class Reader:
    def __init__(self, app, journal):
        self._app, self._journal = app, journal
        self._board = Board(journal.folder, journal.name)
        self._turns = cycle(questions.ABOUT_A_MEMBER)
        self._scoped_turns = cycle(IN_A_SCOPE)

    def follow_up(self, kind, op):
        """Make the reads that go with an acknowledged write."""
        if kind == "registration":
            self._board.post("member", op)
            for question in questions.ABOUT_A_MEMBER:
                self.ask(question, op)
        elif kind == "flag":
            self._board.post("flagged", OPERATIONS[kind].member(op))
        elif kind == "audit":
            self.ask(questions.ledger_total, None)
        elif kind == "hold":
            self._ask_about_latest("flagged", questions.flagged_record)
        elif kind in ("own label", "shared label"):
            self.ask(next(self._scoped_turns), OPERATIONS[kind].scope(op))
        elif kind == "tick":
            # One at a time, since the first question catches this version up for the others.
            self._ask_about_latest("member", next(self._turns))

    def _ask_about_latest(self, topic, question):
        if id := self._board.latest(topic):
            self.ask(question, id)

    def ask(self, question, id):
        name, began = question.__name__, time.monotonic()
        while True:
            try:
                question(self._app, id)
            except (StoreBusy, StoreUnavailable) as error:
                self._journal.note("read put off", error=type(error).__name__)
                time.sleep(0.05)
            except Exception:
                request = f"{name} of {id} by version {self._app.version.number}"
                self._journal.note("problem", text=f"{request} failed: {traceback.format_exc()}")
                return
            else:
                self._journal.note("read", question=name, seconds=time.monotonic() - began)
                return
