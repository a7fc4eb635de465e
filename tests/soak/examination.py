"""After the chaos: finishes the work that was left, and runs every check."""

from contextlib import ExitStack
from datetime import UTC, datetime, timedelta

from tests.soak import journal
from tests.soak.app import App
from tests.soak.checks import (
    answers,
    balances,
    claims,
    effects,
    erasures,
    losses,
    subscriptions,
    tenants,
    timers,
    webhooks,
    writes,
)
from tests.soak.checks.idleness import idleness
from tests.soak.checks.log import ledger, order, read_log
from tests.soak.journal import Journal


class _Clock:
    def __init__(self):
        self._now = datetime.now(UTC)

    def __call__(self):
        return self._now

    def skip(self):
        """In an hour every lease runs out, every timer is due and every run is stale."""
        self._now += timedelta(hours=1)


def examine(url, folder, versions):
    """Returns the log and the problems. The version that ran last comes first in `versions`."""
    # Judged first, so that this function's own work cannot stand in for the workers'.
    idle = list(idleness(journal.read(folder)))
    clock, own_journal = _Clock(), Journal(folder, "last")
    with ExitStack() as stack:
        apps = [stack.enter_context(App(each, url, own_journal, clock=clock)) for each in versions]
        newest = max(apps, key=lambda app: app.version)
        found = list(_finish(apps, clock))
        log, notes = read_log(newest.engine), journal.read(folder)
        found += losses.unexplained(notes)
        found += writes.problems(newest, log, notes)
        # What was lost had to be sound too. A problem that several logs share is named once.
        logs = [log, *losses.old_logs(log, notes)]
        found += dict.fromkeys(problem for each in logs for problem in _unsound(each, notes))
        found += subscriptions.problems(log, notes)
        found += timers.problems(log, versions)
        found += webhooks.problems(log, notes)
        found += effects.problems(newest.engine, log, notes)
        found += erasures.problems(newest.engine, log, notes)
        for app in apps:
            found += (f"version {app.version.number}: {p}" for p in answers.problems(app, log))
    return log, found + idle


def _unsound(log, notes):
    yield from order(log)
    yield from ledger(log)
    yield from balances.problems(log, notes)
    yield from claims.problems(log)
    yield from tenants.problems(log)


def _finish(apps, clock):
    # The first needs no other version's help to fire its timers. One of them starts another.
    for _ in range(2):
        yield from _work(apps[0], clock)
    yield from timers.unfired(read_log(apps[0].engine), apps[0].version)
    # Twice, so that each also sees what the later ones have written.
    for app in apps * 2:
        yield from _work(app, clock)


def _work(app, clock):
    clock.skip()
    for error in app.engine.work():
        yield f"the last work of version {app.version.number} failed: {error!r}"
