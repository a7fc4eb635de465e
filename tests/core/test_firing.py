from datetime import datetime, timedelta, timezone
from decimal import Decimal

import pytest

from erstwhile import (
    Aggregate,
    Conflict,
    DefinitionError,
    GuardFailed,
    InvalidInput,
    InvalidTransition,
    KeyReused,
    Lifecycle,
    NotFound,
    Refused,
    TerminalState,
    Transition,
    UnknownEvent,
    current,
)
from tests.support.models import (
    T0,
    Added,
    Counter,
    Drafted,
    Invoice,
    LineAdded,
    Paid,
    Sent,
    Voided,
    day,
    sent_invoice,
)


def guarded(*guards):
    class Guarded(Counter):
        lifecycle = Lifecycle(
            Transition(Added, to="open"), Transition(Added, source="open", guards=guards)
        )

    return Guarded


def test_fire_returns_the_new_state_and_it_survives_a_restart(engine, open_engine):
    engine.fire(Invoice, "a", Drafted(customer="Acme"))
    invoice = engine.fire(Invoice, "a", LineAdded(amount="9.50"))
    assert (invoice.id, invoice.version, invoice.state) == ("a", 2, "draft")
    assert str(invoice.total) == "9.50"
    assert open_engine().get(Invoice, "a") == invoice


@pytest.mark.parametrize(
    ("id", "event", "error", "words"),
    [
        ("none", Added(), UnknownEvent, "drafted, line_added, sent"),
        ("none", Sent(), NotFound, "does not exist"),
        ("void", Sent(), TerminalState, "'void'"),
        ("void", Voided(), TerminalState, "'void'"),
        ("draft", Paid(), InvalidTransition, "'draft'.*'sent'"),
        ("draft", Drafted(), InvalidTransition, "creates"),
        ("draft", Sent(), GuardFailed, "at least one line"),
    ],
)
def test_fire_and_explain_refuse_alike_and_store_nothing(engine, id, event, error, words):
    for name in ("draft", "void"):
        engine.fire(Invoice, name, Drafted())
    engine.fire(Invoice, "void", Voided())
    with pytest.raises(error, match=words) as caught:
        engine.fire(Invoice, id, event)
    assert isinstance(caught.value, Refused) == (error is not NotFound)
    assert engine.explain(Invoice, id, event).reason == str(caught.value)
    assert not engine.can(Invoice, id, event)
    assert engine.position() == 3


def test_explain_gives_every_guard_with_its_result(open_engine):
    cls = guarded(lambda *_: "no", lambda *_: True, lambda *_: 1 / 0)
    engine = open_engine([cls])
    engine.fire(cls, "a", Added())
    found = engine.explain(cls, "a", Added())
    assert (found.state, found.sources, found.refusal.reason) == ("open", ("open",), "no")
    assert [guard.passed for guard in found.guards] == [False, True, None]


def test_available_marks_a_guard_that_needs_data_as_undecided(engine):
    assert [found.name for found in engine.available(Invoice, "a")] == ["drafted"]
    engine.fire(Invoice, "a", Drafted())
    found = {found.event: found.undecided for found in engine.available(Invoice, "a")}
    assert found == {LineAdded: True, Voided: False}


@pytest.mark.parametrize("verdict", [None, 1, [True]])
def test_a_guard_passes_only_by_returning_true(open_engine, verdict):
    cls = guarded(lambda *_: verdict)
    engine = open_engine([cls])
    engine.fire(cls, "a", Added())
    with pytest.raises(DefinitionError, match="not True, False or a reason"):
        engine.fire(cls, "a", Added())


def test_a_guard_changes_nothing_and_replay_runs_none(open_engine):
    calls = []

    def meddles(counter, event):
        calls.append(current().actor)
        counter.total = 99
        return True

    cls = guarded(meddles)
    engine = open_engine([cls])
    engine.fire(cls, "a", Added())
    assert engine.fire(cls, "a", Added(), actor="ada").total == 2
    assert engine.get(cls, "a", version=2).total == 2
    assert calls == ["ada"]


def test_a_guard_may_not_fire(open_engine):
    cls = guarded(lambda *_: bool(current().fire(Counter, "b", Added())))
    engine = open_engine([cls, Counter])
    engine.fire(cls, "a", Added())
    with pytest.raises(DefinitionError, match="not fire"):
        engine.fire(cls, "a", Added())


def test_an_apply_that_raises_leaves_no_trace_and_no_hole(open_engine):
    class Fragile(Counter):
        def apply(self, event):
            self.total += 1
            self.total //= event.n

    engine = open_engine([Fragile])
    with engine.transaction():
        held = engine.fire(Fragile, "a", Added())
        with pytest.raises(ZeroDivisionError):
            engine.fire(Fragile, "a", Added(n=0))
        assert engine.fire(Fragile, "a", Added()).total == 2
    assert (held.version, held.total) == (1, 1)
    assert [record.version for record in engine.history(Fragile, "a")] == [1, 2]


