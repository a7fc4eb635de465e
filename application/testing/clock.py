"""A clock that a test sets."""

from datetime import UTC, datetime, timedelta


class Clock:
    """For `Engine(clock=...)`. It stands still at `now`, which may be assigned."""

    def __init__(self, now: datetime = datetime(2024, 1, 1, tzinfo=UTC)) -> None:
        self.now = now

    def __call__(self) -> datetime:
        return self.now

    def advance(self, span: timedelta) -> datetime:
        """Move on, and return the new time."""
        self.now += span
        return self.now
