"""Two versions of one application. Child processes and the command line import them too."""

from datetime import timedelta

from pydantic import BaseModel

from erstwhile import ANY, Aggregate, Event, Lifecycle, Projection, Transition

WEEK = timedelta(days=7)


class Joined(Event):
    email: str


class Moved(Event):
    email: str


class Visited(Event): ...


class Lapsed(Event): ...


class Nicknamed(Event):
    """Only the new code has it."""

    nickname: str


def email_of(user):
    return user.email


def domain_of(user):
    return user.email.partition("@")[2]


TRANSITIONS = (
    Transition(Joined, to="trial"),
    Transition(Moved, source=ANY),
    Transition(Visited, source=ANY),
)


class Old(Aggregate, name="user", scoped="optional"):
    email: str = ""

    lifecycle = Lifecycle(
        *TRANSITIONS,
        Transition(Lapsed, source="trial", to="lapsed", after=2 * WEEK),
        indexes={"domain": domain_of},
    )

    def apply(self, event):
        if isinstance(event, Joined | Moved):
            self.email = event.email


class New(Old, name="user"):
    """It adds two fields, an event and a claim, and has a shorter trial."""

    nickname: str = ""
    visits: int = 0

    lifecycle = Lifecycle(
        *TRANSITIONS,
        Transition(Nicknamed, source=ANY),
        Transition(Lapsed, source="trial", to="lapsed", after=WEEK),
        claims={"email": email_of},
        indexes={"domain": domain_of},
    )

    def apply(self, event):
        match event:
            case Joined() | Moved():
                self.email = event.email
            case Visited():
                self.visits += 1
            case Nicknamed():
                self.nickname = event.nickname


class Count(BaseModel):
    events: int = 0


class OldActivity(Projection[Count]):
    name = "activity"
    row = Count
    types = [Old]

    def keys(self, record):
        return [record.id]

    def fold(self, key, row, record):
        return Count(events=(row.events if row else 0) + 1)


class Names(BaseModel):
    names: str = ""


class NewActivity(Projection[Names]):
    name = "activity"
    version = 2
    row = Names
    types = [New]

    def keys(self, record):
        return [record.id]

    def fold(self, key, row, record):
        return Names(names=f"{row.names} {record.name}" if row else record.name)


class OldInlineActivity(OldActivity):
    inline = True


class NewInlineActivity(NewActivity):
    inline = True


OLD_APP = [Old, OldActivity]
NEW_APP = [New, NewActivity]
