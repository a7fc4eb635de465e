import re
import subprocess
import time
from datetime import timedelta
from types import SimpleNamespace

import pytest

from erstwhile import Engine, InvalidInput, LogRewound, NotFound, Refused, Run
from erstwhile.domain.redaction import redacted
from erstwhile.runs.writer import RunWriter
from tests.storage.test_rewinding import back_up  # noqa: F401
from tests.support.models import T0, Added, Counter
from tests.support.processes import PATIENCE, ROOT, child, in_threads

MINUTE, DAY = timedelta(minutes=1), timedelta(days=1)


def app(url, clock=None):
    engine = Engine(url, clock=clock, lock_timeout=PATIENCE)
    engine.runs.policy("sync", queued_stale_after=5 * MINUTE, running_stale_after=15 * MINUTE)
    return engine


@pytest.fixture
def engine(url, clock):
    with app(url, clock) as engine:
        yield engine


@pytest.fixture
def runs(engine):
    return engine.runs


def test_one_run_is_active_for_a_scope_type_and_identity(engine, runs):
    same = in_threads(*[lambda: runs.queue("sync", identity={"a": 1, "b": 2}).id] * 4)
    assert {*same} == {runs.queue("sync", identity={"b": 2, "a": 1}).id}
    with engine.scope("t"):
        others = [runs.queue("sync", identity={"a": 1, "b": 2}).id]
    runs.complete(same[0], "cancelled")
    others.append(runs.queue("sync", identity={"a": 1, "b": 2}).id)
    assert len({*same, *others}) == 3
    with pytest.raises(Refused):
        runs.complete(same[0], "succeeded")


def test_working_ends_a_run_as_it_went(runs):
    ids = [runs.queue("sync", identity={"n": n}, actor="ada").id for n in range(3)]
    with runs.working(ids[0]):
        assert runs.get(ids[0]).status == "running"
    with pytest.raises(KeyError), runs.working(ids[1]):
        raise KeyError("account")
    with runs.working(ids[2]) as work:
        work.failure("row 7 is bad", code="row")
        work.finish("partially_succeeded")
    assert [(r.outcome, [f.code for f in r.failures], r.initiator) for r in runs.list()] == [
        ("partially_succeeded", ["row"], "ada"),
        ("failed", ["KeyError"], "ada"),
        ("succeeded", [], "ada"),
    ]


def test_frequent_progress_does_not_flood_the_log_and_the_last_counts_are_kept(engine, runs, clock):
    runs.allow_counts("bytes")
    with runs.working(runs.queue("sync").id) as work:
        for n in range(600):
            clock.now = T0 + timedelta(seconds=n / 10)
            work.progress(processed=n, bytes=0.5)
        for bad in ({"procesed": 1}, {"total": "1"}, {"total": True}, {"total": float("nan")}):
            with pytest.raises(InvalidInput):
                work.progress(**bad)
    assert (engine.position(), work.run.counts) == (5, {"processed": 599, "bytes": 0.5})


def test_freshness_turns_at_the_threshold_and_the_reconciler_follows(engine, runs, clock):
    with engine.scope("t"):
        queued = runs.queue("sync")
    runs.policy("other", covered=False)
    uncovered = runs.queue("other")
    with pytest.raises(Refused), runs.working(runs.queue("sync").id) as work:
        clock.now = T0 + 5 * MINUTE - timedelta(microseconds=1)
        assert (runs.freshness(queued).state, runs.reconcile()) == ("fresh", [])
        clock.now = T0 + 5 * MINUTE
        work.progress()
        assert [r.reason_code for r in runs.reconcile(dry_run=True)] == ["run.stale_queued"]
        clock.now = T0 + 20 * MINUTE
        found = runs.freshness(work.run.id)
        assert (found.state, found.age, found.since) == (
            "likely_stale",
            15 * MINUTE,
            T0 + 5 * MINUTE,
        )
        engine.work()
        work.progress()
    forced = runs.get(work.run.id).forced
    assert (forced.kind, forced.source, forced.at) == (
        "stale_running",
        "scheduled_reconciler",
        clock.now,
    )
    assert (forced.evidence["threshold_seconds"], runs.reconcile()) == (900, [])
    assert [run.id for run in runs.list(freshness="reconciled_failed")] == [work.run.id]
    assert [run.id for run in runs.list(freshness="unknown")] == [uncovered.id]
    with engine.scope("t"):
        assert "picked" in runs.get(queued.id).reason


def test_a_heartbeat_that_gets_in_first_wins(runs, clock):
    with runs.working(runs.queue("sync").id) as work:
        clock.now = T0 + 20 * MINUTE
        runs.adapter("sync", lambda run: work.progress())
        assert runs.reconcile() == []
    assert work.run.outcome == "succeeded"


