"""In the log, no event, claim or effect has crossed from one tenant to another."""

from tests.soak.checks.claims import joining_a_holder
from tests.soak.checks.log import of_type
from tests.soak.model.lockers import LOCKERS, TENANTS


def problems(log):
    events = of_type(log, "locker")
    for event in events:
        if (event["tenant"], event["workspace"]) != (event["data"]["stamp"], LOCKERS[event["id"]]):
            yield f"the event at position {event['position']} is stored in another scope"
    for tenant in TENANTS:
        own = [event for event in events if event["tenant"] == tenant]
        for event in joining_a_holder(own, "label"):
            yield f"a label of {tenant} got a second holder at position {event['position']}"
    for receipt in of_type(log, "receipt"):
        yield from _effect_problems(receipt)


def _effect_problems(receipt):
    # A receipt carries the context of the write that caused it.
    tenant, workspace = (receipt["metadata"] or {}).get("scope", (None, None))
    if (receipt["tenant"], receipt["workspace"]) != (tenant, workspace):
        yield f"the {receipt['id']} ran in another scope than its write"
    if set(receipt["data"]["stamps"]) != ({tenant} if tenant else set()):
        yield f"the {receipt['id']} saw a locker of another tenant"
