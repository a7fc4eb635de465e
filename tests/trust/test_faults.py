import os
import shutil
import sqlite3
import subprocess
import tracemalloc
from contextlib import suppress
from typing import Any

import psycopg
import pytest
from pydantic import BaseModel

from erstwhile import (
    Aggregate,
    Engine,
    Event,
    InvalidInput,
    Lifecycle,
    LimitExceeded,
    StoreError,
    StoreUnavailable,
    Transition,
)
from erstwhile.domain.model import storable
from erstwhile.tools import Toolbox
from tests.support.models import TYPES, Added, Box, Counter, Drafted, Order, Put, day
from tests.support.postgres import Server, reserved_port
from tests.support.processes import PATIENCE, eventually, in_processes, in_threads
from tests.support.projections import Trail, counted, trail


def fire_with_keys(url):
    with Engine(url, TYPES, lock_timeout=PATIENCE) as engine:
        return [engine.fire(Counter, "a", Added(), key=str(n)).version for n in range(30)]


def test_a_key_from_two_processes_at_once_is_stored_once(engine, url):
    assert in_processes(fire_with_keys, [(url,)] * 2) == [list(range(1, 31))] * 2
    assert engine.position() == 30


def test_a_write_that_the_database_refuses_leaves_no_hole(engine, sql):
    engine.fire(Counter, "a", Added())
    sql("ALTER TABLE erstwhile_state_snapshots RENAME TO elsewhere")
    with pytest.raises(StoreError):
        engine.fire(Counter, "a", Added(), snapshot=True)
    sql("ALTER TABLE elsewhere RENAME TO erstwhile_state_snapshots")
    engine.fire(Counter, "a", Added())
    assert [(r.version, r.position) for r in engine.history(Counter, "a")] == [(1, 1), (2, 2)]


def test_a_past_read_is_a_prefix_whatever_the_clock_does(engine, clock):
    for number in (1, 1, 3, 2, 0, 4):
        clock.now = day(number)
        engine.fire(Counter, "a", Added())
    for bound in ("at", "known_at"):
        assert [engine.get(Counter, "a", **{bound: day(n)}).total for n in (1, 2, 3, 4)] == [
            2,
            2,
            5,
            6,
        ]


@pytest.mark.parametrize(
    "statement", ["UPDATE erstwhile_events SET at = 0", "DELETE FROM erstwhile_events"]
)
def test_the_database_refuses_to_change_the_log(engine, sql, statement):
    engine.fire(Counter, "a", Added())
    with pytest.raises((sqlite3.Error, psycopg.Error), match="append-only"):
        sql(statement)


def nested(depth):
    value = []
    for _ in range(depth - 1):
        value = [value]
    return value


def test_input_up_to_a_limit_is_kept_and_past_it_is_refused(engine, monkeypatch):
    for value in ("x" * (storable.MAX_EVENT - 100), nested(storable.MAX_NESTING - 1)):
        engine.fire(Box, "a", Put(value=value))
        assert engine.history(Box, "a")[-1].event.value == value
    for value in ("x" * storable.MAX_EVENT, nested(storable.MAX_NESTING), nested(5000)):
        with pytest.raises(LimitExceeded):
            engine.fire(Box, "a", Put(value=value))
        with pytest.raises(LimitExceeded):
            engine.fire(Box, "a", Put(), metadata={"x": value})
    monkeypatch.setattr("erstwhile.runtime.unit_of_work.MAX_TRANSACTION_EVENTS", 3)
    with pytest.raises(LimitExceeded, match="batches"), engine.transaction():
        for _ in range(4):
            engine.fire(Counter, "a", Added())
    assert engine.position() == 2


def doubled(part):
    for _ in range(60):
        part = [part, part]
    return part


class Node(BaseModel):
    children: list["Node"] = []


class Grown(Event):
    tree: Node = Node()
    copies: int = 0


class Tree(Aggregate):
    leaves: list[str] = []
    anything: Any = None
    lifecycle = Lifecycle(Transition(Grown, to="grown"))

    def apply(self, event):
        self.leaves = ["x" * 2**20] * event.copies


def doubled_tree():
    node = Node()
    for _ in range(40):
        node = Node(children=[node, node])
    return node


def in_context(engine, value):
    with engine.context(x=value):
        pass


