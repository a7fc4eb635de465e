"""The writes. Each is one commit, and is decided by its `op` alone, so it can be made again.

`write(app, op)` makes it, and what that returns is journalled. `is_there(app, op, last)` reads it
back as of `last`, the last event of its commit.
"""

from random import Random

from erstwhile import ClaimTaken, GuardFailed, NotFound, TerminalState
from tests.soak.model.accounts import ACCOUNTS, Audit, Audited, Posted
from tests.soak.model.holds import Placed
from tests.soak.model.lockers import SCOPES, SHARED_LABELS, Labelled, own_labels
from tests.soak.model.members import REGULARS, SUSPECTS, Flagged, Renamed, registration
from tests.support.models import Added, Counter


def pick(op, prefix, among):
    return f"{prefix}-{Random(op).randrange(among)}"


def account(op):
    return Random(op).choice(ACCOUNTS)


def ends_with(app, cls, id, last, event):
    version = app.engine.get(cls, id, position=last["position"]).version
    return app.engine.history(cls, id, after=version - 1, limit=1)[0].event == event


class Operation:
    keyed = False
    refusals = ()

    def is_known_to(self, version):
        return True


class Transfer(Operation):
    keyed = True
    refusals = (GuardFailed,)

    def legs(self, op):
        random = Random(op)
        amount = random.randint(1, 60)
        events = Posted(amount=-amount), Posted(amount=amount)
        return zip(random.sample(ACCOUNTS, 2), events, strict=True)

    def write(self, app, op):
        """Returns the new balances, which show what the guard has judged."""
        balances = {}
        with app.engine.transaction():
            for id, event in self.legs(op):
                balances[id] = app.engine.fire(app.Account, id, event, key=op).balance
        return balances

    def is_there(self, app, op, last):
        return all(ends_with(app, app.Account, id, last, event) for id, event in self.legs(op))


class Tick(Operation):
    """A lone `fire` on one busy record, with no key that could hide a second copy."""

    def event(self, op):
        return Added(n=Random(op).randrange(10**6))

    def write(self, app, op):
        app.engine.fire(Counter, "busy", self.event(op))

    def is_there(self, app, op, last):
        return ends_with(app, Counter, "busy", last, self.event(op))


class TakeAudit(Operation):
    """Writes none of the records that it reads, so only the version check keeps it true."""

    def write(self, app, op, meanwhile=lambda: None):
        with app.engine.transaction():
            versions = {id: app.engine.get(app.Account, id).version for id in ACCOUNTS}
            meanwhile()
            app.engine.fire(Audit, op, Audited(versions=versions))

    def is_there(self, app, op, last):
        return app.engine.get(Audit, op, position=last["position"]).state == "done"


class Join(Operation):
    refusals = (ClaimTaken,)

    def write(self, app, op):
        team, member = app.engine.memberships.of(app.Account, account(op)), pick(op, "member", 4)
        with app.engine.transaction():
            team.accept(team.invite(f"{member}@example.com", role=op).token, member=member)

    def is_there(self, app, op, last):
        team = app.engine.memberships.of(app.Account, account(op))
        members = team.members(role=op, position=last["position"])
        return [found.member for found in members] == [pick(op, "member", 4)]


class SetValue(Operation):
    def write(self, app, op):
        app.engine.values.set(app.Account, account(op), {"note": op})

    def is_there(self, app, op, last):
        return (
            app.engine.values.get(app.Account, account(op), position=last["position"])["note"] == op
        )


class CreateCard(Operation):
    """Writers race to create the shared part of the name."""

    def name(self, op):
        return f"{pick(op, 'shelf', 20)}+{op}"

    def write(self, app, op):
        app.engine.cards.create(self.name(op), content=op)

    def is_there(self, app, op, last):
        return app.engine.cards.get(self.name(op), position=last["position"]).content == op


