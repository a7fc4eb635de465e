"""A record that this code cannot read holds up nothing else."""

from datetime import timedelta

import pytest

from erstwhile import (
    ANY,
    ClaimTaken,
    Event,
    F,
    Lifecycle,
    Transition,
    UnreadableEvent,
)
from tests.deploys.steps import ids, join, rows
from tests.deploys.versions import (
    WEEK,
    Joined,
    Lapsed,
    Moved,
    Nicknamed,
    Old,
    OldActivity,
    Visited,
    email_of,
)


class Paused(Event):
    days: int = 1


class PausedWithReason(Paused, name="paused"):
    reason: str = ""


def user(*transitions):
    class User(Old, name="user"):
        lifecycle = Lifecycle(
            Transition(Joined, to="trial"),
            Transition(Moved, source=ANY),
            Transition(Visited, source=ANY),
            Transition(Lapsed, source=ANY, to="lapsed", after=WEEK),
            *transitions,
            claims={"email": email_of},
        )

    return User


class Reader(user(Transition(Paused, source="trial", to="paused")), name="user"):
    def apply(self, event):
        if isinstance(event, Paused):
            timedelta(weeks=1) / event.days
        super().apply(event)


class Emails(OldActivity):
    types = [Reader]
    needs_state = True


# An event of other code that `Reader` cannot read, and the state that it leads to.
CAUSES = {
    "event": (Nicknamed(nickname="k"), "paused"),
    "field": (PausedWithReason(reason="holiday"), "paused"),
    "state": (Paused(), "frozen"),
    "apply": (Paused(days=0), "paused"),
}


@pytest.fixture(params=["event", "state", "apply"])
def cause(request):
    return request.param


def for_causes(*causes):
    return pytest.mark.parametrize("cause", causes)


@pytest.fixture
def Writer(cause):
    event, state = CAUSES[cause]
    return user(Transition(type(event), source="trial", to=state))


@pytest.fixture
def writer(Writer, deploy):
    return deploy(Writer)


@pytest.fixture
def reader(cause, writer, Writer, deploy):
    """It can read ada and lee, and of kim only the first of three events."""
    engine = deploy(Reader, Emails)
    join(engine, Reader, "ada", "kim", "lee")
    event, _ = CAUSES[cause]
    writer.fire(Writer, "kim", event)
    writer.fire(Writer, "kim", Visited())
    writer.fire(Writer, "lee", Visited())
    return engine


@for_causes(*CAUSES)
def test_every_call_that_would_return_the_record_raises(reader):
    for call in (
        lambda: reader.get(Reader, "kim"),
        lambda: reader.fire(Reader, "kim", Visited()),
        lambda: reader.find(Reader),
        lambda: reader.lookup(Reader, "email", "kim@x"),
    ):
        with pytest.raises(UnreadableEvent, match="'kim'"):
            call()
    assert reader.position() == 6


def test_other_records_and_the_readable_past_keep_working(reader):
    assert reader.fire(Reader, "lee", Visited()).version == 3
    assert ids(reader.find(Reader, state="trial")) == ["ada", "lee"]
    assert ids(reader.find(Reader, where=F("email") != "kim@x")) == ["ada", "lee"]
    assert ids(reader.lookup(Reader, "email", "lee@x")) == ["lee"]
    assert ids(reader.find(Reader, position=3)) == ["ada", "kim", "lee"]
    assert reader.get(Reader, "kim", version=1).email == "kim@x"


def test_a_filter_that_matches_the_last_readable_version_raises(reader):
    with pytest.raises(UnreadableEvent, match="'kim'"):
        reader.find(Reader, where=F("email") == "kim@x")


@for_causes("event", "field", "apply")
def test_a_total_that_needs_its_fields_is_refused_and_any_other_is_right(reader):
    has_email = F("email") != "nobody"
    for total in (
        lambda: reader.count(Reader, where=F("email") == "nobody"),
        lambda: reader.counts(Reader, where=has_email),
        lambda: reader.summarize(Reader, by="email"),
        lambda: reader.count(Reader, where=has_email, position=4),
        lambda: reader.count(Reader, where=has_email, state="paused"),
    ):
        with pytest.raises(UnreadableEvent, match="'kim'"):
            total()
    assert reader.count(Reader) == 3
    assert reader.count(Reader, where=has_email, state="trial") == 2
    assert reader.count(Reader, where=has_email & (F("id") != "kim")) == 2
    assert reader.count(Reader, where=has_email, position=3) == 3
    with reader.scope("acme"):
        assert reader.count(Reader, where=has_email) == 0


@for_causes("event", "field", "apply")
def test_the_same_holds_for_a_total_of_a_custom_field(reader):
    values, has_email = reader.values, F("email") != "nobody"
    reader.fields.define(Reader, "fee", "integer")
    values.set(Reader, "lee", {"fee": 3})
    for total in (values.sum, values.min, values.max, values.distinct):
        for moment in ({}, {"position": reader.position()}):
            with pytest.raises(UnreadableEvent, match="'kim'"):
                total(Reader, "fee", where=has_email, **moment)
    assert values.sum(Reader, "fee") == 3
    assert values.sum(Reader, "fee", where=has_email & (F("id") != "kim")) == 3


