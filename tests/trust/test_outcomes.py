"""What a call says of its commit is true, whenever the connection or the server fails."""

import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from itertools import count

import psycopg
import pytest

from erstwhile import SYSTEM, Engine, OutcomeUnknown, StoreError, Upload
from tests.support.models import Added, Box, Counter
from tests.support.postgres import Server, new_schema
from tests.support.processes import PATIENCE, eventually
from tests.support.projections import Trail

LOOPBACK = ["127.0.0.1/32"]


class Inline(Trail):
    inline = True


class Proxy:
    """Forwards to our server. It lets one message through, drops the answer, and may stay away."""

    def __init__(self, port):
        self._port, self._listener = port, socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.mend()
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self, is_last, *, stay_away):
        self._is_last, self._stays_away = is_last, stay_away

    def mend(self):
        self._is_last, self._stays_away, self.has_cut = None, False, False

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while client := self._listener.accept()[0]:
                server, cut = socket.create_connection(("127.0.0.1", self._port)), threading.Event()
                for ends in ((client, server, cut, True), (server, client, cut, False)):
                    threading.Thread(target=self._pump, args=ends, daemon=True).start()

    def _pump(self, source, sink, cut, upstream):
        with suppress(OSError):
            while (data := source.recv(65536)) and (upstream or not cut.is_set()):
                if upstream and self.has_cut and self._stays_away:
                    break
                if upstream and not self.has_cut and self._is_last and self._is_last(data):
                    self.has_cut = True
                    cut.set()
                sink.sendall(data)
        for end in (source, sink):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
        source.close()


@pytest.fixture
def proxied(own_server):
    with new_schema(own_server.tcp_url) as url, closing(Proxy(own_server.port)) as proxy:
        yield url, url.replace(f":{own_server.port}/", f":{proxy.port}/"), proxy


@pytest.mark.parametrize(("types", "cut_at"), [([], b'"added"'), ([Inline], b"COMMIT\0")])
def test_a_commit_whose_answer_is_lost_is_stored_once(proxied, types, cut_at):
    _, url, proxy = proxied
    with Engine(url, [Counter, *types]) as engine:
        engine.fire(Counter, "a", Added())
        proxy.cut(lambda data: cut_at in data, stay_away=False)
        assert engine.fire(Counter, "a", Added()).version == 2
        assert (proxy.has_cut, engine.position(), engine.verify()) == (True, 2, [])


def test_a_store_that_stays_away_gives_outcome_unknown(proxied):
    _, url, proxy = proxied
    with Engine(url, [Counter], lock_timeout=0.3) as engine:
        proxy.cut(lambda data: b'"open"' in data, stay_away=True)
        with pytest.raises(OutcomeUnknown):
            engine.fire(Counter, "a", Added(), key="k")
        proxy.mend()
        assert (engine.fire(Counter, "a", Added(), key="k").version, engine.position()) == (1, 1)


def invited(engine, id):
    return engine.memberships.of(Counter, id).invite("k@x", role="r", actor=SYSTEM).token


def with_value(engine, id):
    engine.fields.define(Counter, f"f{id}", "text")
    return engine.values.set(Counter, id, {f"f{id}": "1"})


def subscribed(engine, _):
    # No box is ever filled, so nothing is sent.
    return engine.webhooks.subscribe("http://127.0.0.1:9/in", Box).id


# What prepares each call, and the call. Each is given a record of its own, and what was prepared.
WRITES = {
    "fire": (None, lambda e, id, _: e.fire(Counter, id, Added())),
    "fire_many": (None, lambda e, id, _: e.fire_many(Counter, [(id, Added())] * 2)),
    "adopt": (None, lambda e, id, _: e.adopt(Counter, f"new {id}", state="open")),
    "add": (None, lambda e, id, _: e.memberships.of(Counter, id).add("k", role="r", actor=SYSTEM)),
    "invite": (None, lambda e, id, _: invited(e, id)),
    "accept": (invited, lambda e, _, token: e.memberships.accept(token, member="k")),
    "define": (None, lambda e, id, _: e.fields.define(Counter, f"f{id}", "text")),
    "set": (with_value, lambda e, id, _: e.values.set(Counter, id, {f"f{id}": "2"})),
    "upload": (
        lambda e, id: e.fields.define(Counter, f"f{id}", "file"),
        lambda e, id, _: e.values.set(Counter, id, {f"f{id}": Upload(id.encode(), "a.txt")}),
    ),
    "change_type": (
        with_value,
        lambda e, id, _: e.fields.change_type(Counter, f"f{id}", "integer"),
    ),
    "delete field": (with_value, lambda e, id, _: e.fields.delete(Counter, f"f{id}")),
    "create card": (None, lambda e, id, _: e.cards.create(f"A{id}+B{id}")),
    "delete card": (
        lambda e, id: e.cards.create(f"A{id}"),
        lambda e, id, _: e.cards.delete(f"A{id}"),
    ),
    "queue": (None, lambda e, id, _: e.runs.queue(f"t{id}")),
    "fail": (lambda e, id: e.runs.queue(f"t{id}"), lambda e, _, run: e.runs.fail(run.id, "no")),
    "subscribe": (None, lambda e, id, _: subscribed(e, id)),
    "rotate": (subscribed, lambda e, _, hook: e.webhooks.rotate(hook)),
    "erase": (None, lambda e, id, _: e.erase(Counter, id, whole=True, reason="asked")),
    "erase_person": (None, lambda e, id, _: e.erase_person(f"by {id}", reason="asked")),
}


