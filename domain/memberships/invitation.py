"""A membership before its member exists, and when two addresses are the same."""

import unicodedata
from contextlib import suppress
from datetime import datetime
from hashlib import sha256
from typing import Any

from pydantic import Field

from erstwhile.domain.errors import InvitationRefused
from erstwhile.domain.memberships.target import Target
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event, Stamp
from erstwhile.domain.model.identity import ActorKind, kind_of
from erstwhile.domain.model.invisible import visible
from erstwhile.domain.model.lifecycle import Lifecycle, Transition

_SIGMA = "\N{GREEK SMALL LETTER SIGMA}"
_FINAL_SIGMA = "\N{GREEK SMALL LETTER FINAL SIGMA}"


def identity(address: str) -> str:
    """It ignores case and Unicode form. It keeps ß apart from ss, as the domain system does."""
    local, at, domain = visible(address).strip().rpartition("@")
    # `lower` gives a capital sigma another form at the end of a word. A domain may mean that form.
    local = local.lower().replace(_FINAL_SIGMA, _SIGMA)
    domain = unicodedata.normalize("NFKC", domain).replace(_SIGMA.upper(), _SIGMA).lower()
    return unicodedata.normalize("NFC", local + at + ".".join(map(_spelt_out, domain.split("."))))


def _spelt_out(label: str) -> str:
    if label.startswith("xn--"):
        with suppress(UnicodeError):
            spelt = label.removeprefix("xn--").encode("ascii").decode("punycode")
            if spelt.isprintable() and not spelt.isascii():
                return spelt
    return label


class Invited(Event):
    """An address was invited. Only a hash of the token is kept."""

    target: Target
    address: str
    roles: tuple[str, ...]
    attributes: dict[str, Any]
    token_hash: str
    invited_at: datetime
    expires_at: datetime | None


class Accepted(Event):
    """The invitation became this membership."""

    member: str
    membership: str


class Revoked(Event):
    """It was withdrawn, perhaps for a newer one."""

    replaced_by: str | None = None


class Declined(Event):
    """The invitee turned it down."""


class Expired(Event):
    """Its deadline passed."""


def hashed(token: str) -> str:
    """What is stored of a token, which is random enough to need no salt."""
    return sha256(token.encode(errors="replace")).hexdigest()


def _claim(it: "Invitation") -> str | None:
    """Format 1 went by the second part alone, and what it stored must not collide now."""
    if it.state != "pending":
        return None
    return it.target.key(identity(it.address), it.address.casefold())


class Invitation(Aggregate, name="erstwhile.invitation", scoped="optional"):
    """Its state is pending, accepted, declined, revoked or expired."""

    target: Target = Target()
    address: str = ""
    roles: tuple[str, ...] = ()
    attributes: dict[str, Any] = Field(default_factory=dict)
    token_hash: str = Field("", repr=False)
    invited_at: datetime | None = None
    expires_at: datetime | None = None
    membership: str | None = None
    invited_by: str | None = None
    invited_by_kind: ActorKind = None

    lifecycle = Lifecycle(
        Transition(Invited, to="pending"),
        Transition(Accepted, source="pending", to="accepted"),
        Transition(Revoked, source="pending", to="revoked"),
        Transition(Declined, source="pending", to="declined"),
        Transition(Expired, source="pending", to="expired", after=lambda it: it.expires_at),
        terminal=["accepted", "declined", "revoked", "expired"],
        snapshots=[],
        claims={"address": _claim},
        indexes={
            "ever": lambda it: it.target.key(),
            "target": lambda it: it.target.key() if it.state == "pending" else None,
            "invitee": lambda it: identity(it.address) if it.state == "pending" else None,
            "token": lambda it: it.token_hash,
        },
    )

    @property
    def role(self) -> str:
        """The last of the invited roles."""
        return self.roles[-1]

    def is_open(self, now: datetime) -> bool:
        """Expiry holds from the deadline on, whether or not a worker has recorded it."""
        return self.state == "pending" and (self.expires_at is None or now < self.expires_at)

    def require_open(self, now: datetime) -> None:
        """Refuse, with the reason, unless it can still be answered."""
        if not self.is_open(now):
            reasons = {"accepted": "used", "pending": "expired"}
            raise InvitationRefused(reasons.get(self.state, self.state))

    def apply(self, event: Event, stamp: Stamp) -> None:
        match event:
            case Invited():
                for name, value in event:
                    setattr(self, name, value)
                self.invited_by = stamp.actor and str(stamp.actor)
                self.invited_by_kind = kind_of(stamp.actor)
            case Accepted():
                self.membership = event.membership
