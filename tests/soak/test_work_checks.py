"""The checks of timers and webhooks can fail."""

import pytest

from tests.soak.checks import timers, webhooks
from tests.soak.versions import INITIAL

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("received", "problem"),
    [
        ([("acme", 1), ("acme", 2), ("acme", 1)], None),
        ([("acme", 1)], "acme never got a webhook for position 2"),
        ([("acme", 2), ("acme", 1)], "out of order"),
        ([("acme", 1), ("acme", 2), ("globex", 2)], "globex got a webhook for position 2"),
    ],
)
def test_a_subscriber_must_get_its_own_events_in_order(received, problem):
    event = {"type": "locker", "tenant": "acme", "id": "l", "at": 0}
    log = [event | {"position": position} for position in (1, 2)]
    notes = [{"what": "subscribed", "after": 0}]
    for subscriber, position in received:
        data = {"position": position, "at": "1970-01-01T00:00:00+00:00"}
        notes.append({"what": "webhook received", "subscriber": subscriber, "data": data})
    found = list(webhooks.problems(log, notes))
    assert [problem in each for each in found] == ([True] if problem else [])


@pytest.mark.parametrize(
    ("event", "milliseconds", "problem"),
    [
        ("reminded", 901, "not dated at a deadline"),
        ("nudged", 1401, "not dated at a deadline"),
        ("nudged", 700, "nudged twice"),
    ],
)
def test_a_timer_must_be_dated_at_its_deadline(event, milliseconds, problem):
    events = [("placed", 0), ("nudged", 700), (event, milliseconds)]
    log = [{"type": "hold", "id": "h", "event": name, "at": ms * 1000} for name, ms in events]
    assert problem in "\n".join(timers.problems(log, [INITIAL]))
    assert problem not in "\n".join(timers.problems(log[:2], [INITIAL]))
