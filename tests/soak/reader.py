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
                self.ask(question, op, rests_on=op)
        elif kind == "flag":
            self._board.post("flag", op)
        elif kind == "audit":
            self.ask(questions.ledger_total, None)
        elif kind == "hold":
            if flag := self._board.latest("flag"):
                self.ask(questions.flagged_record, OPERATIONS["flag"].member(flag), rests_on=flag)
        elif kind in ("own label", "shared label"):
            self.ask(next(self._scoped_turns), OPERATIONS[kind].scope(op))
        elif kind == "tick" and (member := self._board.latest("member")):
            # One at a time, since the first question catches this version up for the others.
            self.ask(next(self._turns), member, rests_on=member)

    def ask(self, question, id, rests_on=None):
        """`rests_on` is the op without whose write the answer would be another."""
        name, began = question.__name__, time.time()
        while True:
            try:
                question(self._app, id)
            except (StoreBusy, StoreUnavailable) as error:
                self._journal.note("read put off", error=type(error).__name__)
                time.sleep(0.05)
            except Exception as error:
                request = f"{name} of {id} by version {self._app.version.number}"
                self._journal.note(
                    "problem",
                    text=f"{request} failed: {traceback.format_exc()}",
                    question=name,
                    error=type(error).__name__,
                    rests_on=rests_on,
                    began=began,
                )
                return
            else:
                self._journal.note("read", question=name, seconds=time.time() - began)
                return
