"""What a version should answer, worked out from a list of events with none of the engine's code."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

from erstwhile import ClaimTaken, InvalidTransition, NotFound, UnreadableEvent

TARGETS = {"joined": "trial", "lapsed": "lapsed", "renewed": "trial"}


class Logged(NamedTuple):
    position: int
    tenant: str
    id: str
    name: str
    email: str | None
    at: datetime


@dataclass
class User:
    id: str
    since: datetime
    state: str = ""
    version: int = 0
    email: str = ""
    visits: int = 0
    is_readable: bool = True

    def key(self, lookup):
        return self.email if lookup == "email" else self.email.partition("@")[2]


class Replay:
    """One tenant's users and projection rows, as one version sees them."""

    def __init__(self, version, tenant, log):
        self.version = version
        self.users = {}
        self.trail = defaultdict(list)
        for event in log:
            if event.tenant == tenant:
                self.apply(event)

    def apply(self, event):
        user = self.users.setdefault(event.id, User(event.id, event.at))
        user.version += 1
        if event.name in TARGETS:
            user.state, user.since = TARGETS[event.name], event.at
        if event.name == "nicknamed" and not self.version.knows_nicknames:
            user.is_readable = False
        if not user.is_readable:
            return
        if event.email:
            user.email = self.as_stored(event.email)
        if event.name == "visited" and self.version.counts_visits:
            user.visits += 1
        row_key = user.email if self.version.trail.needs_state else event.name
        self.trail[row_key].append(event.position)

    def as_stored(self, email):
        return email.lower() if self.version.lowers_emails else email

    def refusals(self, event):
        """The errors with which a fire may be refused. With none, it must be stored."""
        user = self.users.get(event.id)
        if user is None and event.name != "joined":
            return (NotFound, InvalidTransition)
        if user and not user.is_readable:
            return (UnreadableEvent,)
        if user and (event.name == "joined" or (event.name, user.state) == ("renewed", "trial")):
            return (InvalidTransition,)
        if event.email and "email" in self.version.lookups:
            key = self.as_stored(event.email)
            holders = [each for each in self.users.values() if each.email == key]
            if holders and user not in holders:
                return (ClaimTaken,)
        return ()

    def find(self, matches):
        found = [user for _, user in sorted(self.users.items()) if matches(user)]
        if not all(user.is_readable for user in found):
            return UnreadableEvent
        return [shown(user) for user in found]

    def counts(self):
        return dict(Counter(user.state for user in self.users.values()))

    def due(self, now):
        """The ids of the users whose timer a worker fires."""
        if self.version.trial_days is None:
            return []
        latest_start = now - timedelta(days=self.version.trial_days)
        on_trial = [user for user in self.users.values() if user.state == "trial"]
        return [user.id for user in on_trial if user.is_readable and user.since <= latest_start]

    def problems(self):
        """How many records are unreadable, plus how many keys of a claim have several holders."""
        unreadable = sum(not user.is_readable for user in self.users.values())
        if "email" not in self.version.lookups:
            return unreadable
        holders = Counter(user.email for user in self.users.values())
        return unreadable + sum(count > 1 for count in holders.values())


def shown(user):
    """The same for the engine's record and for the replay's."""
    return user.id, user.version, user.state, user.email, getattr(user, "visits", 0)
