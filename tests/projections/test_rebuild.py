import gc
import os
import signal
import subprocess
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from functools import partial

import pytest

from erstwhile import Engine, Lifecycle, ProjectionFailed, Transition
from tests.support.models import (
    TYPES,
    Added,
    Addressed,
    Box,
    Counter,
    Invoice,
    Order,
    Paid,
    Put,
    User,
    sent_invoice,
)
from tests.support.processes import PATIENCE, ROOT, child, eventually, in_threads
from tests.support.projections import APP, Revenue, Trail, counted, trail

APP_NAME = "tests.support.projections:APP"
DERIVED = ["state_snapshots", "lookup_keys"]
PROJECTED = ["rows_revenue", "rows_orders", "rows_trail"]


@pytest.fixture
def engine(open_engine):
    engine = open_engine(APP)
    with engine.transaction():
        for n in range(30):
            sent_invoice(engine, f"i{n}", n + 1, f"c{n % 4}", snapshot=n % 5 == 0 or None)
            engine.fire(User, f"u{n % 4}", Addressed(email=f"e{n}", tags=[f"t{n % 3}"]))
            with engine.scope(f"t{n % 2}", "w"):
                sent_invoice(engine, f"o{n}", cls=Order)
        engine.fire(Invoice, "i3", Paid())
        for _ in range(250):
            engine.fire(Counter, "long", Added())
    engine.work()
    return engine


def dump(sql):
    """Every derived row, but those of the rebuilds' own runs."""
    rows = {name: sql(f"SELECT * FROM erstwhile_{name}") for name in PROJECTED}
    types = dict(sql("SELECT id, name FROM erstwhile_generations"))
    for name in DERIVED:
        stored = sql(f"SELECT * FROM erstwhile_{name}")
        typed = [(types[generation], *rest) for generation, *rest in stored]
        rows[name] = [(type, *rest) for type, *rest in typed if type != "erstwhile.run"]
    for (type,) in sql("SELECT name FROM erstwhile_generations WHERE kind = 'state'"):
        if type != "erstwhile.run":
            rows[f"{{present {type}}}"] = sql(f"SELECT * FROM {{present {type}}}")
    return {name: sorted(found, key=str) for name, found in rows.items()}


def add(engine, events):
    with engine.transaction():
        for n in range(events):
            engine.fire(Counter, str(n % 100), Added())


@pytest.mark.parametrize("workers", [1, 2])
def test_dropping_every_derived_row_and_rebuilding_gives_the_same(
    engine, sql, monkeypatch, workers
):
    monkeypatch.setattr("erstwhile.projections.state.building._PAGE", 7)
    before = dump(sql)
    for name in DERIVED + PROJECTED:
        sql(f"DELETE FROM erstwhile_{name}")
    for table in filter(lambda name: name.startswith("{present"), before):
        sql(f"DELETE FROM {table}")
    assert engine.verify() != []
    engine.rebuild(workers=workers)
    assert dump(sql) == before
    assert engine.verify() == []


def test_a_rebuild_brings_back_dropped_tables_and_keeps_views(engine, sql):
    before = dump(sql)
    sql("DROP TABLE erstwhile_state_snapshots")
    sql("CREATE VIEW report AS SELECT sum(lines) AS lines FROM erstwhile_rows_revenue")
    engine.rebuild()
    assert dump(sql) == before
    assert sql("SELECT lines FROM report") == [(30,)]


def test_a_rebuild_keeps_the_rows_of_types_that_it_does_not_know(engine, open_engine, sql):
    before = dump(sql)
    open_engine([Counter]).rebuild()
    assert dump(sql) == before


@pytest.mark.parametrize(
    ("edit", "named"),
    [
        (
            "UPDATE {present invoice} SET state = 'paid' WHERE id = 'i1'",
            "'i1': state is 'paid'",
        ),
        (
            "UPDATE {present invoice} SET data = replace(data, 'c1', 'x') WHERE id = 'i1'",
            "customer",
        ),
        ("UPDATE {present invoice} SET version = 9 WHERE id = 'i1'", "version is 9"),
        ("DELETE FROM erstwhile_state_snapshots WHERE version = 200", "'long' 200: is missing"),
        ("UPDATE erstwhile_lookup_keys SET id = 'x' WHERE key = 'e29'", "not accounted for"),
        ("UPDATE erstwhile_rows_revenue SET lines = 1 WHERE _key = 'c1'", "'c1': lines is 1"),
    ],
)
def test_verify_names_a_row_that_was_edited_by_hand(engine, sql, cli, edit, named):
    assert cli("verify", "--app", APP_NAME).status == 0
    sql(edit)
    outcome = cli("verify", "--app", APP_NAME)
    assert (outcome.status, named in outcome.out) == (1, True)


