"""Timers, which are look-up keys: the event to fire, and when.

They are derived from a record's history like any look-up, so leaving a state cancels its
timers, and a rebuild or a restore brings them back.
"""

from datetime import timedelta

from erstwhile.domain.aggregate import Aggregate
from erstwhile.domain.lifecycle import Keys
from erstwhile.domain.times import MICROSECOND, to_micros

MARK = "@"  # No claim or index has it in its name.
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


def _parsed(spent: str) -> set[tuple[str, str]]:
    return {(name, key) for name, _, key in (pair.partition("=") for pair in spent.split())}


def held_keys(aggregate: Aggregate, since: int, spent: str) -> Keys:
    """A record's look-up keys, and those of its timers that are not `spent`."""
    keys = aggregate.lifecycle.keys(aggregate)
    return (
        keys | (_timers(aggregate, since) - _parsed(spent)) if aggregate.lifecycle.timed else keys
    )


def next_keys(
    aggregate: Aggregate, since: int, spent: str, before: Keys, event: str, unarmed: bool
) -> tuple[Keys, str]:
    """`held_keys` and the spent timers after an event. An `unarmed` one starts no timer."""
    keys = aggregate.lifecycle.keys(aggregate)
    if not aggregate.lifecycle.timed:
        return keys, ""
    timers = _timers(aggregate, since)
    done = _parsed(spent) | {timer for timer in before if timer[0] == MARK + event}
    if unarmed:
        done |= timers - before
    return keys | (timers - done), " ".join(sorted(map("=".join, done & timers)))