@pytest.mark.slow
@pytest.mark.parametrize("write", WRITES)
def test_wherever_the_store_goes_away_only_outcome_unknown_may_have_stored_anything(proxied, write):
    direct, url, proxy = proxied
    prepare, call = WRITES[write]
    with (
        Engine(direct, [Counter, Box], webhook_networks=LOOPBACK) as witness,
        Engine(url, [Counter, Box], webhook_networks=LOOPBACK, lock_timeout=0.05) as engine,
        psycopg.connect(direct, autocommit=True) as sql,
    ):

        def stored():
            with witness.internals.store.locked():  # A commit that is under way ends first.
                return witness.position(), set(sql.execute("TABLE erstwhile_secrets"))

        for last in count():
            id, sent = str(last), count()
            witness.fire(Counter, id, Added(), actor=f"by {id}")
            prepared = prepare and prepare(witness, id)
            before = stored()
            proxy.cut(lambda _, sent=sent, last=last: next(sent) == last, stay_away=True)
            try:
                call(engine, id, prepared)
                assert stored() != before
            except OutcomeUnknown:
                pass
            except StoreError as error:
                assert stored() == before, repr(error)
            if not proxy.has_cut:
                break
            proxy.mend()
            witness.work()
            engine.position()
        assert last > 0


def test_a_timeout_that_strikes_while_another_process_commits_for_us_leaves_it_unknown(own_server):
    def waiters(number):
        sql = "SELECT count(*) FROM pg_locks WHERE NOT granted"
        eventually(lambda: admin.execute(sql).fetchone() == (number,))

    with (
        new_schema(own_server.url) as url,
        Engine(url, [Counter], lock_timeout=PATIENCE) as leader,
        Engine(url, [Counter], lock_timeout=PATIENCE) as follower,
        psycopg.connect(url, autocommit=True) as admin,
        ThreadPoolExecutor() as pool,
    ):
        for engine in (leader, follower):
            engine.fire(Counter, "warm", Added())
        # A slow sync, which lasts for as long as we hold a lock.
        admin.execute(
            "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS "
            "$$ BEGIN PERFORM pg_advisory_xact_lock(7); RETURN NULL; END $$; "
            "CREATE CONSTRAINT TRIGGER slow AFTER INSERT ON erstwhile_events DEFERRABLE "
            "INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION slow(); SELECT pg_advisory_lock(7)"
        )
        with leader.internals.store.locked():
            pool.submit(leader.fire, Counter, "first", Added())
            waiters(1)
            second = pool.submit(follower.fire, Counter, "second", Added())
            waiters(2)
        eventually(lambda: admin.execute("SELECT 1 FROM pg_locks WHERE objid = 7").rowcount == 2)
        follower.internals.store.lock_timeout = 0.2
        cancel = "SELECT pg_cancel_backend(pid) FROM pg_locks WHERE NOT granted AND objid <> 7"
        eventually(lambda: admin.execute(cancel) and second.done())
        admin.execute("SELECT pg_advisory_unlock(7)")
        assert isinstance(second.exception(), OutcomeUnknown)
        eventually(lambda: leader.count(Counter) == 3)


