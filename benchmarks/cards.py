"""An act's cost, by its size and by the store's."""

from functools import partial
from itertools import count

from benchmarks.harness import Bench, Ratio, Round, Sample, Workload, check, rate
from benchmarks.ours import batches


def act(subcards: int, held: int, bench: Bench) -> Round:
    """One card with its subcards, in a store that already holds some."""
    cards, size, numbers = bench.engine().cards, bench.n(subcards), count()
    for first, *rest in batches(f"held {n}" for n in range(bench.n(held))):
        cards.create(first, subcards={name: {} for name in rest})

    def one() -> Sample:
        name = f"act {next(numbers)}"
        given = {f"{name} {n}": {"content": f"see [[{name}]]"} for n in range(size)}
        sample = rate(size, partial(cards.create, name, subcards=given))
        check(len(cards.referrers(name)), size)
        return sample

    return one


WORKLOADS = [
    Workload(
        "cards",
        "subcards/s",
        {
            "100 subcards": partial(act, 100, 0),
            "1,000 subcards": partial(act, 1000, 0),
            "100, among 20,000 cards": partial(act, 100, 20_000),
        },
        [
            Ratio("100 subcards", "1,000 subcards", at_most=1.3),
            Ratio("100 subcards", "100, among 20,000 cards", at_most=1.3),
        ],
    )
]
