"""Ways to break the engine, to show that the soak notices."""

import psycopg

from erstwhile.infrastructure.store.sqlite import store as sqlite_store
from erstwhile.writing import batching
from tests.soak.journal import only
from tests.soak.model.accounts import Audit
from tests.soak.writer import acknowledged


class Sabotage:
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
        checks = batching.checks_of

        def unchecked(unit):
            batch = checks(unit)
            if Audit.__stored_name__ in unit.types_written():
                batch.versions = {}
            return batch

        batching.checks_of = unchecked

    def has_struck(self, notes):
        return "audit" in acknowledged(notes).values()


class NobodyFallsBehind(Sabotage):
    """A commit no longer marks the other versions' generations as behind."""

    def break_process(self):
        sqlite_store._LEAVE_BEHIND += " AND false"

    def break_server(self, url):
        with psycopg.connect(url, autocommit=True) as connection:
            sql = "SELECT pg_get_functiondef('erstwhile_append'::regproc)"
            (definition,) = connection.execute(sql).fetchone()
            assert "IF others > 0" in definition
            connection.execute(definition.replace("IF others > 0", "IF false"))

    def has_struck(self, notes):
        return any("WrongAnswer" in note["text"] for note in only(notes, "problem"))


SABOTAGES = {"version-check": NoVersionCheck(), "falling-behind": NobodyFallsBehind()}
