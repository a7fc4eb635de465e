"""Breaks the engine inside one process, to show that the soak notices."""

from erstwhile.core.unit import Unit
from tests.soak.app import Audit


def remove_version_check():
    """For audits' commits only. Elsewhere the log's unique index would raise and give it away."""
    checks = Unit.checks

    def unchecked(unit):
        batch = checks(unit)
        if any(step.key[0] == Audit.__stored_name__ for step in unit.steps):
            batch.checks = []
        return batch

    Unit.checks = unchecked
