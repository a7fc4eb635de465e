"""All deferred work ran, and none is left."""

from tests.soak import event_names
from tests.soak.checks.log import of_type, written_by
from tests.soak.checks.losses import lost_events
from tests.soak.journal import only


def _receipts_due(log):
    for event in log:
        if event["type"] not in ("account", "member", "locker"):
            continue
        if event["event"] in ("posted", "renamed", "flagged", "labelled"):
            yield f"effect of {event_names.of_event(event)}"
        if event["event"] in ("registered", "renamed") and written_by(event).is_newer:
            yield f"notice of {event_names.of_event(event)}"


def _cards(events):
    return {event["metadata"]["op"] for event in of_type(events, "erstwhile.card")}


def problems(engine, log, notes):
    # An effect may have run for an event that was then lost, and need not have.
    lost = lost_events(notes)
    receipts = {event["id"] for event in of_type(log, "receipt")}
    due = set(_receipts_due(log))
    yield from (f"the {effect} never ran" for effect in sorted(due - receipts))
    undue = receipts - due - set(_receipts_due(lost))
    yield from (f"the {effect} ran, and was not due" for effect in sorted(undue))
    cards = _cards(log)
    announced = {note["op"] for note in only(notes, "announced")}
    yield from (f"the delayed handler of {op} never ran" for op in sorted(cards - announced))
    cardless = announced - cards - _cards(lost)
    yield from (f"a delayed handler ran for {op}, no card" for op in sorted(cardless))
    outbox = engine.status().outbox
    if outbox.depth or outbox.dead_letters:
        yield f"the outbox is not empty: {outbox}"
    yield from (f"run {run.id} never ended" for run in engine.runs.list(outcome="pending"))
