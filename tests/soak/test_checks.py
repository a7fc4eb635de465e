"""The final checks notice each kind of damage."""

from datetime import UTC, datetime, timedelta
from unittest.mock import Mock

import pytest

from erstwhile import RebuildRequired, StoreBusy, UnreadableEvent
from erstwhile.domain.model.timers import MARK
from erstwhile.infrastructure.store.rows import DEAD
from tests.soak import questions
from tests.soak.checks import claims
from tests.soak.checks.idleness import mixed_writes
from tests.soak.journal import Journal, read
from tests.soak.model.accounts import ACCOUNTS, Posted
from tests.soak.model.holds import Placed, Reminded
from tests.soak.model.lockers import SCOPES
from tests.soak.model.members import REGULARS, SUSPECTS, Renamed
from tests.soak.operations import OPERATIONS
from tests.soak.reader import Reader
from tests.soak.tampering import tamper
from tests.soak.versions import OLDEST
from tests.soak.writer import ACKNOWLEDGED, NOT_STORED, Writer

pytestmark = pytest.mark.slow


def answer(journal, outcome):
    journal.note("tried", kind="tick", op="a", attempt="a-1", version=1)
    journal.note("answered", attempt="a-1", outcome=outcome, error=None)


def rename(app, id, **keys):
    with app.engine.context(version=app.version.number):
        app.engine.fire(app.Member, id, Renamed(**keys))


def member_event(position, id, version, **data):
    """As the log would have it, had the engine let it pass."""
    fields = {"type": "member", "event": "renamed", "metadata": {"version": version}}
    return fields | {"position": position, "id": id, "data": data}


IDLE = [
    *(f"no {kind} was acknowledged" for kind in OPERATIONS),
    *(f"nothing was written in {scope}" for scope in SCOPES),
    *(f"no {question.__name__} was answered" for question in questions.QUESTIONS),
    "no rebuild finished",
    "the worker delivered nothing",
    "no webhook was received",
    "no deploy finished",
    "no rollback finished",
    "no warm-up finished",
    "no worker fired the timer reminded",
    "no worker fired the timer expired",
    "no worker fired the timer archived",
    "no worker fired the timer nudged",
    *(
        f"no {kind} erasure was made by {code} code"
        for kind in ("fields", "person", "record")
        for code in ("the oldest", "newer")
    ),
    "no two versions wrote side by side",
]


def test_a_run_in_which_nothing_happened_fails(problems):
    assert problems().splitlines() == IDLE


def test_versions_that_only_follow_each_other_are_not_mixed(app, old, journal, tmp_path):
    writer = Writer(app, journal, seed=1)
    writer.write("tick", "a")
    Writer(old, Journal(tmp_path, "old"), seed=1).write("tick", "b")
    assert mixed_writes(read(tmp_path)) == []
    writer.write("tick", "c")
    assert [write["op"] for write in mixed_writes(read(tmp_path))] == ["b"]


def test_an_acknowledged_write_that_is_missing_is_noticed(journal, problems):
    answer(journal, ACKNOWLEDGED)
    assert "tick a was acknowledged, and is lost" in problems()


def test_a_write_that_is_stored_twice_is_noticed(app, journal, problems):
    writer = Writer(app, journal, seed=1)
    writer.write("tick", "a")
    writer.write("tick", "a")
    assert "tick a is stored 2 times" in problems()


def test_a_failed_write_that_was_stored_is_noticed(app, journal, problems):
    answer(journal, NOT_STORED)
    with app.engine.context(op="a", attempt="a-1"):
        OPERATIONS["tick"].write(app, "a")
    assert "its writer was told otherwise" in problems()


def test_half_a_transfer_is_noticed(app, problems):
    app.engine.fire(app.Account, ACCOUNTS[0], Posted(amount=-1))
    assert "the ledger is out of balance" in problems()


def test_a_deferred_effect_that_never_ran_is_noticed(app, journal, url, problems):
    writer = Writer(app, journal, seed=1)
    writer.write("transfer", "a")
    writer.write("card", "b")
    tamper(url, "DELETE FROM erstwhile_deliveries")
    found = problems()
    assert "the effect of position" in found
    assert "the delayed handler of b never ran" in found


def test_derived_rows_that_differ_from_the_log_are_noticed(url, problems):
    tamper(url, "UPDATE erstwhile_rows_inline_balances SET amount = 0")
    assert "verify: " in problems()


