"""Names for events. A position is not enough, since a fail-over gives it to another event."""

from datetime import UTC, datetime, timedelta

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def of_record(record):
    """From the event as the engine hands it out."""
    return _name(record.position, (record.recorded_at - _EPOCH) // timedelta(microseconds=1))


def of_event(event):
    """From the event as an export has it."""
    return _name(event["position"], event["recorded_at"])


def _name(position, recorded_at):
    return f"position {position} at {recorded_at}"
