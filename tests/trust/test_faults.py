import os
import shutil
import socket
import sqlite3
import subprocess
import threading
from contextlib import contextmanager, suppress

import psycopg
import pytest

from erstwhile import Engine, LimitExceeded, OutcomeUnknown, StoreError, StoreUnavailable
from erstwhile.domain.model import limits
from tests.support.models import TYPES, Added, Box, Counter, Drafted, Order, Put, day
from tests.support.postgres import Server, new_schema, reserved_port
from tests.support.processes import PATIENCE, eventually, in_processes, in_threads
from tests.support.projections import Trail, counted, trail


class Inline(Trail):
    inline = True


@contextmanager
def cutting_proxy(port):
    """Forwards to our server. Once `cut_at` is set, it lets that through and drops the answer."""

    def pump(source, sink, cut, upstream):
        with suppress(OSError):
            while (data := source.recv(65536)) and (upstream or not cut.is_set()):
                if upstream and proxy.cut_at and proxy.cut_at in data:
                    proxy.cut_at, proxy.refusing = None, proxy.stays_away
                    cut.set()
                sink.sendall(data)
        for end in (source, sink):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
        source.close()

    def accept():
        with suppress(OSError):
            while client := listener.accept()[0]:
                if proxy.refusing:
                    client.close()
                    continue
                server, cut = socket.create_connection(("127.0.0.1", port)), threading.Event()
                for ends in ((client, server, cut, True), (server, client, cut, False)):
                    threading.Thread(target=pump, args=ends, daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        proxy = threading.Thread(target=accept, daemon=True)
        proxy.cut_at, proxy.stays_away, proxy.refusing = None, False, False
        proxy.port = listener.getsockname()[1]
        proxy.start()
        yield proxy
        listener.shutdown(socket.SHUT_RDWR)


@pytest.fixture
def proxied(own_server):
    with new_schema(own_server.tcp_url) as url, cutting_proxy(own_server.port) as proxy:
        yield url.replace(f":{own_server.port}/", f":{proxy.port}/"), proxy


@pytest.mark.parametrize(("types", "cut_at"), [([], b'"added"'), ([Inline], b"COMMIT\0")])
def test_a_commit_whose_answer_is_lost_is_stored_once(proxied, types, cut_at):
    url, proxy = proxied
    with Engine(url, [Counter, *types]) as engine:
        engine.fire(Counter, "a", Added())
        proxy.cut_at = cut_at
        assert engine.fire(Counter, "a", Added()).version == 2
        assert (proxy.cut_at, engine.position(), engine.verify()) == (None, 2, [])


def test_a_store_that_stays_away_gives_outcome_unknown(proxied):
    url, proxy = proxied
    with Engine(url, [Counter], lock_timeout=0.3) as engine:
        proxy.cut_at, proxy.stays_away = b'"open"', True
        with pytest.raises(OutcomeUnknown):
            engine.fire(Counter, "a", Added(), key="k")
        proxy.refusing = False
        assert (engine.fire(Counter, "a", Added(), key="k").version, engine.position()) == (1, 1)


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
    for value in ("x" * (limits.MAX_EVENT - 100), nested(limits.MAX_NESTING - 1)):
        engine.fire(Box, "a", Put(value=value))
        assert engine.history(Box, "a")[-1].event.value == value
    for value in ("x" * limits.MAX_EVENT, nested(limits.MAX_NESTING), nested(5000)):
        with pytest.raises(LimitExceeded):
            engine.fire(Box, "a", Put(value=value))
        with pytest.raises(LimitExceeded):
            engine.fire(Box, "a", Put(), metadata={"x": value})
    monkeypatch.setattr("erstwhile.runtime.unit_of_work.MAX_TRANSACTION_EVENTS", 3)
    with pytest.raises(LimitExceeded, match="batches"), engine.transaction():
        for _ in range(4):
            engine.fire(Counter, "a", Added())
    assert engine.position() == 2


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
