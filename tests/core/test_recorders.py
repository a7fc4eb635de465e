"""The cases that `eventsourcing` ships for recorders, on both of ours."""

from contextlib import ExitStack, closing
from uuid import uuid4

import pytest
from eventsourcing.postgres import PostgresProcessRecorder
from eventsourcing.sqlite import SQLiteProcessRecorder
from eventsourcing.tests import persistence as cases

from erstwhile.infrastructure.opening import open_store
from tests.support.postgres import new_schema


class Ours:
    @pytest.fixture(autouse=True)
    def _store(self, request, tmp_path):
        with ExitStack() as stack:
            url = tmp_path / "store.db"
            if self.base is PostgresProcessRecorder:
                url = stack.enter_context(new_schema(request.getfixturevalue("postgres")))
            self.store = stack.enter_context(closing(open_store(url, lock_timeout=60)))
            yield

    def create_recorder(self):
        assert isinstance(self.store, self.base)
        return self.store

    def new_originator_id(self):
        return f"test-{uuid4()}"


class TestSQLiteApplication(Ours, cases.ApplicationRecorderTestCase):
    base = SQLiteProcessRecorder

    def test_a_subscription_yields_old_and_new_events(self):
        self.optional_test_insert_subscribe()


class TestSQLiteTracking(Ours, cases.TrackingRecorderTestCase):
    base = SQLiteProcessRecorder


class TestSQLiteProcess(Ours, cases.ProcessRecorderTestCase):
    base = SQLiteProcessRecorder


class TestPostgresApplication(TestSQLiteApplication):
    base = PostgresProcessRecorder


class TestPostgresTracking(TestSQLiteTracking):
    base = PostgresProcessRecorder


class TestPostgresProcess(TestSQLiteProcess):
    base = PostgresProcessRecorder
