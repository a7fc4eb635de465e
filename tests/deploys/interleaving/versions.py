"""Four versions of an application. Each has its code, and a plain description for the replay."""

from datetime import timedelta
from typing import NamedTuple

from pydantic import BaseModel

from erstwhile import ANY, Aggregate, Event, Lifecycle, Projection, Transition, snapshots
from tests.deploys.versions import (
    TRANSITIONS,
    Joined,
    Lapsed,
    Moved,
    Nicknamed,
    Visited,
    domain_of,
    email_of,
)


class Renewed(Event): ...


def lifecycle(*more, trial_days, **options):
    after = timedelta(days=trial_days) if trial_days else None
    return Lifecycle(
        *TRANSITIONS,
        Transition(Lapsed, source="trial", to="lapsed", after=after),
        Transition(Renewed, source="lapsed", to="trial"),
        *more,
        **options,
    )


NICKNAMING = Transition(Nicknamed, source=ANY)


class First(Aggregate, name="user", scoped=True):
    email: str = ""
    lifecycle = lifecycle(trial_days=14, indexes={"domain": domain_of})

    def apply(self, event):
        if isinstance(event, Joined | Moved):
            self.email = event.email


class Second(First, name="user"):
    visits: int = 0
    lifecycle = lifecycle(trial_days=3, claims={"email": email_of}, indexes={"domain": domain_of})

    def apply(self, event):
        super().apply(event)
        self.visits += isinstance(event, Visited)


class Third(Second, name="user"):
    lifecycle = lifecycle(
        NICKNAMING, trial_days=7, claims={"email": email_of}, snapshots=[snapshots.Count(2)]
    )

    def apply(self, event):
        super().apply(event)
        self.email = self.email.lower()


class Fourth(Third, name="user"):
    lifecycle = lifecycle(NICKNAMING, trial_days=None, indexes={"domain": domain_of})


class Positions(BaseModel):
    """Shows a missed, repeated or reordered event."""

    positions: list[int]


class Trail(Projection[Positions]):
    name = "trail"
    row = Positions

    def keys(self, record):
        return [record.aggregate.email if self.needs_state else record.name]

    def fold(self, key, row, record):
        return Positions(positions=[*(row.positions if row else []), record.position])


class FirstTrail(Trail):
    types = [First]


class SecondTrail(Trail):
    types = [Second]
    version = 2
    inline = True


class ThirdTrail(Trail):
    types = [Third]
    version = 3
    needs_state = True


class FourthTrail(Trail):
    types = [Fourth]
    version = 4
    inline = True
    needs_state = True


class Version(NamedTuple):
    cls: type[Aggregate]
    trail: type[Trail]
    trial_days: int | None
    lookups: tuple[str, ...]
    counts_visits: bool = True
    lowers_emails: bool = False
    knows_nicknames: bool = False


VERSIONS = [
    Version(First, FirstTrail, 14, ("domain",), counts_visits=False),
    Version(Second, SecondTrail, 3, ("email", "domain")),
    Version(Third, ThirdTrail, 7, ("email",), lowers_emails=True, knows_nicknames=True),
    Version(Fourth, FourthTrail, None, ("domain",), lowers_emails=True, knows_nicknames=True),
]
