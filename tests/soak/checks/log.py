"""The log, and what must hold of it alone."""

import io
import json
from collections import Counter, defaultdict

from tests.soak.model.accounts import TOTAL
from tests.soak.versions import Version


def read_log(engine):
    file = io.BytesIO()
    engine.export(file)
    return [
        line for line in map(json.loads, file.getvalue().splitlines()) if line["kind"] == "event"
    ]


def commits(events):
    found = defaultdict(list)
    for event in events:
        found[event["transaction"]].append(event)
    return found.values()


def of_type(log, type):
    return [event for event in log if event["type"] == type]


def written_by(event):
    """The version of the writer that fired an event."""
    return Version(event["metadata"]["version"])


def order(log):
    versions = Counter()
    for expected, event in enumerate(log, 1):
        record = event["type"], event["tenant"], event["id"]
        versions[record] += 1
        if (event["position"], event["version"]) != (expected, versions[record]):
            yield f"the log has a gap or a repeat at position {event['position']}"
            return


def ledger(log):
    balances, versions = Counter(), {}
    for commit in commits(e for e in log if e["type"] in ("account", "audit")):
        for event in commit:
            if event["type"] == "account":
                balances[event["id"]] += event["data"]["amount"]
                versions[event["id"]] = event["version"]
            elif event["data"]["versions"] != versions:
                yield f"audit {event['id']} committed on a stale read"
        if balances.total() != TOTAL or min(balances.values()) < 0:
            yield f"the ledger is out of balance at position {commit[0]['position']}: {balances}"
            return