def test_an_adapter_settles_a_run_from_another_records_outcome(runs):
    runs.adapter(
        "backup", lambda run: ("succeeded", {"backup": 7}) if run.identity["done"] else None
    )
    done, busy = (runs.queue("backup", identity={"done": flag}).id for flag in (True, False))
    assert [run.id for run in runs.reconcile()] == [done]
    assert (runs.get(done).reason_code, runs.get(busy).outcome) == (
        "run.adapter_out_of_sync",
        "pending",
    )
    assert runs.freshness(done).display == "terminal_normal"


def test_the_bridge_ends_a_run_once(runs):
    id = runs.queue("sync").id
    for error in (TimeoutError("too slow"), OSError()):
        assert runs.fail(id, error).reason_code == "run.infrastructure_timeout_or_abandonment"


def test_a_check_reports_unsound_policies(runs):
    with pytest.raises(InvalidInput, match="positive"):
        runs.policy("x", queued_stale_after=MINUTE, running_stale_after=timedelta(0))
    runs.policy("endless", covered=False)
    runs.policy("long", covered=False, failure_bridge=True, expected_runtime=9.9 * MINUTE)
    assert [problem.split(":")[0] for problem in runs.check(retry_after=10 * MINUTE)] == [
        "endless",
        "long",
    ]


@pytest.mark.parametrize(
    "text",
    [
        "cannot reach postgresql://ada:hunter2@db/x",
        "https://hunter2@host/",
        "GET /in?access_token=hunter2&page=2",
        "{'password': 'a hunter2', 'user': 'ada'}",
        "Authorization: Basic hunter2",
        "sent Bearer hunter2",
        "AWS_SECRET_ACCESS_KEY=hunter2",
        "run --password hunter2",
    ],
)
def test_a_secret_is_taken_out_of_a_message(text):
    assert "hunter2" not in redacted(text)


def test_no_secret_reaches_the_log(engine, runs, sql):
    secret = {"api_key": "hunter2", "urls": ["https://a:hunter2@h"], "passes": 3}
    with pytest.raises(OSError), engine.context(**secret):
        run = runs.queue("sync", identity=secret, context=secret)
        with runs.working(run.id):
            raise OSError("password=hunter2 was refused")
    assert "hunter2" not in repr(sql("SELECT * FROM erstwhile_events"))
    assert (runs.get(run.id).context["passes"], len(engine.history(Run, run.id))) == (3, 3)


def work_for_ever(url, id):
    with app(url, lambda: T0).runs.working(id) as work:
        work.progress(processed=1)
        print("working", flush=True)
        time.sleep(600)


def test_the_reconciler_ends_the_run_of_a_killed_worker(runs, url, cli):
    id = runs.queue("sync").id
    program = f"from {__name__} import work_for_ever; work_for_ever({url!r}, {id!r})"
    with child("-c", program, stdout=subprocess.PIPE) as worker:
        assert worker.stdout.readline() == "working\n"
    options = ("--app", f"{__name__}:app", "--json")
    assert [
        run["id"] for run in cli("runs", "list", "--freshness", "likely_stale", *options).json
    ] == [id]
    assert cli("runs", "reconcile", *options).json[0]["reason_code"] == "run.stale_running"
    assert "has probably died" in cli("runs", "show", id).out


@pytest.mark.parametrize("kind", ["postgres"])
def test_the_documented_wiring_runs_on_procrastinate(engine, url):
    import procrastinate

    def connect(account):
        return SimpleNamespace(pull=[lambda: 40][account])

    queue = procrastinate.App(connector=procrastinate.PsycopgConnector(conninfo=url))
    wiring = {"engine": engine, "queue": queue, "connect": connect, "__name__": __name__}
    exec(re.search(r"```py\n(.*?)```", (ROOT / "docs/runs.md").read_text(), re.S)[1], wiring)
    with queue.open():
        queue.schema_manager.apply_schema()
        ids = [wiring["start_sync"](account).id for account in (0, 1)]
    queue.run_worker(wait=False, install_signal_handlers=False, listen_notify=False)
    good, bad = map(engine.runs.get, ids)
    assert (good.outcome, good.counts) == ("succeeded", {"processed": 40})
    assert (bad.outcome, bad.reason_code) == ("failed", "run.queue_failure_bridge")


