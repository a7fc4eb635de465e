import pytest

from tests.support.models import Drafted, Invoice


@pytest.fixture
def engine(engine):
    with engine.transaction():
        for id in "abc":
            engine.fire(Invoice, id, Drafted(customer=id.upper()))
    return engine
