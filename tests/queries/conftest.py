import pytest

from tests.queries.orders import IndexedOrder, Order


@pytest.fixture(params=[Order, IndexedOrder], ids=["plain", "indexed"])
def cls(request):
    return request.param


@pytest.fixture
def engine(open_engine, clock, cls):
    return open_engine([cls], clock=clock)
