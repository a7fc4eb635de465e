"""Every other check passes on a run in which nothing happened."""

from collections import defaultdict
from itertools import product

from tests.soak.eraser import KINDS
from tests.soak.journal import only
from tests.soak.model.lockers import SCOPES
from tests.soak.operations import OPERATIONS
from tests.soak.questions import QUESTIONS
from tests.soak.versions import INITIAL
from tests.soak.writer import ACKNOWLEDGED, acknowledged, attempts

_NEEDED = {
    "rebuilt": "no rebuild finished",
    "announced": "the worker delivered nothing",
    "webhook received": "no webhook was received",
    "deploy": "no deploy finished",
    "rollback": "no rollback finished",
    "warmed up": "no warm-up finished",
}


def mixed_writes(notes):
    """The acknowledged writes that came between two of one process of another version."""
    writes = [attempt for attempt in attempts(notes) if attempt["outcome"] == ACKNOWLEDGED]
    times = defaultdict(list)
    for write in writes:
        times[write["by"], write["version"]].append(write["time"])
    lives = [(version, min(each), max(each)) for (_, version), each in times.items()]
    return [
        write
        for write in writes
        if any(
            version != write["version"] and first < write["time"] < last
            for version, first, last in lives
        )
    ]


def _scopes_written_in(notes):
    ops = [op for op, kind in acknowledged(notes).items() if kind == "own label"]
    return {OPERATIONS["own label"].scope(op) for op in ops}


def idleness(notes):
    kinds = set(acknowledged(notes).values())
    yield from (f"no {kind} was acknowledged" for kind in OPERATIONS if kind not in kinds)
    used = _scopes_written_in(notes)
    yield from (f"nothing was written in {scope}" for scope in SCOPES if scope not in used)
    answered = {note["question"] for note in only(notes, "read")}
    questions = [question.__name__ for question in QUESTIONS]
    yield from (f"no {name} was answered" for name in questions if name not in answered)
    yield from (problem for what, problem in _NEEDED.items() if not only(notes, what))
    fired = {note["timer"] for note in only(notes, "timer fired")}
    timers = [*INITIAL.timers, "nudged"]
    yield from (f"no worker fired the timer {name}" for name in timers if name not in fired)
    erased = {(note["kind"], note["is_newer"]) for note in only(notes, "erased")}
    for kind, is_newer in sorted(set(product(KINDS, (False, True))) - erased):
        yield f"no {kind} erasure was made by {'newer' if is_newer else 'the oldest'} code"
    if not mixed_writes(notes):
        yield "no two versions wrote side by side"
