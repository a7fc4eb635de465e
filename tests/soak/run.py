"""One soak, from an empty store to its report."""

import time
from collections import Counter
from contextlib import ExitStack
from itertools import count
from random import Random

from tests.soak import chaos, copies, journal
from tests.soak.app import App
from tests.soak.checks.idleness import idleness
from tests.soak.examination import examine
from tests.soak.fail_over import FailOver
from tests.soak.journal import Journal
from tests.soak.receiver import Receiver
from tests.soak.report import Report
from tests.soak.rollouts import Rollouts
from tests.soak.sabotage import SABOTAGES
from tests.soak.slots import Slot
from tests.soak.versions import INITIAL
from tests.support.postgres import Server

ROLES = ["writer", "writer", "writer", "worker", "worker", "rebuild", "eraser"]
# How much longer a slow machine may take to see every fault and every kind of work once.
GRACE = 240


def soak(store, folder, *, seconds, seed, sabotage=None):
    """The seed fixes the writes and the order of faults, but not how processes interleave."""
    with ExitStack() as stack:
        server = stack.enter_context(Server()) if store == "postgres" else None
        url = server.tcp_url if server else str(folder / "soak.db")
        receiver = stack.enter_context(Receiver(Journal(folder, "receiver"), Random(seed)))
        with App(INITIAL, url, Journal(folder, "setup")) as app:
            app.prepare()
            receiver.subscribe(app)
        if sabotage and server:
            SABOTAGES[sabotage].break_server(url)
        numbers = count()

        def slot(role, version):
            settings = {"url": url, "seed": seed, "sabotage": sabotage}
            return Slot(role, next(numbers), version, folder, **settings)

        def is_enough(missing):
            notes = journal.read(folder)
            if sabotage:
                return SABOTAGES[sabotage].has_struck(notes)
            return not missing and not any(idleness(notes))

        began = time.monotonic()
        with ExitStack() as running:
            slots = [running.enter_context(slot(role, INITIAL)) for role in ROLES]
            rollouts = Rollouts(
                slots,
                warm_up=lambda version: slot("warm-up", version),
                journal=Journal(folder, "rollouts"),
                random=Random(seed),
            )
            running.enter_context(rollouts)
            fail_over = FailOver(
                copy=lambda: copies.of_server(server) if server else copies.of_file(url),
                witness=lambda: slot("witness", slots[0].version),
                journal=Journal(folder, "fail-overs"),
                random=Random(seed),
            )
            faults = chaos.faults(slots, server, fail_over, Random(seed))
            if sabotage:
                faults = {name: faults[name] for name in SABOTAGES[sabotage].faults}
            done, problems = _torment(slots, rollouts, faults, seed, began + seconds, is_enough)
        elapsed = time.monotonic() - began
        if server:
            # No commit of a killed process can now land while the checks read.
            server.stop("immediate")
            server.start()
        receiver.refuses_some = False
        log, found = examine(url, folder, rollouts.versions)
    return Report(elapsed, done, journal.read(folder), log, problems + found)


def _torment(slots, rollouts, faults, seed, end, is_enough):
    done, calm_until = Counter(), 0
    schedule, pauses = chaos.schedule(faults, Random(seed)), Random(seed)
    name = next(schedule)
    while not (dead := [slot.role for slot in slots if slot.has_ended()]):
        now = time.monotonic()
        missing = [f"never happened: {fault}" for fault in faults if not done[fault]]
        if now > end + GRACE or (now > end and is_enough(missing)):
            return done, missing
        time.sleep(pauses.uniform(0.1, 0.7))
        # Waiting for every process makes the faults come no faster than the machine recovers.
        if not all(slot.is_working() for slot in slots):
            continue
        rollouts.step()
        # In overtime, more of the same faults would only keep a slow machine from finishing.
        while now > end and missing and done[name]:
            name = next(schedule)
        began = time.monotonic()
        is_due = bool(missing) if now > end else now > calm_until
        if is_due and faults[name]():
            # The store must be there for most of the time, or nothing would get done.
            calm_until = time.monotonic() + 2 * (time.monotonic() - began) + pauses.random()
            done[name] += 1
            name = next(schedule)
    return done, [f"a {role} ended by itself" for role in dead]