def test_it_is_counted_under_the_state_that_the_log_gives(reader, cause):
    _, state = CAUSES[cause]
    assert reader.counts(Reader) == {"trial": 2, state: 1}


@for_causes("event", "state")
def test_it_does_not_stop_a_search_for_stuck_records_that_would_not_return_it(reader, clock):
    clock.advance(WEEK)
    [(longest, _)] = reader.stuck(Reader, timedelta(days=1), limit=1)
    assert longest.id == "ada"


def test_it_keeps_the_claims_that_it_had(reader):
    with pytest.raises(ClaimTaken):
        reader.fire(Reader, "max", Joined(email="kim@x"))


def test_its_timers_are_left_to_the_code_that_can_read_it(reader, writer, Writer, clock):
    clock.advance(WEEK)
    assert reader.work() == []
    assert ids(reader.find(Reader, state="lapsed")) == ["ada", "lee"]
    assert reader.outbox.dead_letters() == []
    assert writer.work() == []
    assert writer.counts(Writer) == {"lapsed": 3}


@for_causes("state")
def test_a_projection_goes_on_with_a_record_that_may_come_back_to_a_known_state(reader):
    assert reader.work() == []
    assert rows(reader, Emails) == {"ada": 1, "kim": 3, "lee": 2}


@for_causes("event", "apply")
def test_a_projection_leaves_out_the_event_and_the_records_later_ones(reader, writer, Writer):
    assert reader.work() == []
    writer.fire(Writer, "kim", Visited())
    assert reader.work() == []
    assert rows(reader, Emails) == {"ada": 1, "kim": 1, "lee": 2}


def test_status_names_it(reader):
    [problem] = reader.status().unreadable
    assert "'kim'" in problem


def test_check_names_it(reader):
    assert any("'kim'" in problem for problem in reader.check().problems)


def test_verify_names_it_and_nothing_else(reader):
    reader.work()
    assert [difference.row for difference in reader.verify()] == ["'user' 'kim'"]


@for_causes("event", "state")
def test_a_rebuild_passes_over_what_only_other_code_knows(reader):
    before = reader.counts(Reader)
    assert reader.rebuild() == ["state", "activity"]
    assert reader.counts(Reader) == before


@for_causes("apply")
def test_a_rebuild_builds_everything_else_and_then_names_where_the_code_failed(reader, deploy):
    with pytest.raises(UnreadableEvent, match="'kim' at version 2 .* paused raised ZeroDivision"):
        reader.rebuild()
    impatient = deploy(Reader, Emails, catch_up_timeout=0)
    assert rows(impatient, Emails) == {"ada": 1, "kim": 1, "lee": 2}
    assert impatient.fire(Reader, "max", Joined(email="max@x")).version == 1


@for_causes("apply")
def test_an_error_from_apply_names_the_record_the_version_and_the_event(reader):
    for call in (
        lambda: reader.get(Reader, "kim"),
        lambda: reader.get(Reader, "kim", version=2),
        lambda: reader.find(Reader, position=4),
        lambda: reader.blame(Reader, "kim"),
        lambda: reader.diff(Reader, "kim", 1, 3),
        lambda: reader.fire(Reader, "kim", Visited()),
    ):
        with pytest.raises(UnreadableEvent, match="'kim' at version 2 .* paused raised") as caught:
            call()
        assert isinstance(caught.value.__cause__, ZeroDivisionError)


@for_causes("apply")
def test_a_projection_that_needs_state_names_where_apply_failed(reader):
    reader.work()
    [generation] = [each for each in reader.status().generations if each.name == "activity"]
    [problem] = reader.status().unreadable
    assert generation.unreadable == 1
    assert "'kim' at version 2 cannot be replayed: paused raised" in problem


def test_a_fire_whose_apply_fails_raises_that_error_with_a_note(deploy):
    engine = deploy(Reader)
    join(engine, Reader, "ada")
    with pytest.raises(ZeroDivisionError) as caught:
        engine.fire(Reader, "ada", Paused(days=0))
    [note] = caught.value.__notes__
    assert "'ada' at version 2" in note
    assert "paused" in note.lower()
    assert engine.position() == 1


def test_a_record_whose_first_event_is_unreadable_is_counted_and_matches_no_filter(deploy, old):
    Writer = user(Transition(Nicknamed, to="trial"))
    deploy(Writer).fire(Writer, "kim", Nicknamed(nickname="k"))
    join(old, Old, "ada")
    assert old.counts(Old) == {"trial": 2}
    assert ids(old.find(Old, where=F("email") != "")) == ["ada"]
    with pytest.raises(UnreadableEvent):
        old.fire(Old, "kim", Joined(email="kim@x"))
