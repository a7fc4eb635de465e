"""The cases that `eventsourcing` ships for recorders, on both of ours."""

from contextlib import ExitStack, closing
from uuid import uuid4

import pytest
from eventsourcing.persistence import ProcessRecorder
from eventsourcing.tests import persistence as cases

from erstwhile.infrastructure.store.opening import open_store
from erstwhile.infrastructure.store.recorder import Recorder
from tests.support.postgres import new_schema


class Ours:
    @pytest.fixture(autouse=True)
    def _store(self, request, tmp_path):
        with ExitStack() as stack:
            url = tmp_path / "store.db"
            if self.kind == "postgres":
                url = stack.enter_context(new_schema(request.getfixturevalue("postgres")))
            self.store = stack.enter_context(closing(open_store(url, lock_timeout=60)))
            yield

    def create_recorder(self):
        recorder = Recorder(self.store)
        assert isinstance(recorder, ProcessRecorder)
        return recorder

    def new_originator_id(self):
        return f"test-{uuid4()}"


class TestSQLiteApplication(Ours, cases.ApplicationRecorderTestCase):
    kind = "sqlite"

    def test_a_subscription_yields_old_and_new_events(self):
        self.optional_test_insert_subscribe()


class TestSQLiteTracking(Ours, cases.TrackingRecorderTestCase):
    kind = "sqlite"


class TestSQLiteProcess(Ours, cases.ProcessRecorderTestCase):
    kind = "sqlite"


class TestPostgresApplication(TestSQLiteApplication):
    kind = "postgres"


class TestPostgresTracking(TestSQLiteTracking):
    kind = "postgres"


class TestPostgresProcess(TestSQLiteProcess):
    kind = "postgres"
