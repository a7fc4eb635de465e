"""Nothing is left of what was erased, and all else is."""

from tests.soak.checks.log import of_type
from tests.soak.checks.losses import lost_events
from tests.soak.journal import only
from tests.soak.model.guests import PARTY, secret_of


def problems(engine, log, notes):
    store = engine.internals.store
    tables = {
        name: repr(store.read(f"SELECT * FROM {name}"))
        for name in store.admin.tables_named("erstwhile_")
    }
    lost = {
        e["data"]["request"]["reason"] for e in of_type(lost_events(notes), "erstwhile.erasure")
    }
    for note in (each for each in only(notes, "erased") if each["op"] not in lost):
        if holders := sorted(name for name in tables if secret_of(note["op"]) in tables[name]):
            yield f"the {note['kind']} erasure {note['op']} left its secret in {', '.join(holders)}"
    for event in of_type(log, "guest"):
        if event["event"] != "erstwhile.tombstone" and event["data"].get("party") != PARTY:
            yield f"an erasure took an unmarked field at position {event['position']}"
