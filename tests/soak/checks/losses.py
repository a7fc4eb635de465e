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


def _asked_for_lost_write(note, lost):
    fail_over = lost.get(note.get("rests_on"))
    return fail_over and note["error"] in _MISSING and note["time"] > fail_over["began"]


def _compared_two_logs(note, notes):
    """`counts` compares several reads, which need not agree if the log went back between them."""
    is_wrong_count = note.get("question") == "counts" and note["error"] == "WrongAnswer"
    return is_wrong_count and _spans_a_switch(note, notes)


def _spans_a_switch(note, notes):
    switches = only(notes, "failed over")
    return any(note["began"] < each["ended"] and each["began"] < note["time"] for each in switches)
