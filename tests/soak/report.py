"""What a soak did, and what it found."""

from collections import Counter
from dataclasses import dataclass

from tests.soak import checks
from tests.soak.journal import only
from tests.soak.writer import UNKNOWN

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
        doubtful = [a["attempt"] for a in checks.attempts(notes) if a["outcome"] == UNKNOWN]
        figures = {
            "chaos": f"{self.seconds:.0f} s",
            "faults": _tally(self.faults),
            "acknowledged": _tally(checks.acknowledged(notes).values()),
            "errors": _tally(n["error"] for n in only(notes, "answered") if n["error"]),
            "in doubt": f"{len(doubtful)}, of which {len(stored.intersection(doubtful))} stored",
            "receipts": sum(event["type"] == "receipt" for event in self.log),
            "rebuilds": _tally(note["name"] for note in only(notes, "rebuilt")),
            "events": len(self.log),
            "problems": len(self.problems),
        }
        lines = [f"{name:<14}{figure}" for name, figure in figures.items()]
        return "\n".join([*lines, *(f"  {problem}" for problem in self.problems[:_SHOWN])])


def _tally(items):
    counts = Counter(items)
    parts = ", ".join(f"{name} {number}" for name, number in counts.most_common())
    return f"{counts.total()} ({parts})" if counts else "0"
