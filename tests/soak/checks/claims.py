"""No commit took a key that another record held, if its version had the claim."""

from tests.soak.checks.log import of_type, written_by


def problems(log):
    events = [event for event in of_type(log, "member") if event["event"] != "flagged"]
    for event in joining_a_holder(events, "email"):
        yield f"the common claim got a second holder at position {event['position']}"
    for event in joining_a_holder(events, "nickname"):
        if written_by(event).has_nickname_claim:
            yield f"a version with the claim took a held nickname at position {event['position']}"


def joining_a_holder(events, claim):
    held = {}
    for event in events:
        id, key = event["id"], event["data"][claim]
        if held.get(id) != key and key in held.values():
            yield event
        held[id] = key
