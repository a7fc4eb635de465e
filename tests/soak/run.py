"""One soak, from an empty store to its report."""

import time
from collections import Counter
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from random import Random

from tests.soak import app, chaos, checks, journal
from tests.soak.journal import Journal
from tests.soak.report import Report
from tests.support.postgres import Server

ROLES = ["writer", "writer", "writer", "worker", "rebuild"]
# How much longer a slow machine may take to see every fault and every kind of work once.
GRACE = 90


def soak(store, folder, *, seconds, seed, sabotaged=False):
    """The seed fixes the writes and the order of faults, but not how processes interleave."""
    with ExitStack() as stack:
        server = stack.enter_context(Server()) if store == "postgres" else None
        url = server.tcp_url if server else str(folder / "soak.db")
        with app.open_engine(url, Journal(folder, "setup")) as engine:
            app.prepare(engine)
        began = time.monotonic()
        with ExitStack() as running:
            settings = {"url": url, "seed": seed, "sabotaged": sabotaged}
            slots = [
                running.enter_context(chaos.Slot(role, number, folder, **settings))
                for number, role in enumerate(ROLES)
            ]
            faults, problems = _torment(slots, server, folder, seed, began + seconds)
        elapsed = time.monotonic() - began
        if server:
            # No commit of a killed process can now land while the checks read.
            server.stop("immediate")
            server.start()
        log, found = examine(url, folder)
    return Report(elapsed, faults, journal.read(folder), log, problems + found)


def _torment(slots, server, folder, seed, end):
    faults, done = chaos.faults(slots, server, Random(seed)), Counter()
    schedule, pauses = chaos.schedule(faults, Random(seed)), Random(seed)
    name = next(schedule)
    while not (dead := [slot.role for slot in slots if slot.has_died()]):
        now = time.monotonic()
        if now > end:
            missing = [f"never happened: {fault}" for fault in faults if not done[fault]]
            if now > end + GRACE or not (missing or any(checks.idleness(journal.read(folder)))):
                return done, missing
        time.sleep(pauses.uniform(0.1, 0.7))
        # In overtime, more of the same faults would only keep a slow machine from finishing.
        if now > end and done[name]:
            name = next(schedule)
        # Waiting for every process makes the faults come no faster than the machine recovers.
        elif all(slot.is_working() for slot in slots) and faults[name]():
            done[name] += 1
            name = next(schedule)
    return done, [f"a {role} ended by itself" for role in dead]


def examine(url, folder):
    """Finish the work that was left, and return the log and the problems."""
    # Judged first, so that this function's own work cannot stand in for the worker's.
    idle = list(checks.idleness(journal.read(folder)))
    # By tomorrow every lease has run out and every run is stale, so nothing is waited for.
    tomorrow = datetime.now(UTC) + timedelta(days=1)
    with app.open_engine(url, Journal(folder, "last"), clock=lambda: tomorrow) as engine:
        failed = [f"the last work failed: {error!r}" for error in engine.work()]
        log = checks.read_log(engine)
        return log, [*failed, *checks.problems(engine, log, journal.read(folder)), *idle]
