"""Every timer that was started fired once, and not too early."""

from collections import defaultdict
from datetime import timedelta

from tests.soak.checks.log import of_type

# The event with which a hold enters the state that each timer counts from.
_STARTED_BY = {"reminded": "placed", "expired": "placed", "archived": "expired"}


def _holds(log):
    """For each hold, the times of its events by their name."""
    found = defaultdict(lambda: defaultdict(list))
    for event in of_type(log, "hold"):
        found[event["id"]][event["event"]].append(event["at"])
    return found


def unfired(log, version):
    for id, times in _holds(log).items():
        for timer in version.timers:
            if not times[timer]:
                yield f"version {version.number} never fired the timer {timer} of hold {id}"


def problems(log, versions):
    yield from unfired(log, max(versions))
    for id, times in _holds(log).items():
        for timer, start in _STARTED_BY.items():
            if len(times[timer]) > 1:
                yield f"the timer {timer} of hold {id} fired {len(times[timer])} times"
            if times[timer]:
                waited = timedelta(microseconds=times[timer][0] - times[start][0])
                if waited < min(each.timers[timer] for each in versions if timer in each.timers):
                    yield f"the timer {timer} of hold {id} fired early, after {waited}"