def test_a_deferred_effect_of_only_the_newer_versions_is_missed_too(url, problems):
    tamper(url, "DELETE FROM erstwhile_deliveries")
    assert "the notice of position" in problems()


def test_a_dead_letter_is_noticed(url, problems):
    tamper(url, f"UPDATE erstwhile_deliveries SET status = {DEAD!r}")
    assert "the outbox is not empty" in problems()


def test_wrong_answers_of_a_version_that_no_longer_runs_are_noticed(old, url, problems):
    old.engine.work()
    tamper(url, "DELETE FROM erstwhile_lookup_keys WHERE name = 'email'")
    found = problems()
    assert "version 1: lookup by email gives []" in found
    assert "version 1: verify: " in found


def test_unreadable_records_and_duplicates_of_a_new_claim_are_no_problem(
    app, old, journal, problems
):
    Writer(app, journal, seed=1).write("flag", "a")
    rename(old, REGULARS[0], email="a@example.com", nickname="same")
    rename(old, REGULARS[1], email="b@example.com", nickname="same")
    assert app.engine.verify()
    assert old.engine.verify()
    assert set(problems().splitlines()) <= set(IDLE)


def test_a_second_holder_of_the_common_claim_is_noticed():
    log = [
        member_event(1, "ada", version=1, email="same", nickname="ada"),
        member_event(2, "kim", version=1, email="same", nickname="kim"),
    ]
    assert list(claims.problems(log)) == ["the common claim got a second holder at position 2"]


def test_a_second_holder_is_noticed_if_its_version_has_the_claim():
    log = [
        member_event(1, "ada", version=1, email="ada", nickname="same"),
        member_event(2, "kim", version=2, email="kim", nickname="same"),
    ]
    [problem] = claims.problems(log)
    assert "took a held nickname at position 2" in problem


def test_a_lost_timer_is_noticed_though_another_version_would_fire_it(app, url, problems):
    app.engine.fire(app.Hold, "a", Placed())
    tamper(url, f"DELETE FROM erstwhile_lookup_keys WHERE name LIKE '{MARK}%'")
    assert "version 2 never fired the timer reminded of hold a" in problems()


def test_a_timer_that_fired_twice_is_noticed(app, problems):
    for event in (Placed(), Reminded(), Reminded()):
        app.engine.fire(app.Hold, "a", event)
    assert "the timer reminded of hold a fired 2 times" in problems()


def test_a_timer_is_early_only_before_the_shortest_wait_of_any_version(app, problems):
    start, shortest = datetime(2024, 1, 1, tzinfo=UTC), OLDEST.timers["reminded"]
    for id, wait in {"punctual": shortest, "hasty": shortest - timedelta(milliseconds=1)}.items():
        app.engine.fire(app.Hold, id, Placed(), at=start)
        app.engine.fire(app.Hold, id, Reminded(), at=start + wait)
    found = problems()
    assert "the timer reminded of hold hasty fired early" in found
    assert "punctual" not in found


def test_a_wrong_answer_is_a_failed_request(app, journal, url, problems):
    tamper(url, "DELETE FROM erstwhile_rows_inline_directory")
    Reader(app, journal).ask(questions.inline_projection, REGULARS[0])
    assert "inline_projection of regular-0 by version 2 failed" in problems()


@pytest.mark.parametrize("error", [RebuildRequired, UnreadableEvent])
def test_an_error_of_a_deploy_is_a_failed_request(app, journal, problems, monkeypatch, error):
    monkeypatch.setattr(app.engine, "get", Mock(side_effect=error("no")))
    monkeypatch.setattr(app.engine, "fire", Mock(side_effect=error("no")))
    Reader(app, journal).ask(questions.flagged_record, SUSPECTS[0])
    Writer(app, journal, seed=1).write("tick", "a")
    found = problems()
    assert "flagged_record of suspect-0 by version 2 failed" in found
    assert "tick a failed" in found


def test_a_read_of_a_busy_store_is_made_again(app, journal, problems, monkeypatch):
    member = app.engine.get(app.Member, REGULARS[0])
    monkeypatch.setattr(app.engine, "get", Mock(side_effect=[StoreBusy("no"), member]))
    Reader(app, journal).ask(questions.get, REGULARS[0])
    assert set(IDLE) ^ set(problems().splitlines()) == {"no get was answered"}