class QueueRun(Operation):
    def write(self, app, op):
        app.engine.runs.queue("job", identity={"op": op})

    def is_there(self, app, op, last):
        return app.engine.runs.get(last["id"]).identity == {"op": op}


class EndRun(Operation):
    """Races the other writers, and the worker's reconciler."""

    refusals = (NotFound, TerminalState)

    def write(self, app, op):
        waiting = app.engine.runs.list(type="job", status="queued", limit=1)
        if not waiting:
            raise NotFound("no run is waiting")
        runs = app.engine.runs
        # A transaction that has read a run starts and ends it in its own commit.
        with app.engine.transaction(), runs.working(runs.get(waiting[0].id).id) as work:
            work.progress(processed=1)

    def is_there(self, app, op, last):
        return app.engine.runs.get(last["id"]).outcome == "succeeded"


class Register(Operation):
    keyed = True

    def write(self, app, op):
        app.engine.fire(app.Member, op, registration(op), key=op)

    def is_there(self, app, op, last):
        return ends_with(app, app.Member, op, last, registration(op))


class Rename(Operation):
    """Writers race for the keys of two claims, of which some versions have only one."""

    refusals = (ClaimTaken,)

    def member(self, op):
        return Random(op).choice(REGULARS)

    def event(self, op):
        email = pick(f"email {op}", "shared", 16) + "@example.com"
        return Renamed(email=email, nickname=pick(f"nickname {op}", "nick", 12))

    def write(self, app, op):
        app.engine.fire(app.Member, self.member(op), self.event(op))

    def is_there(self, app, op, last):
        return ends_with(app, app.Member, self.member(op), last, self.event(op))


class Flag(Operation):
    """Makes a record unreadable for the oldest version."""

    def is_known_to(self, version):
        return version.is_newer

    def member(self, op):
        return Random(op).choice(SUSPECTS)

    def write(self, app, op):
        app.engine.fire(app.Member, self.member(op), Flagged())

    def is_there(self, app, op, last):
        return ends_with(app, app.Member, self.member(op), last, Flagged())


class PlaceHold(Operation):
    """Starts timers."""

    keyed = True

    def write(self, app, op):
        app.engine.fire(app.Hold, op, Placed(), key=op)

    def is_there(self, app, op, last):
        return ends_with(app, app.Hold, op, last, Placed())


class TakeOwnLabel(Operation):
    """Only its namesake in another tenant can hold the label, so a refusal fails the run."""

    keyed = True

    def scope(self, op):
        return Random(f"scope {op}").choice(SCOPES)

    def locker(self, op):
        return Random(f"locker {op}").choice(self.scope(op).lockers())

    def labels(self, op):
        return own_labels(self.locker(op))

    def event(self, op):
        return Labelled(stamp=self.scope(op).tenant, label=Random(op).choice(self.labels(op)))

    def write(self, app, op):
        scope = self.scope(op)
        with app.engine.scope(*scope), app.engine.context(scope=list(scope)):
            app.engine.fire(app.Locker, self.locker(op), self.event(op), key=op)

    def is_there(self, app, op, last):
        with app.engine.scope(*self.scope(op)):
            return ends_with(app, app.Locker, self.locker(op), last, self.event(op))


class TakeSharedLabel(TakeOwnLabel):
    """The lockers of one tenant race for a claim's keys, across its workspaces."""

    refusals = (ClaimTaken,)

    def labels(self, op):
        return SHARED_LABELS


OPERATIONS = {
    "transfer": Transfer(),
    "tick": Tick(),
    "audit": TakeAudit(),
    "membership": Join(),
    "value": SetValue(),
    "card": CreateCard(),
    "run": QueueRun(),
    "ending": EndRun(),
    "registration": Register(),
    "renaming": Rename(),
    "flag": Flag(),
    "hold": PlaceHold(),
    "own label": TakeOwnLabel(),
    "shared label": TakeSharedLabel(),
}