def test_a_rebuild_brings_changed_code_into_force(engine, open_engine):
    class Changed(User, name="user"):
        lifecycle = Lifecycle(
            Transition(Addressed, to="active"), claims={"upper": lambda user: user.email.upper()}
        )

    newer = open_engine([Changed])
    assert newer.status().stale == ["user"]
    newer.rebuild("state")
    assert (newer.status().stale, newer.lookup(Changed, "upper", "E29")[0].id) == ([], "u1")


def test_rebuilding_one_projection_leaves_the_other_to_its_own(engine):
    engine.rebuild("revenue")
    sent_invoice(engine, "new")
    add(engine, 3)
    engine.rebuild("trail")
    engine.work()
    assert engine.verify() == []
    assert [p.lag for p in engine.status().projections] == [0] * 4


def test_readers_never_see_a_half_built_table_and_writers_keep_writing(engine):
    done = threading.Event()

    def rebuild():
        try:
            return [engine.rebuild("state", "revenue") for _ in range(3)]
        finally:
            done.set()

    # Each takes a turn even if the rebuilds end before its thread is first run.
    def write():
        versions = []
        while not versions or not done.wait(0.002):
            versions.append(engine.fire(Counter, "busy", Added()).version)
        return versions

    def read():
        sizes = set()
        while not sizes or not done.is_set():
            sizes.add((len(engine.find(Invoice)), len(engine.projection(Revenue).find())))
        return sizes

    rebuilt, versions, sizes = in_threads(rebuild, write, read)
    assert (len(rebuilt), sizes) == (3, {(30, 4)})
    assert versions == list(range(1, engine.get(Counter, "busy").version + 1))
    assert engine.verify() == []


def test_two_rebuilds_of_one_projection_share_the_work(open_engine, monkeypatch):
    monkeypatch.setattr("erstwhile.infrastructure.store.log.BATCH", 10)
    monkeypatch.setattr("erstwhile.projections.state.building._PAGE", 10)
    engines = [open_engine([Counter, Trail]) for _ in range(3)]
    add(engines[0], 300)
    together = threading.Barrier(len(engines))

    def rebuild(engine):
        begun = set()

        # One that began after another had finished would have no work to share.
        def meet_at_the_start(name, done, total):
            if name not in begun:
                begun.add(name)
                together.wait(PATIENCE)

        return engine.rebuild(progress=meet_at_the_start)

    assert in_threads(*(partial(rebuild, engine) for engine in engines)) == [["state", "trail"]] * 3
    assert trail(engines[0]) == list(range(1, 301))
    assert engines[0].verify() == []


def test_a_rebuild_that_others_finish_and_then_repeat_succeeds(open_engine):
    slow, quick = open_engine([Counter, Trail]), open_engine([Counter, Trail])
    add(slow, 3)
    overtaken = threading.Event()

    def overtake(name, done, total):
        if not overtaken.is_set():
            overtaken.set()
            quick.rebuild("trail")
            quick.rebuild("trail")

    assert slow.rebuild("trail", progress=overtake) == ["trail"]


def test_a_failed_rebuild_leaves_the_live_table_and_nothing_else(engine, open_engine, sql):
    class Broken(Revenue):
        def fold(self, key, row, record):
            raise KeyError(key)

    before = dump(sql)
    with pytest.raises(ProjectionFailed, match="position 2"):
        open_engine([*TYPES, Broken]).rebuild("revenue")
    assert dump(sql) == before
    assert sql("SELECT name FROM erstwhile_meta WHERE name LIKE 'cursor %'") == []
    assert [each.name for each in engine.status().generations].count("revenue") == 1


def gated(engine, tmp_path):
    """A log at whose 4,501st event `Trail` waits for as long as the returned file exists."""
    gate = tmp_path / "gate"
    gate.touch()
    add(engine, 4500)
    engine.fire(Counter, "gate", Added(n=-1), metadata={"gate": str(gate)})
    add(engine, 500)
    return gate