def test_a_field_needs_no_default_if_the_creating_event_sets_it(open_engine):
    class Named(Aggregate):
        customer: str
        lifecycle = Lifecycle(Transition(Drafted, to="new"))

        def apply(self, event):
            self.customer = event.customer

    engine = open_engine([Named])
    assert engine.fire(Named, "a", Drafted()) == engine.get(Named, "a", version=1)


def test_expected_version_names_both_versions(engine):
    engine.fire(Counter, "a", Added(), expected_version=0)
    with pytest.raises(Conflict, match=r"counter 'a' is at version 1, not the expected version 0"):
        engine.fire(Counter, "a", Added(), expected_version=0)
    assert engine.fire(Counter, "a", Added(), expected_version=1).version == 2


def test_a_repeated_key_returns_the_first_result_before_any_state_check(engine, open_engine):
    engine.fire(Invoice, "a", Drafted())
    first = engine.fire(Invoice, "a", LineAdded(amount=5), key="k")
    engine.fire(Invoice, "a", Voided())
    for each in (engine, open_engine()):
        assert each.fire(Invoice, "a", LineAdded(amount=5), key="k", expected_version=1) == first
    assert engine.position() == 3


@pytest.mark.parametrize("event", [LineAdded(amount=6), Sent()])
def test_a_key_with_another_event_or_other_data_is_refused(engine, event):
    engine.fire(Invoice, "a", Drafted())
    engine.fire(Invoice, "a", LineAdded(amount=5), key="k")
    with pytest.raises(KeyReused):
        engine.fire(Invoice, "a", event, key="k")


def test_a_key_belongs_to_one_record_and_works_inside_a_transaction(engine):
    with engine.transaction():
        for id in "aab":
            engine.fire(Counter, id, Added(), key="k")
    assert engine.position() == 2


def test_time_never_goes_back_within_a_record(engine, clock):
    for clock.now in (day(5), day(4)):
        engine.fire(Counter, "a", Added())
    with pytest.raises(InvalidInput, match="before the previous event"):
        engine.fire(Counter, "a", Added(), at=day(4))
    assert [record.at for record in engine.history(Counter, "a")] == [day(5), day(5)]


def test_recorded_at_never_goes_back_along_the_log(engine, clock):
    clock.now = day(3)
    engine.fire(Counter, "a", Added())
    clock.now = day(1)
    engine.fire(Counter, "b", Added())
    [record] = engine.history(Counter, "b")
    assert (record.at, record.recorded_at) == (day(1), day(3))


def test_times_are_aware_kept_to_the_microsecond_and_returned_in_utc(engine):
    time = datetime(1901, 2, 3, 4, 5, 6, 7, timezone(timedelta(hours=5, minutes=45)))
    engine.fire(Counter, "a", Added(), at=time)
    stored = engine.history(Counter, "a")[0].at
    assert (stored, stored.utcoffset()) == (time, timedelta(0))
    with pytest.raises(InvalidInput, match="naive"):
        engine.get(Counter, "a", at=datetime(2024, 1, 1))


def test_context_nests_and_is_merged_when_the_event_is_fired(engine):
    tags = ["x"]
    with engine.transaction(), engine.context(actor="ada", a=1, b=1, tags=tags) as outer:
        tags.append("later")
        with engine.context(b=2):
            engine.fire(Counter, "a", Added(), metadata={"a": 3})
        engine.fire(Counter, "a", Added(), actor="lee")
        with pytest.raises(TypeError):
            outer["a"] = 2
    engine.fire(Counter, "a", Added())
    assert [(r.actor, r.metadata) for r in engine.history(Counter, "a")] == [
        ("ada", {"a": 3, "b": 2, "tags": ["x"]}),
        ("lee", {"a": 1, "b": 1, "tags": ["x"]}),
        (None, {}),
    ]


def test_history_tells_the_whole_story_and_pages(engine):
    engine.fire(Counter, "other", Added())
    with engine.transaction():
        sent_invoice(engine, actor="ada")
    first, line, sent = engine.history(Invoice, "a")
    assert (first.source, first.target, sent.source, sent.target) == (
        None,
        "draft",
        "draft",
        "sent",
    )
    assert (line.event, line.position, line.at) == (LineAdded(amount=Decimal(10)), 3, T0)
    assert (line.transaction, line.cause, line.actor) == (2, None, "ada")
    assert engine.history(Invoice, "a", after=1, limit=1) == [line]
    assert engine.history(Invoice, "a", after=3) == []
    with pytest.raises(NotFound):
        engine.history(Invoice, "b")
