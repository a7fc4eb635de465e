import random
import threading

import pytest

from erstwhile import Card, DefinitionError, InvalidCard, InvalidInput, LimitExceeded, WrongStage
from erstwhile.domain.cards.action import STAGES
from tests.support.models import day
from tests.support.processes import in_threads

SHORT = dict(zip(STAGES, ["VI", "VP", "VV", "SP", "SS", "SF", "II", "IA", "ID"], strict=True))


@pytest.fixture
def trace(cards):
    seen = []
    for stage in STAGES:
        cards.on(stage)(lambda card, act: seen.append(f"{SHORT[act.stage]}:{card.name}"))
    return seen


def each(stages, names):
    return [f"{stage}:{name}" for stage in stages.split() for name in names.split()]


def stored(engine):
    return sorted(card.name for card in engine.find(Card, state="live"))


def test_a_tree_with_a_late_subcard_runs_in_the_specified_order(engine, cards, trace):
    cards.on("validate", names="11")(lambda card, act: act.attach("112v"))
    cards.create("1", subcards={"11": {"subcards": {"111": {}}}, "12": {"subcards": {"121": {}}}})
    assert trace[-1] == "IA:121"
    engine.work()
    assert trace == [
        *each("VI VP", "1 11 111 12 121"),
        *["VV:1", "VV:11", "VV:111", "VI:112v", "VP:112v", "VV:112v", "VV:12", "VV:121"],
        *each("SP SS SF II IA ID", "1 11 111 112v 12 121"),
    ]


def test_missing_parts_are_made_between_the_store_handlers_and_the_write(engine, cards, trace):
    cards.create("1+2", subcards={"11": {}})
    engine.work()
    assert trace == [
        *each("VI VP VV SP", "1+2 11"),
        *["SS:1+2", *each("VI VP VV SP SS", "1"), *each("VI VP VV SP SS", "2"), "SS:11"],
        *each("SF II IA ID", "1+2 11 1 2"),
    ]


def test_every_card_runs_every_stage_once_in_order_never_ahead_of_its_parent(engine, cards, trace):
    rng, parents = random.Random(0), {}

    def grow(parent, depth):
        parents[name := f"c{len(parents)}"] = parent
        return name, {
            "subcards": dict(grow(name, depth - 1) for _ in range(rng.randrange(depth + 1)))
        }

    def attach(card, act):
        if len(parents) < 40 and rng.random() < 0.15:
            name, attributes = grow(card.name, 2)
            act.attach(name, **attributes)

    for stage in STAGES[:-1]:
        cards.on(stage)(attach)
    for seed in range(8):
        rng.seed(seed)
        parents.clear()
        trace.clear()
        with engine.scope(f"tenant-{seed}"):
            name, attributes = grow(None, 3)
            cards.create(name, **attributes)
            engine.work()
            assert len(cards.history("c0")[0].actions) == len(parents) == len(stored(engine))
        for name, parent in parents.items():
            steps = [step for step in trace if step[3:] == name]
            assert steps == each(" ".join(SHORT.values()), name), seed
            for stage in SHORT.values() if parent else ():
                assert trace.index(f"{stage}:{parent}") < trace.index(f"{stage}:{name}"), seed


@pytest.mark.parametrize("stage", STAGES)
def test_a_failure_leaves_nothing_in_the_first_six_stages_and_all_in_the_rest(
    engine, cards, trace, stage, caplog
):
    cards.on(stage, names="b", before="<lambda>")(lambda card, act: 1 / 0)
    if STAGES.index(stage) < 6:
        with pytest.raises(ZeroDivisionError):
            cards.create("a", subcards={"b": {}, "c": {}})
        assert (engine.position(), engine.status().outbox.depth) == (0, 0)
    else:
        cards.create("a", subcards={"b": {}, "c": {}})
        engine.work()
        assert (stored(engine), trace[-9:]) == (["a", "b", "c"], each("II IA ID", "a b c"))
        assert "ZeroDivisionError" in caplog.text


