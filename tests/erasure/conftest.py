import pytest

from erstwhile import Retries
from tests.erasure.people import TYPES


@pytest.fixture
def engine(open_engine, clock):
    return open_engine(TYPES, clock=clock, retries=Retries(attempts=1))
