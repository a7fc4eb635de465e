"""The writes. Each is one commit, and is decided by its `op` alone, so it can be made again.

`write(engine, op)` makes it. `is_there(engine, op, last)` reads it back as of `last`, the last
event of its commit.
"""

from random import Random

from erstwhile import ClaimTaken, GuardFailed, NotFound, TerminalState
from tests.soak.app import ACCOUNTS, Account, Audit, Audited, Posted
from tests.support.models import Added, Counter


def pick(op, prefix, among):
    return f"{prefix}-{Random(op).randrange(among)}"


def account(op):
    return Random(op).choice(ACCOUNTS)


def ends_with(engine, cls, id, last, event):
    version = engine.get(cls, id, position=last["position"]).version
    return engine.history(cls, id, after=version - 1, limit=1)[0].event == event


class Operation:
    keyed = False
    refusals = ()


class Transfer(Operation):
    keyed = True
    refusals = (GuardFailed,)

    def legs(self, op):
        random = Random(op)
        amount = random.randint(1, 60)
        events = Posted(amount=-amount), Posted(amount=amount)
        return zip(random.sample(ACCOUNTS, 2), events, strict=True)

    def write(self, engine, op):
        with engine.transaction():
            for id, event in self.legs(op):
                engine.fire(Account, id, event, key=op)

    def is_there(self, engine, op, last):
        return all(ends_with(engine, Account, id, last, event) for id, event in self.legs(op))


class Tick(Operation):
    """A lone `fire` on one busy record, with no key that could hide a second copy."""

    def event(self, op):
        return Added(n=Random(op).randrange(10**6))

    def write(self, engine, op):
        engine.fire(Counter, "busy", self.event(op))

    def is_there(self, engine, op, last):
        return ends_with(engine, Counter, "busy", last, self.event(op))


class TakeAudit(Operation):
    """Writes none of the records that it reads, so only the version check keeps it true."""

    def write(self, engine, op, meanwhile=lambda: None):
        with engine.transaction():
            versions = {id: engine.get(Account, id).version for id in ACCOUNTS}
            meanwhile()
            engine.fire(Audit, op, Audited(versions=versions))

    def is_there(self, engine, op, last):
        return engine.get(Audit, op, position=last["position"]).state == "done"


class Join(Operation):
    refusals = (ClaimTaken,)

    def write(self, engine, op):
        team, member = engine.memberships.of(Account, account(op)), pick(op, "member", 4)
        with engine.transaction():
            team.accept(team.invite(f"{member}@example.com", role=op).token, member=member)

    def is_there(self, engine, op, last):
        team = engine.memberships.of(Account, account(op))
        members = team.members(role=op, position=last["position"])
        return [found.member for found in members] == [pick(op, "member", 4)]


class SetValue(Operation):
    def write(self, engine, op):
        engine.values.set(Account, account(op), {"note": op})

    def is_there(self, engine, op, last):
        return engine.values.get(Account, account(op), position=last["position"])["note"] == op


class CreateCard(Operation):
    """Writers race to create the shared part of the name."""

    def name(self, op):
        return f"{pick(op, 'shelf', 20)}+{op}"

    def write(self, engine, op):
        engine.cards.create(self.name(op), content=op)

    def is_there(self, engine, op, last):
        return engine.cards.get(self.name(op), position=last["position"]).content == op


class QueueRun(Operation):
    def write(self, engine, op):
        engine.runs.queue("job", identity={"op": op})

    def is_there(self, engine, op, last):
        return engine.runs.get(last["id"]).identity == {"op": op}


class EndRun(Operation):
    """Races the other writers, and the worker's reconciler."""

    refusals = (NotFound, TerminalState)

    def write(self, engine, op):
        waiting = engine.runs.list(type="job", status="queued", limit=1)
        if not waiting:
            raise NotFound("no run is waiting")
        # A transaction that has read a run starts and ends it in its own commit.
        with engine.transaction(), engine.runs.working(engine.runs.get(waiting[0].id).id) as work:
            work.progress(processed=1)

    def is_there(self, engine, op, last):
        return engine.runs.get(last["id"]).outcome == "succeeded"


OPERATIONS = {
    "transfer": Transfer(),
    "tick": Tick(),
    "audit": TakeAudit(),
    "membership": Join(),
    "value": SetValue(),
    "card": CreateCard(),
    "run": QueueRun(),
    "ending": EndRun(),
}