@pytest.fixture(scope="module")
def servers():
    with Server(syncs=False) as primary, primary.standby() as standby:
        with psycopg.connect(primary.url, autocommit=True) as admin:
            admin.execute("ALTER SYSTEM SET synchronous_standby_names = '*'")
            admin.execute("ALTER SYSTEM SET synchronous_commit = remote_apply")
            admin.execute("SELECT pg_reload_conf()")
            is_synchronous = "SELECT 1 FROM pg_stat_replication WHERE sync_state = 'sync'"
            eventually(lambda: admin.execute(is_synchronous).fetchone())
        yield primary, standby


class Replicated:
    """Two engines on a primary whose commits wait until a real standby has applied them."""

    def __init__(self, primary, standby, url, pool):
        self._standby, self._standby_url = standby, standby.url + url.removeprefix(primary.url)
        self.admin, self.start = psycopg.connect(url, autocommit=True), pool.submit
        self.engines = [Engine(url, [Counter], lock_timeout=PATIENCE) for _ in range(2)]
        for engine in self.engines:
            engine.fire(Counter, "warm", Added())

    @contextmanager
    def standby_stalled(self):
        with psycopg.connect(self._standby_url, autocommit=True) as standby:
            standby.execute("SELECT pg_wal_replay_pause()")
            try:
                state = "SELECT pg_get_wal_replay_pause_state()"
                eventually(lambda: standby.execute(state).fetchone() == ("paused",))
                yield
            finally:
                standby.execute("SELECT pg_wal_replay_resume()")

    def waiting(self, number=1, but_for=()):
        """The sessions that wait for the standby, once there are so many."""

        def found():
            rows = self.admin.execute(
                "SELECT pid FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
            )
            pids = [pid for (pid,) in rows if pid not in but_for]
            return pids if len(pids) == number else None

        return eventually(found)

    def on_standby(self):
        with psycopg.connect(self._standby_url) as standby:
            sql = "SELECT id FROM erstwhile_events WHERE id <> 'warm' ORDER BY id"
            return [id for (id,) in standby.execute(sql)]


@pytest.fixture
def replicated(servers):
    with new_schema(servers[0].url) as url, ThreadPoolExecutor() as pool:
        made = Replicated(*servers, url, pool)
        yield made
        for each in (made.admin, *made.engines):
            each.close()


@pytest.mark.parametrize("interrupt", ["pg_cancel_backend", "pg_terminate_backend"])
def test_a_commit_whose_wait_for_the_standby_is_cut_short_waits_again(replicated, interrupt):
    with replicated.standby_stalled():
        fired = replicated.start(replicated.engines[0].fire, Counter, "a", Added())
        [first] = replicated.waiting()
        replicated.admin.execute(f"SELECT {interrupt}({first})")
        replicated.waiting(but_for=[first])
        assert not fired.done()
    assert (fired.result().version, replicated.on_standby()) == (1, ["a"])


def test_a_repeated_key_is_answered_only_once_the_standby_has_its_event(replicated):
    with replicated.standby_stalled():
        unconfirmed = replicated.engines[0].internals.store.url + "%20-csynchronous_commit%3Dlocal"
        with Engine(unconfirmed, [Counter]) as earlier:
            earlier.fire(Counter, "a", Added(), key="k")
        fired = replicated.start(replicated.engines[1].fire, Counter, "a", Added(), key="k")
        replicated.waiting()
        assert not fired.done()
    assert (fired.result().version, replicated.on_standby()) == (1, ["a"])


def test_a_writer_waits_for_the_standby_even_if_another_committed_for_it(replicated):
    admin, queued = replicated.admin, "SELECT 1 FROM pg_locks WHERE NOT granted"
    fired = []
    with replicated.standby_stalled():
        with replicated.engines[0].internals.store.locked():
            for id, engine in zip("ab", replicated.engines, strict=True):
                fired.append(replicated.start(engine.fire, Counter, id, Added()))
                eventually(lambda: admin.execute(queued).rowcount == len(fired))
        [leader] = replicated.waiting()
        admin.execute(f"SELECT pg_terminate_backend({leader})")
        replicated.waiting(2, but_for=[leader])
        assert not any(each.done() for each in fired)
    assert ([each.result().version for each in fired], replicated.on_standby()) == (
        [1, 1],
        ["a", "b"],
    )


def test_a_commit_of_another_kind_is_unknown_if_its_wait_is_cut_short(replicated):
    with replicated.standby_stalled():
        sealed = replicated.start(replicated.engines[0].seal)
        [pid] = replicated.waiting()
        replicated.admin.execute(f"SELECT pg_cancel_backend({pid})")
        assert isinstance(sealed.exception(), OutcomeUnknown)
