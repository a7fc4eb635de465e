"""Timers, which are look-up keys: the event to fire, and when.

They are derived from a record's history like any look-up, so leaving a state cancels its
timers, and a rebuild or a restore brings them back. A recurring timer's key is its next turn.
"""

from collections.abc import Iterator, Mapping
from datetime import timedelta
from typing import NamedTuple

from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.lifecycle import Keys, Transition
from erstwhile.domain.model.times import MICROSECOND, to_micros

MARK = "@"  # No claim or index has it in its name.
NONE_FIRED = ""
_LAST = "*"  # Among the fired timers, it marks when a recurring one's event last happened.
_BIAS = 10**18


def time_key(micros: int) -> str:
    """A time as text that sorts as times do."""
    return f"{micros + _BIAS:021}"


def time_of(key: str) -> int:
    """The time that a key stands for."""
    return int(key) - _BIAS


def next_turn(turn: int, every: timedelta, after: int) -> int:
    """The first turn from `turn` on that is later than `after`."""
    step = every // MICROSECOND
    return turn + max(0, (after - turn) // step + 1) * step


def _in_force(aggregate: Aggregate) -> Iterator[Transition]:
    lifecycle = aggregate.lifecycle
    return (t for t in lifecycle.timed if lifecycle.transition(t.event, aggregate.state) is t)


def _timers(aggregate: Aggregate, since: int, fired: set[tuple[str, str]]) -> Keys:
    found, last = set(), dict(fired)
    for timed in _in_force(aggregate):
        when = timed.after(aggregate) if callable(timed.after) else timed.after or timed.every
        if when is None:
            continue
        if isinstance(when, timedelta):
            due = since + max(0, when // MICROSECOND)
        else:
            due = to_micros(when, f"the deadline of {timed.name}")
        if timed.every and (last_time := last.get(_LAST + timed.name)):
            due = next_turn(due, timed.every, after=time_of(last_time))
        found.add((MARK + timed.name, time_key(due)))
    return frozenset(found)


def _parsed(fired: str) -> set[tuple[str, str]]:
    return {(name, key) for name, _, key in (pair.partition("=") for pair in fired.split())}


def held_keys(aggregate: Aggregate, since: int, fired: str) -> Keys:
    """A record's look-up keys, and those of its timers that have not `fired`."""
    keys = aggregate.lifecycle.keys(aggregate)
    if not aggregate.lifecycle.timed:
        return keys
    done = _parsed(fired)
    return keys | (_timers(aggregate, since, done) - done)


def next_keys(
    aggregate: Aggregate,
    since: int,
    fired: str,
    before: Keys,
    event: str,
    at: int,
    starts_timers: bool,
) -> tuple[Keys, str]:
    """`held_keys` after an event, and the timers that have then fired."""
    keys = aggregate.lifecycle.keys(aggregate)
    if not aggregate.lifecycle.timed:
        return keys, NONE_FIRED
    done = _parsed(fired)
    last_times = {name: time for name, time in done if name.startswith(_LAST)}
    if any(timed.every and timed.name == event for timed in _in_force(aggregate)):
        last_times[_LAST + event] = time_key(at)
    else:
        done |= {(name, due) for name, due in before if name == MARK + event}
    timers = _timers(aggregate, since, set(last_times.items()))
    if not starts_timers:
        done |= timers - before
    kept = [*(done & timers), *last_times.items()]
    return keys | (timers - done), " ".join(sorted(map("=".join, kept)))


class Firing(NamedTuple):
    """A timer that is due, and the time that its event is to have."""

    at: int
    name: str


def in_order(aggregate: Aggregate, deadlines: Mapping[str, int], now: int) -> list[Firing]:
    """Those of a record's timers that are due, earliest first.

    A recurring one makes up for all its missed turns at the last of them. It stops short of the
    deadline of a timer that may end the state.
    """
    timed = {MARK + each.name: each for each in _in_force(aggregate)}
    due = {name: deadline for name, deadline in deadlines.items() if deadline <= now}
    endings = (at - 1 for name, at in due.items() if timed[name].to not in (None, aggregate.state))
    horizon = min([now, *endings])
    firings = []
    for name, at in due.items():
        if (every := timed[name].every) and at <= horizon:
            at = next_turn(at, every, after=horizon) - every // MICROSECOND
        firings.append(Firing(at, name))
    return sorted(firings, key=lambda each: (each.at, bool(timed[each.name].every), each.name))
