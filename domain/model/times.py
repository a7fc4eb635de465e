"""Times, which are kept as whole microseconds since 1970, and moments in the past."""

from datetime import UTC, datetime, timedelta
from typing import NamedTuple, Self

from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.model.identity import count

MICROSECOND = timedelta(microseconds=1)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_FIRST = (datetime.min.replace(tzinfo=UTC) - _EPOCH) // MICROSECOND
_LAST = (datetime.max.replace(tzinfo=UTC) - _EPOCH) // MICROSECOND


def to_micros(time: object, what: str = "a time") -> int:
    """An aware datetime as microseconds."""
    if not isinstance(time, datetime):
        raise InvalidInput(f"{what} must be a datetime, not {type(time).__name__}")
    if time.utcoffset() is None:
        raise InvalidInput(f"{what} is naive ({time}); give it a time zone, such as tzinfo=UTC")
    micros = (time - _EPOCH) // MICROSECOND
    if not _FIRST <= micros <= _LAST:
        raise InvalidInput(f"{what} ({time}) is outside the years 1 to 9999 in UTC")
    return micros


def from_micros(micros: int) -> datetime:
    """Microseconds as a datetime in UTC."""
    return _EPOCH + MICROSECOND * micros


def duration(what: str, span: object) -> int:
    """A timedelta that is not negative, as microseconds."""
    if not isinstance(span, timedelta) or span < timedelta(0):
        raise InvalidInput(f"{what} must be a timedelta that is not negative, not {span!r}")
    return span // MICROSECOND


class Moment(NamedTuple):
    """Inclusive upper bounds on a record's events, named after the columns that they bound.

    No bound ever goes back within a record, so a moment selects a prefix of its history.
    """

    version: int | None = None
    at: int | None = None
    position: int | None = None
    recorded_at: int | None = None

    @classmethod
    def of(
        cls,
        version: int | None = None,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
    ) -> Self:
        """A moment from a caller's keywords."""
        return cls(
            None if version is None else count("version", version, least=-(2**62)),
            None if at is None else to_micros(at, "at"),
            None if position is None else count("position", position),
            None if known_at is None else to_micros(known_at, "known_at"),
        )

    def bounds(self) -> dict[str, int]:
        """The bounds that are set."""
        return {name: bound for name, bound in self._asdict().items() if bound is not None}

    def __str__(self) -> str:
        words = {"version": "at version", "at": "at", "position": "at position"}
        return " ".join(
            f"{words.get(name, 'as known at')} "
            f"{from_micros(bound).isoformat() if name.endswith('at') else bound}"
            for name, bound in self.bounds().items()
        )


NOW = Moment()
