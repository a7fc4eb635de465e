"""How the versions of the application differ. There is one for every number from 1."""

from datetime import timedelta
from typing import NamedTuple

_STEP = timedelta(milliseconds=300)
NUDGE_EVERY = timedelta(milliseconds=700)


class Version(NamedTuple):
    number: int

    @property
    def weight(self):
        """What an event adds to a score. No two versions agree, so each derives its own rows."""
        return self.number

    @property
    def is_newer(self):
        """Whether it has the fields, event, timer and deferred effect that the first one lacks."""
        return self.number > 1

    @property
    def has_nickname_claim(self):
        return self.number % 2 == 0

    @property
    def has_city_index(self):
        return self.number % 3 != 1

    @property
    def lookups(self):
        """The names of a member's claims and indexes, which are also those of their fields."""
        names = {"email": True, "nickname": self.has_nickname_claim, "city": self.has_city_index}
        return [name for name, is_there in names.items() if is_there]

    @property
    def timers(self):
        """Each timer's `after`, by the name of its event, in the order in which they fire."""
        reminded = _STEP * (1 + self.number % 3)
        found = {"reminded": reminded, "expired": reminded * 3}
        if self.is_newer:
            found["archived"] = _STEP
        return found


OLDEST = Version(1)
# Not the oldest, so that even a short run goes back to code that cannot read everything.
INITIAL = Version(2)