@pytest.mark.parametrize(
    "context",
    [
        {"secrets": {"a": "S3"}},
        {"tokenValue": "S3", "dbPass": "S3", "passwords": ["S3"]},
        {"argv": ["--password", "S3"], "headers": [["Authorization", "Basic S3"]]},
        {"https://u:S3@h": 1},
    ],
)
def test_a_secret_is_hidden_however_its_name_is_written(engine, context):
    run = engine.runs.queue("sync", context={**context, "bypass": "seen"})
    assert ("S3" in str(run.context), run.context["bypass"]) == (False, "seen")


def test_a_failing_transaction_does_not_put_a_run_back_in_the_queue(engine):
    id = engine.runs.queue("sync").id
    with pytest.raises(KeyError), engine.transaction(), engine.runs.working(id):
        raise KeyError
    assert engine.runs.get(id).outcome == "failed"


def test_the_failure_bridge_finds_a_tenants_run_from_outside_any_scope(engine):
    with engine.scope("acme", "north"):
        id = engine.runs.queue("sync").id
    with engine.scope("globex"), pytest.raises(NotFound):
        engine.runs.fail(id, "lost")
    assert engine.runs.fail(id, "lost").outcome == "failed"


def test_a_run_with_no_policy_is_ended_after_a_day_of_silence(engine, runs, clock):
    with engine.scope("t", "w"):
        queued = runs.queue("other")
    with pytest.raises(Refused), runs.working(runs.queue("other").id) as work:
        clock.now = T0 + DAY - timedelta(microseconds=1)
        work.progress()
        assert runs.reconcile() == []
        clock.now = T0 + DAY
        assert [run.id for run in runs.reconcile()] == [queued.id]
        clock.now = T0 + 2 * DAY
        assert engine.work() == []
    assert runs.get(work.run.id).reason_code == "run.stale_running"
    assert runs.queue("other").status == "queued"


def test_a_run_keeps_the_limits_that_it_was_queued_with_in_every_process(runs, open_engine, clock):
    runs.policy("endless", covered=False)
    runs.policy("shown", queued_stale_after=MINUTE, running_stale_after=MINUTE, reconcile=False)
    runs.policy("patient", queued_stale_after=timedelta.max, running_stale_after=timedelta.max)
    ids = [runs.queue(type).id for type in ("sync", "endless", "shown", "patient")]
    other = open_engine(clock=clock).runs
    other.policy("sync", queued_stale_after=DAY, running_stale_after=DAY)
    other.policy("endless", queued_stale_after=MINUTE, running_stale_after=MINUTE)
    clock.now = T0 + 5 * MINUTE
    assert [run.id for run in other.reconcile()] == ids[:1]
    clock.now = T0 + 365 * DAY
    assert other.reconcile() == []
    assert [other.freshness(id).state for id in ids[1:]] == ["unknown", "likely_stale", "fresh"]


def test_a_run_that_stored_no_limits_gets_this_codes(runs, clock, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(RunWriter, "limits_for", lambda *_: None)
        covered, plain = runs.queue("sync"), runs.queue("other")
    clock.now = T0 + 5 * MINUTE
    assert [run.id for run in runs.reconcile()] == [covered.id]
    clock.now = T0 + DAY
    assert [run.id for run in runs.reconcile()] == [plain.id]


def test_a_run_whose_writes_were_lost_does_not_succeed(open_engine, back_up):  # noqa: F811
    engine = open_engine()
    runs = engine.runs
    engine.fire(Counter, "a", Added())
    with pytest.raises(LogRewound), runs.working(runs.queue("sync").id) as work:
        put_back = back_up()
        engine.fire(Counter, "lost", Added())
        put_back()
        engine.fire(Counter, "kept", Added())
    assert (work.run.outcome, work.run.failures[0].code) == ("failed", "LogRewound")
    with runs.working(runs.queue("sync").id) as work:
        engine.fire(Counter, "lost", Added())
    assert work.run.outcome == "succeeded"


def test_a_lost_heartbeat_does_not_fail_a_run(runs, back_up):  # noqa: F811
    with runs.working(runs.queue("sync").id) as work:
        put_back = back_up()
        work.progress(processed=1)
        put_back()
    assert (work.run.outcome, work.run.counts) == ("succeeded", {"processed": 1})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda runs, id: runs.fail(id, "lost", evidence=[1]), "evidence must be a mapping"),
        (lambda runs, id: runs.fail(id, None), "an exception or a message"),
        (lambda runs, id: runs.complete(id, "failed", failures=7), "an exception or a message"),
        (lambda runs, id: runs.check(retry_after=30), "retry_after must be a timedelta"),
    ],
)
def test_a_bad_argument_is_named_and_leaves_the_run_as_it_was(runs, call, message):
    id = runs.queue("sync").id
    with pytest.raises(InvalidInput, match=message):
        call(runs, id)
    assert runs.get(id).status == "queued"
