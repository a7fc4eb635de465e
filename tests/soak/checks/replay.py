"""What one version must make of the log, worked out without the engine."""

from collections import Counter, defaultdict

from tests.soak.checks.log import of_type
from tests.soak.model.lockers import OVERALL

_HOLD_STATES = {
    "placed": "held",
    "reminded": "held",
    "nudged": "held",
    "expired": "expired",
    "archived": "archived",
}


class Replay:
    """Each record is a dict of its fields. An unreadable one stops at its last readable event."""

    def __init__(self, log, version):
        self._version = version
        self.accounts = defaultdict(Counter)
        self.members = defaultdict(lambda: {"score": 0})
        self.unreadable = set()
        self.holds = {}
        self._lockers = defaultdict(dict)
        for event in of_type(log, "account"):
            self.accounts[event["id"]].update(balance=event["data"]["amount"], score=version.weight)
        for event in of_type(log, "member"):
            self._apply_to_member(event)
        for event in of_type(log, "hold"):
            self.holds[event["id"]] = {"state": _HOLD_STATES[event["event"]]}
        for event in of_type(log, "locker"):
            self._apply_to_locker(event)

    def _apply_to_member(self, event):
        id = event["id"]
        if event["event"] == "flagged" and not self._version.is_newer:
            self.unreadable.add(id)
        if id not in self.unreadable:
            self.members[id].update(event["data"])
            self.members[id]["score"] += self._version.weight

    def _apply_to_locker(self, event):
        tenant, label = event["data"]["stamp"], event["data"]["label"]
        locker = self._lockers[tenant].setdefault(event["id"], {"stamps": tenant, "score": 0})
        locker["label"] = label
        locker["score"] += self._version.weight

    def lockers(self, scope):
        """Those that the scope sees."""
        return {id: self._lockers[scope.tenant][id] for id in scope.lockers()}

    def usage(self, scope):
        """The rows that the scope sees."""
        scores = {id: locker["score"] for id, locker in self.lockers(scope).items()}
        if scope.workspace is None:
            scores[OVERALL] = sum(scores.values())
        return {key: {"stamps": scope.tenant, "score": score} for key, score in scores.items()}

    def holders(self, field):
        """For each value of a member's field, the ids of those that have it, in order."""
        found = defaultdict(list)
        for id, member in sorted(self.members.items()):
            found[member[field]].append(id)
        return found
