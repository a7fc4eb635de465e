"""No commit was built on a balance that the log does not have."""

from collections import Counter

from tests.soak.checks.log import of_type
from tests.soak.journal import only


def problems(log, notes):
    yield from _overdrawn_purses(log)
    yield from _misjudged_transfers(log, notes)


def _running_balances(events):
    balances = Counter()
    for event in events:
        balances[event["id"]] += event["data"]["amount"]
        yield event, balances[event["id"]]


def _overdrawn_purses(log):
    for event, balance in _running_balances(of_type(log, "purse")):
        if balance < 0:
            yield f"a guard judged a lost balance of purse {event['id']}, which now has {balance}"


def _misjudged_transfers(log, notes):
    results = {note["attempt"]: note.get("result") for note in only(notes, "answered")}
    for event, balance in _running_balances(of_type(log, "account")):
        told = results.get((event["metadata"] or {}).get("attempt"))
        if told and told[event["id"]] != balance:
            yield (
                f"the transfer at position {event['position']} was built on another balance: "
                f"its writer was told {told[event['id']]}, and the log gives {balance}"
            )
