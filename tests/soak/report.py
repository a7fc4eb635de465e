"""What a soak did, and what it found."""

from collections import Counter
from dataclasses import dataclass

from tests.soak.checks.idleness import mixed_writes
from tests.soak.checks.log import of_type
from tests.soak.checks.losses import lost_events, lost_writes
from tests.soak.journal import only
from tests.soak.writer import UNKNOWN, acknowledged, attempts

_SHOWN = 20


@dataclass
class Report:
    seconds: float
    faults: Counter
    notes: list
    log: list
    problems: list

    def __str__(self):
        notes, stored = self.notes, {(e["metadata"] or {}).get("attempt") for e in self.log}
        doubtful = [a["attempt"] for a in attempts(notes) if a["outcome"] == UNKNOWN]
        lost = lost_writes(notes)
        reads = only(notes, "read")
        hold_events = [event["event"] for event in of_type(self.log, "hold")]
        figures = {
            "chaos": f"{self.seconds:.0f} s",
            "faults": _tally(self.faults),
            "deploys": _rollouts(only(notes, "deploy")),
            "rollbacks": _rollouts(only(notes, "rollback")),
            "warm-ups": len(only(notes, "warmed up")),
            "replaced": _tally(note["how"] for note in only(notes, "replaced")),
            "acknowledged": _tally(acknowledged(notes).values()),
            "mixed writes": len(mixed_writes(notes)),
            "errors": _tally(n["error"] for n in only(notes, "answered") if n["error"]),
            "in doubt": f"{len(doubtful)}, of which {len(stored.intersection(doubtful))} stored",
            "lost events": len(lost_events(notes)),
            "lost writes": _tally(kind for op, kind in acknowledged(notes).items() if op in lost),
            "reads": _tally(note["question"] for note in reads),
            "reads put off": _tally(note["error"] for note in only(notes, "read put off")),
            "slowest read": f"{max((note['seconds'] for note in reads), default=0):.1f} s",
            "timers": _tally(name for name in hold_events if name != "placed"),
            "  in the run": len(only(notes, "timer fired")),
            "webhooks": _tally(note["subscriber"] for note in only(notes, "webhook received")),
            "receipts": len(of_type(self.log, "receipt")),
            "erasures": _tally(note["kind"] for note in only(notes, "erased")),
            "rebuilds": _tally(note["name"] for note in only(notes, "rebuilt")),
            "events": len(self.log),
            "problems": len(self.problems),
        }
        lines = [f"{name:<14}{figure}" for name, figure in figures.items()]
        return "\n".join([*lines, *(f"  {problem}" for problem in self.problems[:_SHOWN])])


def _rollouts(notes):
    versions = (f"to {note['version']}{' cold' if note['is_cold'] else ''}" for note in notes)
    return f"{len(notes)} ({', '.join(versions)})" if notes else "0"


def _tally(items):
    counts = Counter(items)
    parts = ", ".join(f"{name} {number}" for name, number in counts.most_common())
    return f"{counts.total()} ({parts})" if counts else "0"
