"""The checks excuse what a fail-over has taken, and nothing else."""

import time
from contextlib import contextmanager

import pytest

from tests.soak import copies, questions
from tests.soak.checks import subscriptions
from tests.soak.model.accounts import ACCOUNTS, Posted
from tests.soak.model.receipts import Issued, Receipt
from tests.soak.reader import Reader
from tests.soak.writer import ACKNOWLEDGED, Writer

pytestmark = pytest.mark.slow


@pytest.fixture
def writer(app, journal):
    return Writer(app, journal, seed=1)


@pytest.fixture
def losing(app, url, journal):
    """What is written in its block is lost."""

    @contextmanager
    def losing():
        with copies.of_file(url) as copy:
            yield
            began = time.time()
            copy.take_over()
            switch = {"began": began, "ended": time.time(), "witness": "witness"}
            lost = copy.old_log()[copy.position :]
            journal.note("failed over", kept=copy.position, lost=lost, **switch)

    return losing


def acknowledge(journal, op):
    """With no write behind it."""
    journal.note("tried", kind="tick", op=op, attempt=op, version=1)
    journal.note("answered", attempt=op, outcome=ACKNOWLEDGED, error=None)


def test_only_a_write_in_the_lost_stretch_may_be_missing(writer, journal, losing, problems):
    with losing():
        writer.write("tick", "taken")
        acknowledge(journal, "dropped")
    found = problems()
    assert "tick dropped was acknowledged, and is lost" in found
    assert "tick taken" not in found


def test_a_lost_write_that_is_acknowledged_again_must_be_there(writer, journal, losing, problems):
    with losing():
        writer.write("tick", "a")
    acknowledge(journal, "a")
    assert "tick a was acknowledged, and is lost" in problems()


def test_the_lost_stretch_must_have_been_sound(app, losing, problems):
    with losing():
        app.engine.fire(app.Account, ACCOUNTS[0], Posted(amount=-1))
    assert "the ledger is out of balance" in problems()


def test_only_a_lost_write_may_fail_to_read_back(app, writer, journal, losing, problems):
    with losing():
        writer.write("registration", "taken")
    for op in ("taken", "absent"):
        Reader(app, journal).ask(questions.get, op, rests_on=op)
    found = problems()
    assert "get of absent by version 2 failed" in found
    assert "get of taken" not in found


def test_an_effect_may_have_run_only_for_a_lost_event(app, writer, losing, problems):
    with losing():
        writer.write("card", "taken")
        app.engine.work()
    app.engine.fire(Receipt, "effect of nothing", Issued())
    found = problems()
    assert "the effect of nothing ran, and was not due" in found
    assert "taken" not in found


def test_a_transfer_that_was_built_on_another_balance_is_noticed(app, journal, problems):
    with app.engine.context(op="a", attempt="a-1"):
        app.engine.fire(app.Account, ACCOUNTS[0], Posted(amount=0))
    journal.note("answered", attempt="a-1", outcome=ACKNOWLEDGED, result={ACCOUNTS[0]: 1})
    assert "its writer was told 1, and the log gives 100" in problems()


@pytest.mark.parametrize(
    ("what", "rewinds", "events", "problem"),
    [
        ("spared", [], [], None),
        ("spared", [5], [], "raised LogRewound"),
        ("spared", [], ["a lost one"], "has other events than the log"),
        ("exposed", [3], [], None),
        ("exposed", [5], [], None),
        ("exposed", [], [], "raised LogRewound 0 times"),
        ("exposed", [2], [], "was sent back to 2, not between 3 and 5"),
        ("exposed", [6], [], "was sent back to 6, not between 3 and 5"),
        ("exposed", [5], ["a lost one"], "has other events than the log"),
    ],
)
def test_a_subscription_is_sent_back_as_far_as_it_must_be(what, rewinds, events, problem):
    stretch = {"types": [], "after": 0, "upto": 0, "read_before_copy": 3}
    notes = [
        {"what": "failed over", "witness": "w", "kept": 5},
        {"what": what, "by": "w", "rewinds": rewinds, "events": events, **stretch},
    ]
    expected = [f"the {what} subscription of w {problem}"] if problem else []
    assert list(subscriptions.problems([], notes)) == expected
