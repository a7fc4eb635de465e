"""An export holds the log and the waiting work, and no version's derived rows."""

from io import BytesIO

import pytest

from tests.deploys.steps import generations, ids, join, rows
from tests.deploys.test_work import SENT, Thanking, Welcoming
from tests.deploys.versions import (
    NEW_APP,
    OLD_APP,
    WEEK,
    New,
    NewActivity,
    Nicknamed,
    Old,
    OldActivity,
)


def exported(engine):
    engine.export(file := BytesIO())
    file.seek(0)
    return file


@pytest.mark.parametrize("restorer", ["old", "new"])
def test_a_restored_store_serves_every_version_whichever_restored_it(
    deploy, new_url, clock, restorer
):
    old, new = deploy(*OLD_APP), deploy(*NEW_APP)
    join(old, Old, "ada", "kim")
    new.fire(New, "kim", Nicknamed(nickname="k"))
    assert old.work() == new.work() == []
    backup = exported(old)

    url = new_url()
    old, new = deploy(*OLD_APP, url=url), deploy(*NEW_APP, url=url)
    assert old.work() == new.work() == []
    assert (old if restorer == "old" else new).restore(backup).events == 3
    assert ids(new.lookup(New, "email", "kim@x")) == ["kim"]
    assert rows(new, NewActivity) == {"ada": "joined", "kim": "joined nicknamed"}
    assert rows(old, OldActivity) == {"ada": 1, "kim": 1}
    assert (old.counts(Old), len(generations(old))) == ({"trial": 2}, 2)
    clock.advance(WEEK)
    assert new.work() == new.verify() == []
    assert new.counts(New) == {"lapsed": 2}


def test_work_that_was_passed_over_is_restored_and_delivered(deploy, new_url):
    SENT.clear()
    thanking = deploy(Thanking)
    join(deploy(Welcoming), Welcoming, "ada")
    thanking.work()
    url = new_url()
    deploy(Thanking, url=url).restore(exported(thanking))
    assert deploy(Welcoming, url=url).work() == []
    assert SENT == ["welcome ada"]