def test_every_error_is_reported_a_subcards_under_its_relative_name(cards):
    cards.on("validate")(lambda card, act: act.error("content", "is blank"))
    with pytest.raises(InvalidCard) as caught:
        cards.create("a", subcards={"+b": {"subcards": {"+c": {}}}, "d": {}})
    blank = ["content is blank"]
    assert caught.value.errors == {"content": ["is blank"], "+b": blank, "+b+c": blank, "d": blank}


@pytest.mark.parametrize(
    ("stage", "commits"), [("validate", 1), ("integrate", 2), ("integrate_with_delay", 2)]
)
def test_a_subsave_is_stored_at_once_and_joins_the_act(engine, cards, trace, stage, commits):
    def subsave(card, act):
        cards.create("log", content=f"{act.actor} {act.context['why']}")
        assert cards.get("log").version == 1

    cards.on(stage, names="a")(subsave)
    with engine.context(actor="ada", why="test"):
        cards.create("a")
    engine.work()
    [act] = cards.history("log")
    assert ([action.name for action in act.actions], cards.get("log").content) == (
        ["a", "log"],
        "ada test",
    )
    assert (
        len({engine.history(Card, action.card)[0].transaction for action in act.actions}) == commits
    )
    assert [step for step in trace if "log" in step] == each(" ".join(SHORT.values()), "log")
    assert trace.index("II:a") < trace.index("II:log")


@pytest.mark.parametrize(
    ("stage", "name", "success", "kept", "last"),
    [
        ("store", "a", True, [], "SS:a"),
        ("finalize", "a", True, ["a", "b"], "SF:a"),
        ("validate", "b", True, ["a"], "VV:b"),
        ("integrate", "b", False, ["a", "b"], "II:b"),
        ("after_integrate", "a", True, ["a", "b"], "IA:a"),
    ],
)
def test_an_abort_stops_its_card(engine, cards, trace, clock, stage, name, success, kept, last):
    cards.on(stage, names=name)(lambda card, act: act.abort(success=success))
    assert (cards.create("a", subcards={"b": {}}) is None) == (kept == [])
    clock.now = day(1)
    engine.work()
    assert (stored(engine), [step for step in trace if step[3:] == name][-1]) == (kept, last)


def test_an_abort_with_failure_stores_nothing(engine, cards):
    cards.on("finalize", names="b")(lambda card, act: act.abort("no"))
    with pytest.raises(InvalidCard, match="b: no"):
        cards.create("a", subcards={"b": {}})
    assert engine.position() == 0


@pytest.mark.parametrize(
    ("allowed", "refused", "deed"),
    [
        (
            "validate",
            "prepare_to_store",
            lambda card, act: act.error("x", "y") or act.abort(success=True),
        ),
        ("prepare_to_store", "store", lambda card, act: act.detach("+b")),
        ("store", "finalize", lambda card, act: setattr(card, "content", "x")),
        ("after_integrate", "integrate_with_delay", lambda card, act: act.attach("late")),
    ],
)
def test_what_cannot_work_is_refused_with_the_stages_name(engine, cards, allowed, refused, deed):
    errors = []

    def attempt(card, act):
        try:
            deed(card, act)
        except WrongStage as error:
            errors.append(str(error))

    for stage in (allowed, refused):
        cards.on(stage, names=stage)(attempt)
        cards.create(stage, subcards={"+b": {}})
    engine.work()
    assert [f"in {refused} of" in error for error in errors] == [True]


def test_handlers_are_ordered_limited_skipped_and_requested(cards):
    seen = []
    limits = {
        "always": {"skippable": True},
        "first": {"before": "always", "actions": "update"},
        "typed": {"after": "first", "types": "person"},
        "content": {"changed": "content"},
        "long": {"when": lambda card, act: act.before and len(card.content) > 1},
        "extra": {"on_request": True},
    }
    for name, options in limits.items():
        cards.on("validate", name=name, names="A", **options)(
            lambda *_, name=name: seen.append(name)
        )
    cards.create("a")
    cards.update("a", type="Person", skip="always", request=["extra"])
    cards.update("a", content="long")
    assert " ".join(seen) == "always content first typed extra first typed always content long"
    with pytest.raises(InvalidInput, match="skippable"):
        cards.update("a", skip=["first"])
    with pytest.raises(DefinitionError, match="did you mean 'validate'"):
        cards.on("validat")(print)


