"""The processes of a soak. An error that the docs do not allow for ends one, and fails the run."""

import json
import logging
import os
import sys
import threading
import time
import traceback
from itertools import cycle
from pathlib import Path

from erstwhile import OutcomeUnknown, StoreBusy, StoreUnavailable
from tests.soak import app, sabotage
from tests.soak.journal import Journal
from tests.soak.writer import Writer

_AWAY = (OutcomeUnknown, StoreBusy, StoreUnavailable)


def patiently(call, *arguments, **options):
    while True:
        try:
            return call(*arguments, **options)
        except _AWAY:
            time.sleep(0.1)


def write(engine, journal, seed, predecessor):
    writer = Writer(engine, journal, seed)
    writer.resume(predecessor)
    writer.run()


def work(engine, journal, *_):
    class Failures(logging.Handler):
        def emit(self, record):
            job, _, error = record.getMessage().partition(": ")
            if job != "the store" and not error.startswith(OutcomeUnknown.__name__):
                journal.note("problem", text=f"the worker logged {record.getMessage()}")

    logging.getLogger("erstwhile").addHandler(Failures(logging.ERROR))
    engine.start_worker()
    threading.Event().wait()


def rebuild(engine, journal, *_):
    for name in cycle(["state", app.Balances.name, app.InlineBalances.name]):
        patiently(engine.rebuild, name)
        journal.note("rebuilt", name=name)
        # The next rebuild would wipe out the evidence of any damage to derived rows.
        for difference in patiently(engine.verify, limit=5):
            journal.note("problem", text=f"verify, during the run: {difference}")


ROLES = {"writer": write, "worker": work, "rebuild": rebuild}


def die_with_parent():
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


def main(role, name, predecessor, url, folder, seed, sabotaged):
    journal = Journal(Path(folder), name)

    def die(error):
        journal.note("problem", text=f"{name} died: {''.join(traceback.format_exception(error))}")
        os._exit(1)

    sys.excepthook = lambda _, error, __: die(error)
    threading.excepthook = lambda hook: die(hook.exc_value)
    threading.Thread(target=die_with_parent, daemon=True).start()
    logging.getLogger("erstwhile").addHandler(logging.NullHandler())
    if sabotaged:
        sabotage.remove_version_check()
    engine = patiently(app.open_engine, url, journal, lock_timeout=app.LOCK_TIMEOUT)
    journal.note("started")
    ROLES[role](engine, journal, seed, predecessor)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
