"""Every timer that was started fired once, and is dated at its deadline."""

from collections import defaultdict
from datetime import timedelta

from tests.soak.checks.log import of_type
from tests.soak.versions import NUDGE_EVERY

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
    yield from _misdated(log, versions)
    for id, times in _holds(log).items():
        for timer, start in _STARTED_BY.items():
            if len(times[timer]) > 1:
                yield f"the timer {timer} of hold {id} fired {len(times[timer])} times"
            if times[timer]:
                waited = timedelta(microseconds=times[timer][0] - times[start][0])
                if waited < min(each.timers[timer] for each in versions if timer in each.timers):
                    yield f"the timer {timer} of hold {id} fired early, after {waited}"


def _misdated(log, versions):
    """A timer may also have the time of the event before it, which another version has fired."""
    holds, previous, turns = _holds(log), {}, set()
    for event in of_type(log, "hold"):
        id, timer, at = event["id"], event["event"], event["at"]
        if timer != "placed":
            [start, *_] = holds[id][_STARTED_BY.get(timer, "placed")]
            waited = timedelta(microseconds=at - start)
            if timer == "nudged":
                turn, late = divmod(waited, NUDGE_EVERY)
                is_punctual = turn and not late
                if (id, turn) in turns:
                    yield f"hold {id} was nudged twice in turn {turn}"
                turns.add((id, turn))
            else:
                is_punctual = any(waited == each.timers.get(timer) for each in versions)
            if not is_punctual and at != previous[id]:
                yield f"the timer {timer} of hold {id} is not dated at a deadline: {waited}"
        previous[id] = at
