"""`check` tells before a deploy what the new code would make of the store."""

from itertools import count

import pytest

from erstwhile import Event, Lifecycle, Transition
from tests.deploys.steps import join
from tests.deploys.versions import NEW_APP, OLD_APP, Joined, New, NewActivity, Old


class NeedsDomain(New, name="user"):
    def apply(self, event):
        self.nickname = event.email.split("@")[1]
        super().apply(event)


FAILING_APP = [NeedsDomain]


@pytest.fixture
def old(deploy):
    engine = deploy(*OLD_APP)
    join(engine, Old, "ada", "kim")
    engine.work()
    return engine


def test_check_names_each_record_on_which_apply_fails(old, cli):
    for id in ("legacy1", "legacy2"):
        old.fire(Old, id, Joined(email="no domain"))
    outcome = cli("check", "--app", f"{__name__}:FAILING_APP")
    assert outcome.status == 1
    for id in ("legacy1", "legacy2"):
        assert f"'{id}' at version 1 cannot be replayed: joined raised IndexError" in outcome.out
    assert "'ada'" not in outcome.out


def test_check_lists_what_is_due_and_stores_nothing(old, deploy, cli):
    before = old.status()
    outcome = cli("check", "--json", "--app", "tests.deploys.versions:NEW_APP")
    assert outcome.json == {"ok": True, "problems": [], "due": ["state", "activity"]}
    assert old.status() == before
    assert cli("rebuild", "--app", "tests.deploys.versions:NEW_APP").status == 0
    assert deploy(*NEW_APP).check().due == []


def test_check_names_each_record_that_could_not_be_stored_again(old, deploy):
    class Misfit(Old, name="user"):
        number: int = 0

        def apply(self, event):
            self.__dict__["number"] = self.id

    problems = deploy(Misfit).check().problems
    assert len(problems) == 2
    assert "'ada' could not be stored again" in problems[0]
    assert "'kim' could not be stored again" in problems[1]


def test_check_names_an_event_that_reads_differently_each_time(old, deploy):
    numbers = count()

    def numbered(data):
        return data | {"number": next(numbers)}

    class Numbered(Event, name="joined", version=2, upcasters={1: numbered}):
        email: str
        number: int

    class Varying(Old, name="user"):
        lifecycle = Lifecycle(Transition(Numbered, to="trial"))

    [problem] = deploy(Varying).check().problems
    assert "reads differently each time" in problem


def test_check_names_a_changed_projection_that_fails(old, deploy):
    class Failing(NewActivity):
        def fold(self, key, row, record):
            raise LookupError("no such row")

    [problem] = deploy(New, Failing).check().problems
    assert "activity" in problem
    assert "no such row" in problem


def test_check_names_up_to_a_limit_and_counts_the_rest(old, deploy, monkeypatch):
    monkeypatch.setattr("erstwhile.operations.checking._MOST_NAMED", 2)
    for id in "abcde":
        old.fire(Old, id, Joined(email="no domain"))
    *named, rest = deploy(NeedsDomain).check().problems
    assert (len(named), rest) == (2, "3 more records of user cannot be read")
