"""Holds, which nothing but their timers ever moves on."""

from erstwhile import Aggregate, Event, Lifecycle, Transition
from tests.soak.versions import NUDGE_EVERY


class Placed(Event): ...


class Reminded(Event): ...


class Nudged(Event): ...


class Expired(Event): ...


class Archived(Event): ...


def hold_type(version):
    after = version.timers

    class Hold(Aggregate):
        lifecycle = Lifecycle(
            Transition(Placed, to="held"),
            # It stays in its state, so the lifecycle would not refuse a second reminder.
            Transition(Reminded, source="held", after=after["reminded"]),
            Transition(Nudged, source="held", every=NUDGE_EVERY),
            Transition(Expired, source="held", to="expired", after=after["expired"]),
            Transition(Archived, source="expired", to="archived", after=after.get("archived")),
        )

    return Hold
