"""Erstwhile beside `eventsourcing` and hand-written SQL. docs/performance.md has the method."""
