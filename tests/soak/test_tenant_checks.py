"""The checks notice whatever crosses from one tenant to another."""

import pytest

from tests.soak import tenant_questions
from tests.soak.checks import tenants
from tests.soak.expectations import WrongAnswer
from tests.soak.model.lockers import Labelled, Scope
from tests.soak.operations import OPERATIONS
from tests.soak.tampering import tamper
from tests.soak.writer import Writer

pytestmark = pytest.mark.slow

ACME = Scope("acme", None)


def locker_event(position, tenant, id, label):
    """As the log would have it, had the engine let it pass."""
    place = {"position": position, "tenant": tenant, "workspace": None, "id": id}
    return place | {"type": "locker", "data": {"stamp": tenant, "label": label}}


@pytest.fixture
def crossed(app):
    """A write of one tenant has landed in the other's locker."""
    with app.engine.scope(*ACME), app.engine.context(scope=list(ACME)):
        app.engine.fire(app.Locker, "hall-0", Labelled(stamp="globex", label="red"))


@pytest.mark.parametrize("question", tenant_questions.IN_A_SCOPE)
def test_each_read_notices_an_event_of_another_tenant(app, crossed, question):
    question(app, Scope("globex", None))
    with pytest.raises(WrongAnswer):
        question(app, ACME)


def test_the_final_checks_notice_an_event_of_another_tenant(crossed, problems):
    found = problems()
    assert "is stored in another scope" in found
    assert "saw a locker of another tenant" in found
    for question in ("get", "find", "lookup", "usage", "inline_usage"):
        assert f": {question} in {ACME} gives" in found


def test_a_row_that_another_workspace_can_see_is_noticed(app, url):
    tamper(url, "UPDATE erstwhile_rows_inline_usage SET _workspace = '' WHERE _key = 'south-0'")
    with pytest.raises(WrongAnswer):
        tenant_questions.scoped_rows(app, Scope("acme", "north"))


def test_an_effect_that_ran_in_another_tenant_is_noticed(app, journal, url, problems):
    Writer(app, journal, seed=1).write("own label", "a")
    other = "globex" if OPERATIONS["own label"].scope("a").tenant == "acme" else "acme"
    tamper(url, f"UPDATE erstwhile_deliveries SET tenant = '{other}' WHERE type = 'locker'")
    assert "ran in another scope than its write" in problems()


def test_a_label_may_have_one_holder_in_each_tenant():
    log = [
        locker_event(1, "acme", "hall-0", "red"),
        locker_event(2, "globex", "hall-1", "red"),
        locker_event(3, "acme", "hall-1", "red"),
    ]
    assert list(tenants.problems(log)) == ["a label of acme got a second holder at position 3"]
