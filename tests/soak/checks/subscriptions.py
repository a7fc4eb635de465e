"""A subscription learns of a fail-over if, and only if, it had read a lost event."""

from tests.soak import event_names
from tests.soak.journal import only


def problems(log, notes):
    kept = {each["witness"]: each["kept"] for each in only(notes, "failed over")}
    for note in only(notes, "spared"):
        if note["rewinds"]:
            yield f"the spared subscription of {note['by']} raised LogRewound"
        yield from _differences(log, note)
    for note in only(notes, "exposed"):
        yield from _wrong_rewinds(note, kept[note["by"]])
        yield from _differences(log, note)


def _wrong_rewinds(note, kept):
    name, rewinds = f"the exposed subscription of {note['by']}", note["rewinds"]
    if len(rewinds) != 1:
        yield f"{name} raised LogRewound {len(rewinds)} times"
    # It reads in batches, so it need not know of the very last event that was kept.
    least = note["read_before_copy"]
    for position in rewinds:
        if not least <= position <= kept:
            yield f"{name} was sent back to {position}, not between {least} and {kept}"


def _differences(log, note):
    """Once it has undone what it was told to, it has each event of the log, once and in order."""
    stretch = log[note["after"] : note["upto"]]
    expected = [event_names.of_event(each) for each in stretch if each["type"] in note["types"]]
    if note["events"] != expected:
        yield f"the {note['what']} subscription of {note['by']} has other events than the log"
