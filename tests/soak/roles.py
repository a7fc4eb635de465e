"""The processes of a soak. An error that the docs do not allow for fails the run."""

import logging
import os
import threading
import traceback
from contextlib import suppress
from itertools import cycle
from random import Random
from typing import NamedTuple

from erstwhile import Engine, OutcomeUnknown
from tests.soak import batches
from tests.soak.app import LOCK_TIMEOUT, App
from tests.soak.checks.answers import unexplained_differences
from tests.soak.eraser import Eraser
from tests.soak.journal import Journal
from tests.soak.model.purses import Purse
from tests.soak.patience import patiently
from tests.soak.sabotage import SABOTAGES
from tests.soak.versions import INITIAL, OLDEST
from tests.soak.witness import Witness
from tests.soak.writer import Writer


class Life(NamedTuple):
    """What one process has to work with. It ends gracefully once `stopping` is set."""

    app: App
    url: str
    journal: Journal
    seed: int
    predecessor: str
    stopping: threading.Event


def write(life):
    writer = Writer(life.app, life.journal, life.seed)
    writer.resume(life.predecessor)
    writer.run(life.stopping)


def work(life):
    class Failures(logging.Handler):
        def emit(self, record):
            job, _, error = record.getMessage().partition(": ")
            if job != "the store" and not error.startswith(OutcomeUnknown.__name__):
                life.journal.note("problem", text=f"the worker logged {record.getMessage()}")

    def note_timer(hold, record):
        life.journal.note("timer fired", timer=record.name)

    logging.getLogger("erstwhile").addHandler(Failures(logging.ERROR))
    life.app.engine.listen(note_timer, life.app.Hold)
    life.app.engine.start_worker(concurrency=Random(life.journal.name).choice([1, 4]))
    life.stopping.wait()


def rebuild(life):
    names = life.app.derived()
    # A life may be too short for all of them.
    Random(f"{life.seed} {life.journal.name}").shuffle(names)
    for name in cycle(names):
        patiently(life.app.engine.rebuild, name)
        life.journal.note("rebuilt", name=name)
        # The next rebuild would wipe out the evidence of any damage to derived rows.
        for difference in patiently(unexplained_differences, life.app):
            life.journal.note("problem", text=f"verify, during the run: {difference}")
        if life.stopping.is_set():
            return


def warm_up(life):
    # One by one, so that an outage does not make it repeat those that it has finished.
    for name in life.app.derived():
        patiently(life.app.engine.rebuild, name)


def erase(life):
    version = OLDEST if life.app.version.is_newer else INITIAL
    with patiently(App, version, life.url, life.journal, lock_timeout=LOCK_TIMEOUT) as other:
        Eraser([life.app, other], life.journal, life.seed).run(life.stopping)


def witness(life):
    with patiently(Engine, life.url, [Purse]) as rival:
        Witness(life.app, rival, life.journal).run()


ROLES = {
    "writer": write,
    "worker": work,
    "rebuild": rebuild,
    "warm-up": warm_up,
    "eraser": erase,
    "witness": witness,
}


def obey_parent(orders, stopping):
    """The only order is to end gracefully. The end of the pipe means that the parent is gone."""
    with suppress(EOFError):
        while orders.recv():
            stopping.set()
    os._exit(1)


def main(role, version, name, predecessor, orders, url, folder, seed, sabotage):
    # So that Ctrl-C reaches the parent alone.
    os.setsid()
    journal, stopping = Journal(folder, name), threading.Event()

    def die(error):
        journal.note("problem", text=f"{name} died: {''.join(traceback.format_exception(error))}")
        os._exit(1)

    threading.excepthook = lambda hook: die(hook.exc_value)
    threading.Thread(target=obey_parent, args=[orders, stopping], daemon=True).start()
    logging.getLogger("erstwhile").addHandler(logging.NullHandler())
    # Runs with an even seed keep the real sizes.
    if seed % 2:
        batches.shrink()
    if sabotage:
        SABOTAGES[sabotage].break_process()
    try:
        with patiently(App, version, url, journal, lock_timeout=LOCK_TIMEOUT) as app:
            journal.note("started")
            ROLES[role](Life(app, url, journal, seed, predecessor, stopping))
    except Exception as error:
        die(error)
