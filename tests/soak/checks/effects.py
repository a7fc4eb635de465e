"""All deferred work ran, and none is left."""

from tests.soak.checks.log import of_type, written_by
from tests.soak.journal import only


def _receipts_due(log):
    for event in log:
        if event["type"] not in ("account", "member", "locker"):
            continue
        if event["event"] in ("posted", "renamed", "flagged", "labelled"):
            yield f"effect of position {event['position']}"
        if event["event"] in ("registered", "renamed") and written_by(event).is_newer:
            yield f"notice of position {event['position']}"


def problems(engine, log, notes):
    receipts = {event["id"] for event in of_type(log, "receipt")}
    due = set(_receipts_due(log))
    yield from (f"the {effect} never ran" for effect in sorted(due - receipts))
    yield from (f"the {effect} ran, and was not due" for effect in sorted(receipts - due))
    cards = {event["metadata"]["op"] for event in log if event["type"] == "erstwhile.card"}
    announced = {note["op"] for note in only(notes, "announced")}
    yield from (f"the delayed handler of {op} never ran" for op in sorted(cards - announced))
    yield from (f"a delayed handler ran for {op}, no card" for op in sorted(announced - cards))
    outbox = engine.status().outbox
    if outbox.depth or outbox.dead_letters:
        yield f"the outbox is not empty: {outbox}"
    yield from (f"run {run.id} never ended" for run in engine.runs.list(outcome="pending"))