def test_integration_waits_for_the_callers_own_transaction(engine, cards, trace):
    with pytest.raises(RuntimeError), engine.transaction():
        cards.create("lost")
        raise RuntimeError
    with engine.transaction():
        cards.create("kept")
        assert trace[-1] == "SF:kept"
    assert [step for step in trace if step.startswith("I")] == ["II:kept", "IA:kept"]


def test_two_threads_run_acts_without_seeing_each_others(engine, cards):
    both = threading.Barrier(2)

    @cards.on("finalize", names=["a", "b"])
    def meet(card, act):
        both.wait(60)
        cards.create(f"by {card.name}")
        both.wait(60)

    in_threads(lambda: cards.create("a"), lambda: cards.create("b"))
    assert [[a.name for a in cards.history(n)[0].actions] for n in "ab"] == [
        ["a", "by a"],
        ["b", "by b"],
    ]


def test_an_act_has_a_limit_on_depth_and_on_size(engine, cards):
    with pytest.raises(LimitExceeded, match="10,000 cards"):
        cards.create("wide", subcards={str(n): {} for n in range(10_000)})
    cards.on("validate", types="attaches")(
        lambda card, act: act.attach(card.name + "x", type="attaches")
    )
    cards.on("validate", types="saves")(
        lambda card, act: cards.create(card.name + "x", type="saves")
    )
    for type in ("attaches", "saves"):
        with pytest.raises(LimitExceeded, match="32 deep"):
            cards.create("x", type=type)
    assert engine.position() == 0


@pytest.mark.parametrize("stage", ["integrate", "integrate_with_delay"])
def test_a_subsave_keeps_its_own_skips_and_requests_to_the_end(engine, cards, stage):
    ran = []
    cards.on(stage, name="asked", on_request=True)(lambda card, _: ran.append(f"asked {card.name}"))
    cards.on(stage, name="usual", skippable=True)(lambda card, _: ran.append(f"usual {card.name}"))
    cards.on("finalize", names="A")(lambda *_: cards.create("B", request="asked", skip="usual"))
    cards.create("A")
    engine.work()
    assert ran == ["usual A", "asked B"]


@pytest.mark.parametrize(("locked", "faults"), [(["A+x", "A+y"], 2), (["A", "A+x", "A+y"], 3)])
def test_a_cascade_reports_every_fault(cards, locked, faults):
    cards.create("A", subcards={"+x": {}, "+y": {}})
    cards.on("validate", names=locked)(lambda card, act: act.error("name", "is locked"))
    for change in (lambda: cards.delete("A"), lambda: cards.update("A", name="B")):
        with pytest.raises(InvalidCard) as caught:
            change()
        assert len(caught.value.errors) == faults


@pytest.mark.parametrize("limit", [{"names": "A+x"}, {"types": "Locked"}, {"rights": "x"}])
def test_a_card_cannot_change_its_way_out_of_a_handler(cards, limit):
    cards.create("A+x", type="Locked")
    cards.on("validate", **limit)(lambda card, act: act.error("name", "is locked"))
    with pytest.raises(InvalidCard):
        cards.update("A+x", name="B", type="Basic")


@pytest.mark.parametrize("stage", ["validate", "integrate_with_delay"])
def test_a_handler_sees_its_parent_and_why_its_card_is_there(engine, cards, stage):
    seen = {}

    @cards.on(stage)
    def note(card, act):
        seen[card.name] = act.parent and act.parent.name, act.automatic, act.carried

    cards.create("A", subcards={"+x": {}})
    engine.work()
    cards.update("A", name="B")
    engine.work()
    assert [seen[name] for name in ("A", "A+x", "x", "B+x")] == [
        (None, False, False),
        ("A", False, False),
        ("A+x", True, False),
        ("B", False, True),
    ]


def test_a_handler_sees_and_can_change_its_pending_subcards(cards):
    @cards.on("validate", names="A")
    def fill(card, act):
        for subcard in act.subcards:
            subcard.content = f"below {card.name}"

    cards.create("A", subcards={"+x": {}})
    assert cards.get("A+x").content == "below A"
