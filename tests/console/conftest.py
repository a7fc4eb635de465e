import pytest

from erstwhile import ActivityRecorded, Case
from tests.support import everything
from tests.support.models import Drafted, Order

HOSTILE = "\"'></text><script>alert(1)</script><img src=x onerror=alert(1)>{{7*7}}"


@pytest.fixture
def engine(url):
    with everything.app(url) as engine:
        everything.write(engine)
        engine.fire(
            Case,
            HOSTILE,
            ActivityRecorded(activity=HOSTILE, attributes={HOSTILE: HOSTILE}),
            actor=HOSTILE,
        )
        engine.cards.create(HOSTILE, content=HOSTILE)
        engine.runs.fail(engine.runs.queue(HOSTILE).id, HOSTILE)
        with engine.scope("globex"):
            engine.fire(Order, "secret order", Drafted())
        yield engine
