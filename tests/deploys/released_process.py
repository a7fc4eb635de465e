"""Programs for a process of the release that wrote format 1. They run with that release's code.

Usage: released_process.py PROGRAM URL
"""

import json
import sys
from datetime import timedelta

from erstwhile import Aggregate, Engine, ErstwhileError, Event, F, Lifecycle, Transition
from tests.support import everything
from tests.support.models import Added, Addressed, Counter, Invoice, User, day
from tests.support.projections import Revenue


class Placed(Event): ...


class Expired(Event): ...


def offer(days):
    class Offer(Aggregate):
        lifecycle = Lifecycle(
            Transition(Placed, to="placed"),
            Transition(Expired, source="placed", to="expired", after=timedelta(days=days)),
        )

    return Offer


def discard_a_timer(url):
    """The worker of the longer deadline meets the timer of the shorter one, and gives it up."""
    with Engine(url, [Long := offer(14)], clock=lambda: day(10)) as long:
        long.fire(Long, "a", Placed(), at=day(0))
        with Engine(url, [offer(7)], clock=lambda: day(10)) as short:
            short.rebuild("state")
        long.work()


def ids(records):
    return [record.id for record in records]


def calls(url, warm, cold):
    return {
        "warm fire": lambda: warm.fire(Counter, "warm", Added()).version,
        "cold fire": lambda: cold.fire(Counter, "warm", Added()).version,
        "create": lambda: warm.fire(Counter, "other", Added()).version,
        "warm claim": lambda: warm.fire(User, "kim", Addressed(email="lee@x")).version,
        "cold claim": lambda: cold.fire(User, "max", Addressed(email="lee@x")).version,
        "can": lambda: warm.can(User, "max", Addressed(email="lee@x")),
        "get": lambda: warm.get(Counter, "letters").version,
        "past get": lambda: warm.get(Counter, "letters", version=4).total,
        "history": lambda: len(warm.history(Counter, "letters")),
        "find": lambda: ids(warm.find(User)),
        "filter": lambda: ids(warm.find(User, where=F("email") == "lee@x")),
        "counts": lambda: warm.counts(Invoice),
        "lookup": lambda: ids(warm.lookup(User, "email", "lee@x")),
        "cold lookup": lambda: ids(cold.lookup(User, "email", "lee@x")),
        "projection": lambda: warm.projection(Revenue).get("Acme").lines,
        "work": lambda: raise_first(warm.work()),
        "rebuild": lambda: warm.rebuild(),
        "rebuild state": lambda: cold.rebuild("state"),
        "rebuild a projection": lambda: cold.rebuild("revenue"),
        "open": lambda: everything.app(url).close(),
    }


def raise_first(errors):
    for error in errors:
        raise error


def outlive_the_migration(url):
    """Say when it is running, wait for a line, and then print what each call gives."""
    # By this day timers are due, and each failure would make a dead letter.
    with everything.app(url, day(31)) as warm, everything.app(url, day(31)) as cold:
        for _ in range(10):
            warm.fire(Counter, "warm", Added())
        warm.fire(User, "kim", Addressed(email="kim@x"))
        print("running", flush=True)
        input()
        answers, errors = {}, {}
        for name, call in calls(url, warm, cold).items():
            try:
                answers[name] = call()
            except ErstwhileError as error:
                errors[name] = str(error)
        print(json.dumps({"answers": answers, "errors": errors}))


if __name__ == "__main__":
    _, program, url = sys.argv
    globals()[program](url)
