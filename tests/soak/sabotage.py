"""Breaks the engine inside one process, to show that the soak notices."""

from erstwhile.writing import batching
from tests.soak.app import Audit


def remove_version_check():
    """For audits' commits only. Elsewhere the log's unique index would raise and give it away."""
    checks = batching.checks_of

    def unchecked(unit):
        batch = checks(unit)
        if Audit.__stored_name__ in unit.types_written():
            batch.versions = {}
        return batch

    batching.checks_of = unchecked
