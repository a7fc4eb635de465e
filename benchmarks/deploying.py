"""What it costs to deploy a changed type on a million events."""

import multiprocessing
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle, islice
from random import Random

from benchmarks import ours
from benchmarks.growth import stored_bytes
from benchmarks.harness import Bench, Round, Sample, Workload, check, each
from benchmarks.ours import AMOUNT, TRANSITIONS, Account, Deposited
from erstwhile import Engine, Lifecycle

RECORDS = 100_000
COMMANDS = 2000


class NewAccount(Account, name="account"):
    """The next version of the code."""

    nickname: str = ""
    lifecycle = Lifecycle(*TRANSITIONS)


def start_new_version(url: str, records: int, taken) -> None:
    """In a process of its own: the first question, which has to wait for the whole build."""
    with Engine(url, [NewAccount], catch_up_timeout=600) as engine:
        start = time.perf_counter()
        check(engine.counts(NewAccount), {"open": records})
        taken.value = time.perf_counter() - start


def random_ids(records: int, goes_on: Callable[[], bool] = lambda: True) -> Iterator[str]:
    """At least one id, and more for as long as `goes_on`."""
    random = Random(0)
    while True:
        yield f"a{random.randrange(records)}"
        if not goes_on():
            return


def deposit(engine: Engine, cls: type[Account], id: str) -> None:
    """One command."""
    engine.fire(cls, id, Deposited(amount=AMOUNT))


def phases(bench: Bench, url: str, old: Engine) -> dict[str, Sample]:
    """Commands before the deploy, during its build, and from both versions by turns."""
    records, commands = bench.n(RECORDS), bench.n(COMMANDS)
    size = stored_bytes(url)
    before = each(islice(random_ids(records), commands), partial(deposit, old, Account))

    processes = multiprocessing.get_context("spawn")
    taken = processes.Value("d")
    starting = processes.Process(target=start_new_version, args=(url, records, taken))
    starting.start()
    during = each(random_ids(records, starting.is_alive), partial(deposit, old, Account))
    starting.join()
    check(starting.exitcode, 0)
    during["first_answer_s"] = taken.value

    with Engine(url, [NewAccount]) as new:
        turns = cycle([partial(deposit, old, Account), partial(deposit, new, NewAccount)])
        new.counts(NewAccount)
        both = each(islice(random_ids(records), commands), lambda id: next(turns)(id))
        id = next(random_ids(records))
        check(new.get(NewAccount, id).balance, old.get(Account, id).balance)
    both["more_bytes_per_record"] = (stored_bytes(url) - size) / records
    return {"before": before, "during": during, "both": both}


def phase(name: str, bench: Bench) -> Round:
    """A deploy happens once and in order, so its phases are measured together."""
    if not bench.shared:
        url = bench.url()
        engine = bench.enter_context(Engine(url, [Account]))
        ours.fill(engine, bench.n(RECORDS), 10)
        bench.shared.update(phases(bench, url, engine))
    return lambda: bench.shared[name]


WORKLOADS = [
    Workload(
        "deploy",
        "commands/s",
        {
            "before": partial(phase, "before"),
            "while the new version builds": partial(phase, "during"),
            "both versions by turns": partial(phase, "both"),
        },
        most_rounds=1,
        warm_up=False,
    )
]
