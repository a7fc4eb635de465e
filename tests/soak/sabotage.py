"""Ways to break the engine, to show that the soak notices."""

import time

import psycopg

from erstwhile.infrastructure.store import generations, marks
from erstwhile.infrastructure.store.sqlite import store as sqlite_store
from erstwhile.projections.rebuild.builder import Builder
from erstwhile.writing import committing
from tests.soak.chaos import FAIL_OVER
from tests.soak.journal import only
from tests.soak.model.accounts import Audit
from tests.soak.writer import acknowledged


class Sabotage:
    # Outages would only delay what it has to show.
    faults = ("writer killed", "worker killed", "rebuild killed")

    def break_process(self):
        """Called in each process, before it opens its engine."""

    def break_server(self, url):
        """Called once, on PostgreSQL."""

    def has_struck(self, notes):
        """Whether the run may end."""
        raise NotImplementedError


class NoVersionCheck(Sabotage):
    """For audits' commits only. Elsewhere the log's unique index would raise and give it away."""

    def break_process(self):
        checks = committing.checks_of

        def unchecked(unit):
            batch = checks(unit)
            if Audit.__stored_name__ in unit.types_written():
                batch.versions = {}
            return batch

        committing.checks_of = unchecked

    def has_struck(self, notes):
        return "audit" in acknowledged(notes).values()


class NobodyFallsBehind(Sabotage):
    """A commit no longer marks the other versions' generations as behind."""

    def break_process(self):
        sqlite_store._LEAVE_BEHIND += " AND false"

    def break_server(self, url):
        _rewrite_append(url, "IF others > 0", "IF false")

    def has_struck(self, notes):
        return any("WrongAnswer" in note["text"] for note in only(notes, "problem"))


class NoTokenCheck(Sabotage):
    """A commit checks the versions that it has read, and not that they are the same events."""

    faults = (FAIL_OVER,)

    def break_process(self):
        append = sqlite_store.SQLiteStore._append

        def with_present_marks(store, connection, batch):
            for record, (version, _) in batch.versions.items():
                _, mark = connection.execute(sqlite_store._VERSION, record).fetchone() or (0, 0)
                batch.versions[record] = version, mark
            return append(store, connection, batch)

        sqlite_store.SQLiteStore._append = with_present_marks

    def break_server(self, url):
        _rewrite_append(url, " OR newest.mark <> c.mark", "")

    def has_struck(self, notes):
        return bool(only(notes, "failed over"))


class NoMarksRemembered(Sabotage):
    """An erasure knows only the marks of its own code."""

    def break_process(self):
        marks.known = lambda store: []

    def has_struck(self, notes):
        return any(
            each["kind"] == "fields" and not each["is_newer"] for each in only(notes, "erased")
        )


class ReadersNotHeldOff(Sabotage):
    """Readers go ahead with a generation that an erasure has taken rows from."""

    def break_process(self):
        update, reach = generations.update, Builder.reach

        def without_a_goal(db, generation, **changes):
            return update(db, generation, **changes | ({"goal": 0} if "goal" in changes else {}))

        def reach_and_dawdle(builder, upto):
            """So that it does not take luck for an erasure to come just then."""
            reached = reach(builder, upto)
            if "guest" in builder.derivation.name and not builder.store.in_transaction():
                time.sleep(0.3)
            return reached

        generations.update, Builder.reach = without_a_goal, reach_and_dawdle

    def has_struck(self, notes):
        return any("guest_" in note["text"] for note in only(notes, "problem"))


def _rewrite_append(url, old, new):
    with psycopg.connect(url, autocommit=True) as connection:
        sql = "SELECT pg_get_functiondef('erstwhile_append'::regproc)"
        (definition,) = connection.execute(sql).fetchone()
        assert old in definition
        connection.execute(definition.replace(old, new))


SABOTAGES = {
    "version-check": NoVersionCheck(),
    "falling-behind": NobodyFallsBehind(),
    "token-check": NoTokenCheck(),
    "remembered-marks": NoMarksRemembered(),
    "erasure-goal": ReadersNotHeldOff(),
}
