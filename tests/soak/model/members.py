"""Members, with claims, an index, and an event that the oldest version does not know."""

from pydantic import BaseModel

from erstwhile import Aggregate, Event, Lifecycle, Projection, Transition
from tests.soak.model.receipts import issue_receipt, send_notice

# They compete for a few e-mail addresses and nicknames.
REGULARS = [f"regular-{n}" for n in range(8)]
# The only records that are ever flagged.
SUSPECTS = [f"suspect-{n}" for n in range(3)]


class Registered(Event):
    email: str
    nickname: str
    city: str


class Renamed(Event):
    email: str
    nickname: str


class Flagged(Event): ...


def registration(id):
    """With keys that no other member ever takes."""
    return Registered(email=f"{id}@example.com", nickname=f"nick of {id}", city=f"city of {id}")


def _lifecycle(version):
    notices = [send_notice] if version.is_newer else []
    transitions = [
        Transition(Registered, to="active", deferred=notices),
        Transition(Renamed, source="active", deferred=[*notices, issue_receipt]),
    ]
    claims = {"email": lambda member: member.email}
    indexes = {}
    if version.is_newer:
        transitions.append(Transition(Flagged, source="active", deferred=[issue_receipt]))
    if version.has_nickname_claim:
        claims["nickname"] = lambda member: member.nickname
    if version.has_city_index:
        indexes["city"] = lambda member: member.city
    return Lifecycle(*transitions, claims=claims, indexes=indexes)


def member_type(version):
    weight = version.weight

    class Member(Aggregate):
        email: str = ""
        nickname: str = ""
        city: str = ""
        score: int = 0

        lifecycle = _lifecycle(version)

        def apply(self, event):
            self.score += weight
            for field, value in event:
                setattr(self, field, value)

    return Member


class Listing(BaseModel):
    email: str = ""
    score: int = 0


def directory_projections(version, member):
    weight = version.weight

    class Directory(Projection[Listing]):
        name = "directory"
        row = Listing
        types = [member]

        def keys(self, record):
            return [record.id]

        def fold(self, key, row, record):
            row = row or Listing()
            email = getattr(record.event, "email", row.email)
            return Listing(email=email, score=row.score + weight)

    class InlineDirectory(Directory):
        name = "inline_directory"
        inline = True

    return Directory, InlineDirectory
