"""Each subscriber got all of its events, none but its own, and each record's in order."""

from datetime import datetime

from erstwhile.domain.model.times import to_micros
from tests.soak.checks.losses import lost_events
from tests.soak.journal import only
from tests.soak.receiver import ACCOUNTS


def _name(position, at):
    """A position is not enough, since a fail-over gives it to another event."""
    return f"position {position} at {at}"


def _due(events, after):
    """By subscriber and name, in the order of the log."""
    return {
        (event["tenant"] or ACCOUNTS, _name(event["position"], event["at"])): event
        for event in events
        if event["type"] in ("account", "locker") and event["position"] > after
    }


def _received(notes):
    """For each, its place among the first arrivals. Any may come again."""
    found = {}
    for note in only(notes, "webhook received"):
        data = note["data"]
        name = _name(data["position"], to_micros(datetime.fromisoformat(data["at"])))
        found.setdefault((note["subscriber"], name), len(found))
    return found


def problems(log, notes):
    received = _received(notes)
    for subscribed in only(notes, "subscribed"):
        due, lost = _due(log, subscribed["after"]), _due(lost_events(notes), subscribed["after"])
        for subscriber, name in received.keys() - due.keys() - lost.keys():
            yield f"{subscriber} got a webhook for {name}, which was not due"
        latest = {}
        for (subscriber, name), event in due.items():
            arrival, record = received.get((subscriber, name)), (subscriber, event["id"])
            if arrival is None:
                yield f"{subscriber} never got a webhook for {name}"
                continue
            if arrival < latest.get(record, 0):
                yield f"{subscriber} got the webhook for {name} out of order"
            latest[record] = arrival
