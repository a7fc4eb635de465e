"""A prepared store on SQLite, for the tests that damage it to see that a check notices."""

import pytest

from tests.soak.app import App
from tests.soak.examination import examine
from tests.soak.journal import Journal
from tests.soak.versions import INITIAL, OLDEST


@pytest.fixture
def url(tmp_path):
    return str(tmp_path / "soak.db")


@pytest.fixture
def journal(tmp_path):
    return Journal(tmp_path, "writer")


@pytest.fixture
def app(url, journal):
    with App(INITIAL, url, journal) as app:
        app.prepare()
        yield app


@pytest.fixture
def old(app, url, journal):
    with App(OLDEST, url, journal) as old:
        yield old


@pytest.fixture
def problems(app, url, tmp_path):
    return lambda: "\n".join(examine(url, tmp_path, [INITIAL, OLDEST])[1])
