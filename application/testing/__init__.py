"""Helpers for an application's own tests. They do not need pytest."""

from erstwhile.testing.clock import Clock
from erstwhile.testing.replays import assert_replays
from erstwhile.testing.scenario import Outcome, Scenario, given

__all__ = ["Clock", "Outcome", "Scenario", "assert_replays", "given"]
