"""Helpers for an application's own tests. They need neither a store nor pytest."""

from erstwhile.testing.clock import Clock
from erstwhile.testing.scenario import Outcome, Scenario, given

__all__ = ["Clock", "Outcome", "Scenario", "given"]
