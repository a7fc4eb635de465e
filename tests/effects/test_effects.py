from contextlib import suppress

import pytest

from erstwhile import DefinitionError, EffectLoop, Lifecycle, Transition, current
from tests.support.models import Added, Counter, Drafted, Order, Paid, Voided
from tests.support.processes import in_threads


def counter(name="noisy", **options):
    class Noisy(Counter, name=name):
        lifecycle = Lifecycle(
            Transition(Added, to="open", **options), Transition(Added, source="open", **options)
        )

    return Noisy


def test_effects_run_in_order_see_the_new_state_and_commit_with_their_event(open_engine):
    def tally(aggregate, record):
        current().fire(Counter, "sum", Added(n=aggregate.total))

    seen = []
    cls = counter(effects=[tally, lambda *_: seen.append(current().get(Counter, "sum").total)])
    engine = open_engine([cls, Counter])
    engine.fire(cls, "a", Added(n=5), actor="ada", metadata={"why": "x"}, key="k")
    engine.fire(cls, "a", Added(n=5), key="k")
    [record] = engine.history(Counter, "sum")
    assert (record.cause, record.transaction, record.actor) == (1, 1, "ada")
    assert (record.metadata, seen) == ({"why": "x"}, [5])


def test_after_an_effect_raises_we_read_what_a_fresh_process_reads(open_engine):
    def fails(aggregate, record):
        current().fire(Counter, "side", Added())
        assert record.event.n > 0

    cls = counter(effects=[fails], deferred=[print])
    engine = open_engine([cls, Counter])
    with pytest.raises(AssertionError):
        engine.fire(cls, "a", Added(n=0))
    with engine.transaction():
        with pytest.raises(AssertionError):
            engine.fire(cls, "a", Added(n=0))
        engine.fire(cls, "a", Added(n=1))
    for each in (engine, open_engine([cls, Counter])):
        assert (each.get(cls, "a").version, each.get(Counter, "side").version) == (1, 1)
    assert engine.status().outbox.depth == 1


def test_a_chain_of_causes_can_be_followed_both_ways(open_engine):
    def branch(aggregate, record):
        for side in "lr" if len(aggregate.id) < 3 else "":
            current().fire(cls, aggregate.id + side, Added())

    def later(aggregate, record):
        if aggregate.id == "xrr":
            current().fire(Counter, "last", Added())

    cls = counter(effects=[branch], deferred=[later])
    engine = open_engine([cls, Counter])
    engine.fire(Counter, "unrelated", Added())
    engine.fire(cls, "x", Added())
    engine.work()
    below = engine.consequences(engine.history(cls, "x")[0])
    assert [record.id for record in below] == ["xl", "xll", "xlr", "xr", "xrl", "xrr", "last"]
    assert [record.id for record in engine.causes(below[-1])] == ["x", "xr", "xrr"]


def test_effects_that_fire_each_other_end_in_a_named_error(open_engine):
    a = counter("a", effects=[lambda *_: current().fire(b, "1", Added())])
    b = counter("b", effects=[lambda *_: current().fire(a, "1", Added())])
    engine = open_engine([a, b])
    with pytest.raises(EffectLoop, match="more than 32 effects deep"):
        engine.fire(a, "1", Added())
    assert engine.position() == 0


def test_of_approve_and_reject_one_wins_with_one_set_of_effects(open_engine):
    delivered = []

    def inline(aggregate, record):
        current().fire(Counter, f"{record.id} {record.target}", Added())

    def deferred(aggregate, record):
        delivered.append(f"{record.id} {record.target}")

    class Request(Counter):
        lifecycle = Lifecycle(
            Transition(Drafted, to="open"),
            Transition(Paid, source="open", to="yes", effects=[inline], deferred=[deferred]),
            Transition(Voided, source="open", to="no", effects=[inline], deferred=[deferred]),
        )

        def apply(self, event): ...

    engine = open_engine([Request, Counter])
    for id in "abcdefgh":
        engine.fire(Request, id, Drafted())
        in_threads(*(lambda e=e, id=id: engine.fire(Request, id, e) for e in (Paid(), Voided())))
    engine.work()
    winners = [f"{request.id} {request.state}" for request in engine.find(Request)]
    assert winners == [counter.id for counter in engine.find(Counter)] == delivered


def test_a_rollback_an_import_a_replay_and_a_rebuild_set_nothing_off(open_engine):
    calls = []

    def note(aggregate, record):
        calls.append(record.id)

    cls = counter(effects=[note], deferred=[note])
    engine = open_engine([cls])
    engine.listen(note)
    with suppress(RuntimeError), engine.transaction():
        engine.fire(cls, "rolled back", Added())
        raise RuntimeError
    assert calls.pop() == "rolled back"
    with engine.importing():
        engine.fire(cls, "imported", Added())
    engine.get(cls, "imported", version=1)
    engine.rebuild()
    engine.work()
    assert calls == []


def test_listeners_hear_commits_in_order_and_cannot_fail_them(engine, caplog):
    heard = []
    engine.listen(lambda counter, r: r.id == "a" and engine.fire(Counter, "echo", Added()))
    engine.listen(lambda *_: 1 / 0)
    stop = engine.listen(
        lambda counter, r: heard.append((r.position, counter.id, r.cause)), Counter
    )
    with engine.transaction():
        engine.fire(Counter, "a", Added())
        engine.fire(Counter, "b", Added())
        assert heard == []
    stop()
    engine.fire(Counter, "c", Added())
    assert heard == [(1, "a", None), (2, "b", None), (3, "echo", 1)]
    assert "ZeroDivisionError" in caplog.text


async def not_awaited(aggregate, record): ...


@pytest.mark.parametrize("deferred", [[lambda *_: None], [not_awaited], print])
def test_a_deferred_effect_is_a_plain_function_with_a_stable_name(deferred):
    with pytest.raises(DefinitionError):
        counter(deferred=deferred)


def test_a_listener_runs_in_its_events_scope(engine):
    engine.listen(lambda order, _: order.id == "a" and current().fire(Order, "b", Drafted()), Order)
    with engine.scope("other"), engine.transaction(), engine.scope("t"):
        engine.fire(Order, "a", Drafted())
    with engine.scope("t"):
        assert engine.counts(Order) == {"draft": 2}


def test_an_effect_that_only_returns_a_coroutine_is_an_error(open_engine):
    cls = counter(effects=[lambda *arguments: not_awaited(*arguments)])
    with pytest.raises(DefinitionError, match="nothing would run"):
        open_engine([cls]).fire(cls, "a", Added())
