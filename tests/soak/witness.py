"""A process that lives through one fail-over, placed where a lost event would do most harm.

For a writer, a lost event matters only if another takes the same version of the same record
before its next commit. A witness sees to it that this does not depend on luck.
"""

from contextlib import suppress
from contextvars import Context

from erstwhile import Conflict, GuardFailed
from tests.soak.board import Board
from tests.soak.follower import Follower
from tests.soak.model.accounts import Posted
from tests.soak.model.purses import Purse
from tests.soak.patience import AWAY, patiently

# The stages, in order. The witness and the fail-over take turns to post them.
READY, COPIED, EXPOSED, SWITCHED = "ready", "copied", "exposed", "switched"

_SAVINGS, _WINDFALL, _TIP = 10, 1000, 1
# Only the windfall covers it, and that is lost.
_PURCHASE = Posted(amount=-500)


class Witness:
    """`rival` is a second engine, whose writes the app's own cannot know of."""

    def __init__(self, app, rival, journal):
        self._engine, self._rival, self._journal = app.engine, rival, journal
        self._types = [app.Account, Purse]
        self._board = Board(journal.folder, journal.name)
        self._in_transaction = f"{journal.name}-transaction"
        self._in_lone_fire = f"{journal.name}-lone-fire"

    def run(self):
        engine = self._engine
        with Follower(engine, self._types) as spared, Follower(engine, self._types) as exposed:
            savings = self._pay_in(engine, _SAVINGS)
            # The first rests from here on, so it reads nothing that will be lost.
            spared.read_past(savings)
            exposed.read_past(savings)
            read_before_copy = exposed.records[-1].position
            self._post(READY)
            exposed.read_until(lambda: self._is_at(COPIED))
            self._see_what_will_be_lost(exposed)
            tip = self._spend_across_switch(exposed)
            spared.read_past(tip)
            exposed.read_past(tip)
            self._journal.note("spared", **spared.account())
            self._journal.note("exposed", read_before_copy=read_before_copy, **exposed.account())

    def _see_what_will_be_lost(self, follower):
        """A windfall of its own, and after that a writer's transfer."""
        windfall = self._pay_in(self._engine, _WINDFALL)
        follower.read_past(windfall)
        follower.read_until(lambda: follower.records[-1].type == "account")

    def _spend_across_switch(self, follower):
        """Both purchases must be refused, which the log will show. Returns the tip."""
        with suppress(Conflict, *AWAY), self._engine.transaction():
            patiently(self._engine.fire, Purse, self._in_transaction, _PURCHASE)
            # An empty context is outside the transaction.
            tip = Context().run(self._spend_after_switch, follower)
        return tip

    def _spend_after_switch(self, follower):
        self._post(EXPOSED)
        follower.read_until(lambda: self._is_at(SWITCHED))
        # The tip takes the windfall's version, so only its token tells the two apart.
        tip = self._pay_in(self._rival, _TIP)
        with suppress(GuardFailed):
            patiently(self._engine.fire, Purse, self._in_lone_fire, _PURCHASE)
        return tip

    def _pay_in(self, engine, amount):
        """Into both purses. Returns the last event."""
        for id in (self._in_transaction, self._in_lone_fire):
            patiently(engine.fire, Purse, id, Posted(amount=amount), key=f"pay in {amount}")
        return patiently(self._rival.history, Purse, self._in_lone_fire)[-1]

    def _post(self, stage):
        self._board.post(self._journal.name, stage)

    def _is_at(self, stage):
        return self._board.latest(self._journal.name) == stage
