"""How often the worker tries a delivery, and how long it may hold one."""

from dataclasses import dataclass
from datetime import timedelta

from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.model.identity import count
from erstwhile.domain.model.times import MICROSECOND, duration


@dataclass(frozen=True)
class Retries:
    """The wait starts at `first` and triples up to `longest`. After `attempts` comes a dead letter.

    A worker holds a delivery for the length of a `lease`, and renews that at most ten times.
    """

    attempts: int = 10
    first: timedelta = timedelta(seconds=1)
    longest: timedelta = timedelta(hours=1)
    lease: timedelta = timedelta(minutes=1)

    def __post_init__(self) -> None:
        count("attempts", self.attempts, least=1)
        duration("first", self.first)
        duration("longest", self.longest)
        if not duration("lease", self.lease):
            raise InvalidInput("a lease must be positive")

    def wait(self, failures: int) -> int:
        """Microseconds until the next attempt."""
        grown = self.first // MICROSECOND * int(3 ** min(failures - 1, 40))
        return min(grown, self.longest // MICROSECOND)
