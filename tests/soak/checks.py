"""What must hold after a soak. Each check yields its problems."""

import io
import json
from collections import Counter, defaultdict

from erstwhile import NotFound
from tests.soak.app import ACCOUNTS, TOTAL, Account, Balances, InlineBalances
from tests.soak.journal import only
from tests.soak.operations import OPERATIONS
from tests.soak.writer import ACKNOWLEDGED, NOT_STORED, UNKNOWN


def read_log(engine):
    file = io.BytesIO()
    engine.export(file)
    return [
        line for line in map(json.loads, file.getvalue().splitlines()) if line["kind"] == "event"
    ]


def attempts(notes):
    """Every attempt with its outcome, which is unknown if the writer was killed first."""
    outcomes = {note["attempt"]: note["outcome"] for note in only(notes, "answered")}
    return [n | {"outcome": outcomes.get(n["attempt"], UNKNOWN)} for n in only(notes, "tried")]


def acknowledged(notes):
    return {a["op"]: a["kind"] for a in attempts(notes) if a["outcome"] == ACKNOWLEDGED}


def commits(events):
    found = defaultdict(list)
    for event in events:
        found[event["transaction"]].append(event)
    return found.values()


def idleness(notes):
    """Every other check passes on a run in which nothing happened."""
    kinds = set(acknowledged(notes).values())
    yield from (f"no {kind} was acknowledged" for kind in OPERATIONS if kind not in kinds)
    if not only(notes, "rebuilt"):
        yield "no rebuild finished"
    if not only(notes, "announced"):
        yield "the worker delivered nothing"


def writes(engine, log, notes):
    tried = {attempt["attempt"]: attempt for attempt in attempts(notes)}
    stored = defaultdict(list)
    # A receipt carries the context of the write that caused it.
    for commit in commits(e for e in log if e["type"] != "receipt"):
        if id := (commit[0]["metadata"] or {}).get("attempt"):
            if id not in tried:
                yield f"attempt {id} is in the log, and no writer made it"
                continue
            if tried[id]["outcome"] == NOT_STORED:
                yield f"attempt {id} is in the log, though its writer was told otherwise"
            stored[tried[id]["kind"], tried[id]["op"]].append(commit[-1])
    for op, kind in acknowledged(notes).items():
        if (kind, op) not in stored:
            yield f"{kind} {op} was acknowledged, and is lost"
    for (kind, op), copies in stored.items():
        if len(copies) > 1:
            yield f"{kind} {op} is stored {len(copies)} times"
        try:
            intact = OPERATIONS[kind].is_there(engine, op, copies[0])
        except (NotFound, KeyError):
            intact = False
        if not intact:
            yield f"{kind} {op} does not read back as it was written"


def order(log):
    versions = Counter()
    for expected, event in enumerate(log, 1):
        record = event["type"], event["id"]
        versions[record] += 1
        if (event["position"], event["version"]) != (expected, versions[record]):
            yield f"the log has a gap or a repeat at position {event['position']}"
            return


def ledger(engine, log):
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
    views = {"current state": {id: engine.get(Account, id).balance for id in ACCOUNTS}}
    for cls in (Balances, InlineBalances):
        views[cls.name] = {item.key: item.row.amount for item in engine.projection(cls).find()}
    for name, view in views.items():
        if view != dict(balances):
            yield f"{name} has {view}, and the log {dict(balances)}"


def effects(engine, log, notes):
    receipts = {event["id"] for event in log if event["type"] == "receipt"}
    posted = {str(event["position"]) for event in log if event["event"] == "posted"}
    yield from (f"the effect of position {p} never ran" for p in sorted(posted - receipts))
    yield from (f"an effect ran for position {p}, no posting" for p in sorted(receipts - posted))
    cards = {event["metadata"]["op"] for event in log if event["type"] == "erstwhile.card"}
    announced = {note["op"] for note in only(notes, "announced")}
    yield from (f"the delayed handler of {op} never ran" for op in sorted(cards - announced))
    yield from (f"a delayed handler ran for {op}, no card" for op in sorted(announced - cards))
    outbox = engine.status().outbox
    if outbox.depth or outbox.dead_letters:
        yield f"the outbox is not empty: {outbox}"
    yield from (f"run {run.id} never ended" for run in engine.runs.list(outcome="pending"))


def problems(engine, log, notes):
    yield from (note["text"] for note in only(notes, "problem"))
    yield from writes(engine, log, notes)
    yield from order(log)
    yield from ledger(engine, log)
    yield from effects(engine, log, notes)
    yield from (f"verify: {difference}" for difference in engine.verify(limit=20))
