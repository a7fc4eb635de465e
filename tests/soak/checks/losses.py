"""What the fail-overs took away, which is all that the other checks may excuse."""

from tests.soak.journal import only

_MISSING = ("WrongAnswer", "NotFound")


def lost_events(notes):
    return [event for fail_over in only(notes, "failed over") for event in fail_over["lost"]]


def old_logs(log, notes):
    """The log as it was just before each fail-over. A later one never goes further back."""
    return [log[: each["kept"]] + each["lost"] for each in only(notes, "failed over")]


def lost_writes(notes):
    """For each op whose commit was lost, the last fail-over that took it."""
    return {
        event["metadata"]["op"]: fail_over
        for fail_over in only(notes, "failed over")
        for event in fail_over["lost"]
        # A receipt carries the context of the write that caused it, which may have been kept.
        if event["type"] != "receipt" and "op" in (event["metadata"] or {})
    }


def unexplained(notes):
    """The problems that processes have noted, but for the reads that a fail-over had to upset."""
    lost = lost_writes(notes)
    for note in only(notes, "problem"):
        if not _asked_for_lost_write(note, lost) and not _compared_two_logs(note, notes):
            yield note["text"]


def groundless_faults(notes):
    """A known fault is tolerated only if what it has missed had really been lost."""
    for note in only(notes, "known fault"):
        earlier = [each for each in only(notes, "failed over") if each["began"] < note["time"]]
        lost_by_then = [event for each in earlier for event in each["lost"]]
        for detail, field in [("position", "position"), ("run", "id")]:
            if detail in note and all(event[field] != note[detail] for event in lost_by_then):
                yield f"{note['by']} missed {detail} {note[detail]}, which no fail-over had taken"


def _asked_for_lost_write(note, lost):
    fail_over = lost.get(note.get("rests_on"))
    return fail_over and note["error"] in _MISSING and note["time"] > fail_over["began"]


def _compared_two_logs(note, notes):
    """`counts` compares several reads, which need not agree if the log went back between them."""
    if (note.get("question"), note.get("error")) != ("counts", "WrongAnswer"):
        return False
    switches = only(notes, "failed over")
    return any(note["began"] < each["ended"] and each["began"] < note["time"] for each in switches)
