"""What a role check costs, and an accept in a large target."""

from functools import partial

from benchmarks import ours
from benchmarks.harness import Bench, Ratio, Round, Sample, Workload, check, each
from benchmarks.ours import AMOUNT, Account, Deposited, Opened, batches
from erstwhile import SYSTEM, Lifecycle, Transition


def command(roles: list[str], bench: Bench) -> Round:
    """The role is held on the type, so the look-up on the record misses first."""

    class Guarded(Account, name="account"):
        lifecycle = Lifecycle(
            Transition(Opened, to="open"), Transition(Deposited, source="open", roles=roles)
        )

    engine = bench.engine(Guarded)
    ours.fill(engine, 30, 1, Guarded)
    engine.memberships.of(Guarded).add("ada", role="teller", actor=SYSTEM)

    def one() -> Sample:
        before, ids = engine.position(), [f"a{n % 30}" for n in range(bench.n(600))]
        sample = each(
            ids, lambda id: engine.fire(Guarded, id, Deposited(amount=AMOUNT), actor="ada")
        )
        check(engine.position() - before, len(ids))
        check(engine.can(Guarded, "a0", Deposited(amount=AMOUNT), actor="lee"), not roles)
        return sample

    return one


def accept(members: int, bench: Bench) -> Round:
    """Each round's new members leave again."""
    engine = bench.engine(Account)
    team = engine.memberships.of(Account)
    for batch in batches(range(bench.n(members))):
        with engine.transaction():
            for n in batch:
                team.add(f"m{n}", role="viewer")

    def one() -> Sample:
        issued = team.invite_many([f"{n}@example.com" for n in range(bench.n(100))], role="new")
        sample = each(issued, lambda i: team.accept(i.token, member=i.id))
        check([team.remove(i.id, role="new") for i in issued], [True] * len(issued))
        return sample

    return one


WORKLOADS = [
    Workload(
        "roles",
        "commands/s",
        {"role-checked": partial(command, ["teller"]), "plain": partial(command, [])},
        [Ratio("role-checked", "plain", (0.8, 0.8))],
    ),
    Workload(
        "accept",
        "accepts/s",
        {"100 members": partial(accept, 100), "100,000 members": partial(accept, 100_000)},
        [Ratio("100,000 members", "100 members", at_most=1.3, figure="p50_ms")],
    ),
]
