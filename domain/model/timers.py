"""Timers, which are look-up keys: the event to fire, and when.

They are derived from a record's history like any look-up, so leaving a state cancels its
timers, and a rebuild or a restore brings them back.
"""

from datetime import timedelta

from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.lifecycle import Keys
from erstwhile.domain.model.times import MICROSECOND, to_micros

MARK = "@"  # No claim or index has it in its name.
NONE_FIRED = ""
_BIAS = 10**18


def time_key(micros: int) -> str:
    """A time as text that sorts as times do."""
    return f"{micros + _BIAS:021}"


def _timers(aggregate: Aggregate, since: int) -> Keys:
    lifecycle, found = aggregate.lifecycle, set()
    for timed in lifecycle.timed:
        if lifecycle.transition(timed.event, aggregate.state) is timed:
            when = timed.after(aggregate) if callable(timed.after) else timed.after
            if isinstance(when, timedelta):
                found.add((MARK + timed.name, time_key(since + max(0, when // MICROSECOND))))
            elif when is not None:
                due = to_micros(when, f"the deadline of {timed.name}")
                found.add((MARK + timed.name, time_key(due)))
    return frozenset(found)


def _parsed(fired: str) -> set[tuple[str, str]]:
    return {(name, key) for name, _, key in (pair.partition("=") for pair in fired.split())}


def held_keys(aggregate: Aggregate, since: int, fired: str) -> Keys:
    """A record's look-up keys, and those of its timers that have not `fired`."""
    keys = aggregate.lifecycle.keys(aggregate)
    if not aggregate.lifecycle.timed:
        return keys
    return keys | (_timers(aggregate, since) - _parsed(fired))


def next_keys(
    aggregate: Aggregate, since: int, fired: str, before: Keys, event: str, starts_timers: bool
) -> tuple[Keys, str]:
    """`held_keys` after an event, and the timers that have then fired."""
    keys = aggregate.lifecycle.keys(aggregate)
    if not aggregate.lifecycle.timed:
        return keys, NONE_FIRED
    timers = _timers(aggregate, since)
    done = _parsed(fired) | {(name, due) for name, due in before if name == MARK + event}
    if not starts_timers:
        done |= timers - before
    return keys | (timers - done), " ".join(sorted(map("=".join, done & timers)))
