"""The fault in which the log goes back. It journals exactly which events were lost."""

import time

from tests.soak.board import Board
from tests.soak.witness import COPIED, EXPOSED, READY, SWITCHED
from tests.support.processes import eventually


class FailOver:
    """`copy()` gives a copy of the store, and `witness()` the slot of a new witness."""

    def __init__(self, copy, witness, journal, random):
        self._copy, self._witness = copy, witness
        self._journal, self._random = journal, random
        self._board = Board(journal.folder, journal.name)

    def __call__(self):
        with self._witness() as witness:
            self._wait_for(witness, READY)
            with self._copy() as copy:
                self._board.post(witness.name, COPIED)
                self._wait_for(witness, EXPOSED)
                time.sleep(self._random.uniform(0, 0.5))
                began = time.time()
                copy.take_over()
                ended = time.time()
                self._board.post(witness.name, SWITCHED)
                lost = copy.old_log()[copy.position :]
            switch = {"began": began, "ended": ended, "witness": witness.name}
            self._journal.note("failed over", kept=copy.position, lost=lost, **switch)
            witness.stop()
            if not witness.has_succeeded():
                self._journal.note("problem", text=f"{witness.name} did not finish")
        return True

    def _wait_for(self, witness, stage):
        eventually(lambda: self._board.latest(witness.name) == stage or witness.has_ended())
