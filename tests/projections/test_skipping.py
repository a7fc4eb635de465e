"""An operator can skip the event that has stopped a projection."""

import io

import pytest
from pydantic import BaseModel

from erstwhile import AccessDenied, InvalidInput, Projection
from tests.support.models import Added, Counter


class Tally(Counter, scoped=True): ...


class Shares(BaseModel):
    total: int = 0
    last_seen: int = 0


class Sharing(Projection[Shares]):
    name, row, types, needs_state = "sharing", Shares, [Tally], True

    def keys(self, record):
        return [record.id]

    def fold(self, key, row, record):
        total = (row.total if row else 0) + 12 // record.event.n
        return Shares(total=total, last_seen=record.aggregate.version)


APP = [Tally, Sharing]


@pytest.fixture
def engine(open_engine):
    engine = open_engine(APP)
    with engine.scope("t"):
        for n in (1, 0, 2):
            engine.fire(Tally, "a", Added(n=n))
    assert len(engine.work()) == 1
    return engine


def row(engine, **moment):
    with engine.scope("t"):
        return engine.projection(Sharing).get("a", **moment)


def test_a_skip_is_recorded_shown_and_honoured_everywhere(engine, open_engine, new_url, cli):
    command = ("skip", "sharing", 2, "--reason", "a zero", "--actor", "ops")
    for _ in range(2):
        assert cli(*command, "--app", f"{__name__}:APP").status == 0
    assert engine.work() == []
    [status] = engine.status().projections
    [skip] = status.skipped
    assert (status.error, skip.position, skip.reason, skip.actor) == (None, 2, "a zero", "ops")
    assert "ZeroDivisionError" in skip.error
    assert "skipped: position 2 in sharing" in cli("status", "--app", f"{__name__}:APP").out
    with engine.scope("t"):
        engine.export(file := io.BytesIO())
    (restored := open_engine(APP, url=new_url())).restore(file)
    for each in (engine, restored):
        assert each.verify() == []
        each.rebuild()
        assert row(each) == row(each, position=3) == Shares(total=18, last_seen=3)


def test_only_the_event_that_stops_it_can_be_skipped_and_only_outside_a_tenant(engine):
    with pytest.raises(InvalidInput, match="failed at position 2"):
        engine.skip(Sharing, 3, reason="a typo")
    with engine.scope("t"), pytest.raises(AccessDenied):
        engine.skip(Sharing, 2, reason="mine")
    engine.skip("sharing", 2, reason="a zero")
    with pytest.raises(InvalidInput, match="has not stopped"):
        engine.skip(Sharing, 3, reason="too late")


def test_a_new_version_gets_the_event_again(engine, open_engine):
    class Mended(Sharing):
        version = 2

        def fold(self, key, row, record):
            return Shares(total=(row.total if row else 0) + 1)

    engine.skip(Sharing, 2, reason="a zero")
    mended = open_engine([Tally, Mended])
    mended.work()
    assert row(mended).total == 3