DOORS = {
    "event": lambda e, v: e.fire(Box, "b", Put(value=v)),
    "bulk": lambda e, v: e.fire_many(Box, [("b", Put(value=v))]),
    "metadata": lambda e, v: e.fire(Box, "b", Put(), metadata={"x": v}),
    "observations": lambda e, v: e.fire(Box, "b", Put(), observations={"x": v}),
    "context": in_context,
    "adoption": lambda e, v: e.adopt(Tree, "t", state="grown", fields={"anything": v}),
    "custom value": lambda e, v: e.values.set(Box, "a", {"extra": v}),
    "field's default": lambda e, v: e.fields.define(Box, "more", "json", default=v),
    "member": lambda e, v: e.memberships.of(Box, "a").add("kim", role="r", attributes={"x": v}),
    "run's identity": lambda e, v: e.runs.queue("sync", identity={"x": v}),
    "run's context": lambda e, v: e.runs.queue("sync", context={"x": v}),
    "nested models": lambda e, _: e.fire(Tree, "t", Grown(tree=doubled_tree())),
    "state": lambda e, _: e.fire(Tree, "t", Grown(copies=10**5)),
}


def test_a_small_value_that_would_expand_past_a_limit_is_refused_at_every_door(open_engine):
    engine = open_engine([Box, Tree])
    engine.fire(Box, "a", Put())
    engine.fields.define(Box, "extra", "json")
    before, tools = engine.position(), Toolbox(engine, [Box], actor="bot")
    for value in (doubled(["x"]), ["x" * 2**20] * 10**5, [10**4000] * 10**5):
        for call in DOORS.values():
            with pytest.raises(InvalidInput, match="limit"):
                call(engine, value)
        answer = tools.call("box_fire_put", {"id": "b", "data": {"value": value}})
        assert answer["error"] == "LimitExceeded"
    assert engine.position() == before


def test_a_part_may_be_held_twice_within_the_limit(engine):
    part = {"a": [1, None]}
    assert engine.fire(Box, "a", Put(value=[part, part])).value == [part, part]


@pytest.mark.parametrize("call", ["fire_many", "adopt_many"])
def test_a_bulk_call_stops_at_the_transactions_limit(open_engine, monkeypatch, call):
    for module in ("runtime.unit_of_work", "writing.adopter"):
        monkeypatch.setattr(f"erstwhile.{module}.MAX_TRANSACTION", 2**20)
    engine, text, ids = open_engine([Box]), "x" * 2**17, range(400)
    items = {
        "fire_many": [(id, Put(value=text)) for id in ids],
        "adopt_many": [{"id": id, "state": "full", "fields": {"value": text}} for id in ids],
    }
    tracemalloc.start()
    try:
        with pytest.raises(LimitExceeded, match="batches"):
            getattr(engine, call)(Box, items[call])
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < len(text) * len(ids) / 4


def test_the_longest_names_together_fit_every_index(engine):
    def longest(size):
        return os.urandom(size // 2).hex()

    engine.fields.define(Order, "x", "text")
    with engine.scope(longest(254), longest(254)):
        order = engine.fire(Order, longest(1000), Drafted(), key=longest(1000), actor=longest(1000))
        engine.values.set(Order, order.id, {"x": longest(5000)})
        engine.memberships.of(Order, order.id).add(longest(1000), role=longest(1000))
    assert engine.verify() == []


@pytest.mark.skipif(not shutil.which("pgbouncer"), reason="PgBouncer is not installed")
def test_it_works_through_pgbouncer_in_transaction_mode():
    with Server() as server, reserved_port() as port:
        config = server.folder / "pgbouncer.ini"
        config.write_text(
            f"[databases]\npostgres = host=127.0.0.1 port={server.port} user=postgres\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
            "auth_type = any\npool_mode = transaction\ndefault_pool_size = "
            "3\nserver_round_robin = 1\n"
        )
        user = ["-u", server.folder.owner()] * (os.geteuid() == 0)

        def opened():
            with suppress(StoreUnavailable):
                return Engine(
                    f"postgresql://postgres@127.0.0.1:{port}/postgres?pgbouncer=true",
                    [Counter, Trail],
                    lock_timeout=PATIENCE,
                )

        with subprocess.Popen(["pgbouncer", "-q", *user, config]) as bouncer:
            try:
                with eventually(opened) as engine, engine.start_worker():
                    fired = in_threads(
                        *[lambda: [engine.fire(Counter, "a", Added()) for _ in range(25)]] * 4
                    )
                    engine.rebuild()
                    engine.projection(Trail).wait(timeout=60)
                    assert (sum(map(len, fired)), trail(engine), engine.verify()) == (
                        100,
                        counted(engine),
                        [],
                    )
            finally:
                bouncer.kill()
