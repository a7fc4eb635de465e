import pytest


@pytest.fixture
def cards(engine):
    return engine.cards