def held_process(gate):
    reached = gate.with_name("gate.reached")
    return int(eventually(lambda: reached.exists() and reached.read_text()).split()[0])


def test_a_killed_rebuild_resumes_and_sees_every_position_once(open_engine, url, tmp_path):
    engine = open_engine(APP)
    gate = gated(engine, tmp_path)
    with child("-m", "erstwhile", "rebuild", "trail", "--db", url, "--app", APP_NAME):
        held_process(gate)
        add(engine, 10)
    gate.unlink()
    add(engine, 10)
    steps = []
    engine.rebuild("trail", progress=lambda name, done, total: steps.append(done))
    assert steps[0] == 4000
    assert [run.status for run in engine.runs.list()] == ["completed", "running"]
    open_engine(clock=lambda: datetime.now(UTC) + timedelta(minutes=3)).runs.reconcile()
    finished, killed = engine.runs.list()
    assert (finished.counts["processed"], killed.reason_code) == (
        finished.counts["total"],
        "run.stale_running",
    )
    assert trail(engine) == counted(engine)


@pytest.mark.parametrize("kind", ["postgres"])
def test_a_rebuild_on_dask_survives_the_death_of_a_worker(open_engine, url, tmp_path, cli):
    from distributed import LocalCluster

    engine = open_engine(APP)
    gate = gated(engine, tmp_path)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, env={"PYTHONPATH": str(ROOT)}, **options) as cluster,
        ThreadPoolExecutor(1) as thread,
    ):
        command = ("rebuild", "--scheduler", cluster.scheduler_address, "--app", APP_NAME)
        outcome = thread.submit(cli, *command, "--json")
        os.kill(held_process(gate), signal.SIGKILL)
        gate.unlink()
        assert "trail" in outcome.result().json["rebuilt"]
    assert trail(engine) == list(range(1, 5002))
    assert engine.verify() == []


def test_a_rebuild_holds_one_batch_at_a_time(new_url, monkeypatch):
    monkeypatch.setattr("erstwhile.infrastructure.store.log.BATCH", 100)
    monkeypatch.setattr("erstwhile.projections.state.building._PAGE", 100)

    def cost(filler):
        with Engine(new_url(), [Counter, Box, Trail]) as engine:
            with engine.transaction():
                engine.fire(Counter, "first", Added())
                for n in range(filler):
                    engine.fire(Box, str(n), Put(value="x" * 2000))
                engine.fire(Counter, "last", Added())
            gc.collect()
            tracemalloc.start()
            engine.rebuild()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            assert trail(engine) == [1, filler + 2]
        return peak

    # The first rebuild of a process also pays for imports and caches.
    cost(1)
    # The events are 12 MB, so holding a tenth of them would show.
    assert cost(6000) < cost(600) + 1_200_000


def test_the_worker_runs_projections_and_stops_cleanly(open_engine, url, cli):
    engine = open_engine(APP)
    command = ("-m", "erstwhile", "worker", "--db", url, "--app", APP_NAME)
    with child(*command, stderr=subprocess.PIPE) as worker:
        assert "working" in worker.stderr.readline()
        add(engine, 5)
        engine.projection(Trail).wait(timeout=60)
        worker.terminate()
        assert worker.wait(60) == 0
    add(engine, 1)
    assert "trail" in cli("status", "--app", APP_NAME).out
    assert cli("status", "--app", APP_NAME, "--json").json["projections"][2]["lag"] == 1
    assert cli("worker", "--once", "--app", APP_NAME).status == 0
    assert trail(engine) == list(range(1, 7))


@pytest.mark.parametrize("kind", ["postgres"])
def test_a_rebuild_keeps_row_level_security(engine, sql):
    sql("ALTER TABLE erstwhile_rows_orders ENABLE ROW LEVEL SECURITY")
    sql("CREATE POLICY one ON erstwhile_rows_orders USING (_tenant = 't0')")
    engine.rebuild("orders")
    assert sql(
        "SELECT relrowsecurity, polname FROM pg_class JOIN pg_policy ON polrelid = pg_class.oid "
        "WHERE pg_class.oid = 'erstwhile_rows_orders'::regclass"
    ) == [(True, "one")]
