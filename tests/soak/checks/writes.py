"""The log holds what the writers were told, once."""

from collections import defaultdict

from erstwhile import NotFound
from tests.soak.checks.log import commits
from tests.soak.checks.losses import lost_writes
from tests.soak.operations import OPERATIONS
from tests.soak.writer import ACKNOWLEDGED, NOT_STORED, attempts


def _owed(notes):
    """The acknowledged writes, but for those that a fail-over took and nobody then made again."""
    lost = lost_writes(notes)
    return {
        attempt["op"]: attempt["kind"]
        for attempt in attempts(notes)
        if attempt["outcome"] == ACKNOWLEDGED
        and (attempt["op"] not in lost or attempt["time"] > lost[attempt["op"]]["ended"])
    }


def problems(app, log, notes):
    tried = {attempt["attempt"]: attempt for attempt in attempts(notes)}
    stored = defaultdict(list)
    # A receipt carries the context of the write that caused it.
    for commit in commits(e for e in log if e["type"] != "receipt"):
        if id := (commit[0]["metadata"] or {}).get("attempt"):
            if id not in tried:
                yield f"attempt {id} is in the log, and no writer made it"
                continue
            if tried[id]["outcome"] == NOT_STORED:
                yield f"attempt {id} is in the log, though its writer was told otherwise"
            stored[tried[id]["kind"], tried[id]["op"]].append(commit[-1])
    for op, kind in _owed(notes).items():
        if (kind, op) not in stored:
            yield f"{kind} {op} was acknowledged, and is lost"
    for (kind, op), copies in stored.items():
        if len(copies) > 1:
            yield f"{kind} {op} is stored {len(copies)} times"
        try:
            intact = OPERATIONS[kind].is_there(app, op, copies[0])
        except (NotFound, KeyError):
            intact = False
        if not intact:
            yield f"{kind} {op} does not read back as it was written"
