import json
import socket
import threading
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from ipaddress import ip_network

import pytest
from standardwebhooks import Webhook

from erstwhile import InvalidInput, NotFound
from erstwhile.infrastructure.http.addresses import checked_url, require_allowed
from erstwhile.infrastructure.http.posting import post
from tests.support.models import Added, Counter, Drafted, Invoice, Order, Sent, day, sent_invoice
from tests.support.processes import PATIENCE


@pytest.fixture
def server():
    """Answers with the status that ends the path, or for /slow, a byte at a time."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["content-length"]))
            server.got.append((self.path, dict(self.headers), body))
            with suppress(OSError):
                # Until the sender hangs up, however late a busy machine lets it.
                end = time.monotonic() + PATIENCE
                while self.path == "/slow" and time.monotonic() < end:
                    self.wfile.write(b"H")
                    time.sleep(0.05)
                while self.path == "/hints/103" and time.monotonic() < end:
                    self.wfile.write(b"HTTP/1.1 103 Early Hints\r\n\r\n")
                if self.path == "/hints/200":
                    self.wfile.write(b"HTTP/1.1 103 Early Hints\r\n\r\n")
                self.send_response(200 if self.path == "/slow" else int(self.path[-3:]))
                self.send_header("location", "/200")
                if server.retry_after:
                    self.send_header("retry-after", server.retry_after)
                self.end_headers()

        def log_message(self, *_): ...

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.got, server.url = [], f"http://127.0.0.1:{server.server_port}"
        server.retry_after = None
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


@pytest.fixture
def engine(open_engine, clock):
    return open_engine(clock=clock, webhook_networks=["127.0.0.1/32"])


def test_a_subscriber_gets_its_events_signed_to_the_standard(engine, server, sql):
    sent_invoice(engine, "before")
    hook = engine.webhooks.subscribe(f"{server.url}/204", Invoice, events=[Sent])
    sent_invoice(engine, "after", actor="ada")
    with engine.importing():
        sent_invoice(engine, "imported")
    engine.work()
    [(_, headers, body)] = server.got
    message = Webhook(hook.secret).verify(body, headers)
    assert (message["type"], message["data"]["id"]) == ("invoice.sent", "after")
    assert headers["user-agent"] == "Erstwhile-Webhooks"
    assert [attempt.status for attempt in engine.webhooks.attempts(hook.id)] == [204]
    shown = (sql("SELECT * FROM erstwhile_events"), hook, engine.webhooks.list())
    assert hook.secret[6:] not in repr(shown)


def test_a_tenants_webhook_on_a_shared_type_gets_only_its_own_actors(engine, server):
    engine.webhooks.subscribe(f"{server.url}/200", Counter)
    with engine.scope("acme"):
        engine.webhooks.subscribe(f"{server.url}/204", Counter)
    for tenant, actor in {"acme": "ada", "globex": "hank"}.items():
        with engine.scope(tenant):
            engine.fire(Counter, 1, Added(), actor=actor)
    engine.work()
    actors = {"/200": [], "/204": []}
    for path, _, body in server.got:
        actors[path].append(json.loads(body)["data"]["actor"])
    assert actors == {"/200": ["ada", "hank"], "/204": ["ada", None]}


def test_a_tenants_webhook_is_not_told_why_another_erased_a_shared_record(engine, server):
    engine.fire(Counter, 1, Added())
    engine.webhooks.subscribe(f"{server.url}/200", Counter)
    with engine.scope("globex"):
        engine.webhooks.subscribe(f"{server.url}/204", Counter)
    with engine.scope("acme"):
        engine.erase(Counter, 1, whole=True, reason="ticket 81", actor="ada")
    engine.work()
    requests = {path: json.loads(body)["data"]["data"]["request"] for path, _, body in server.got}
    assert (requests["/200"]["reason"], requests["/204"]["reason"]) == ("ticket 81", "")


@pytest.mark.parametrize("status", [302, 404, 500])
def test_only_2xx_is_delivered_and_no_one_else_gets_it_again(engine, server, clock, status):
    bad = engine.webhooks.subscribe(f"{server.url}/{status}", Counter)
    engine.webhooks.subscribe(f"{server.url}/ok/200", Counter)
    engine.fire(Counter, "a", Added())
    for n in range(3):
        clock.now = day(n)
        engine.work()
    assert sorted(path for path, *_ in server.got) == [f"/{status}"] * 3 + ["/ok/200"]
    assert len({headers["webhook-id"] for _, headers, _ in server.got}) == 2
    assert engine.webhooks.attempts(bad.id)[0][2:4] == (3, status)
    engine.webhooks.unsubscribe(bad.id)
    clock.now = day(9)
    engine.work()
    assert (len(server.got), engine.status().outbox.depth) == (4, 0)


@pytest.mark.parametrize("path", ["/slow", "/hints/103"])
def test_an_answer_that_drips_or_never_ends_is_cut_off(engine, server, monkeypatch, path):
    monkeypatch.setattr("erstwhile.webhooks.sending.TIMEOUT", 0.7)
    hook = engine.webhooks.subscribe(f"{server.url}{path}", Counter)
    for id in "abc":
        engine.fire(Counter, id, Added())
    engine.work()
    [attempt] = engine.webhooks.attempts(hook.id)
    assert (attempt.status, engine.status().outbox.depth) == (None, 3)


def test_an_early_hint_is_not_the_answer(engine, server):
    hook = engine.webhooks.subscribe(f"{server.url}/hints/200", Counter)
    engine.fire(Counter, "a", Added())
    engine.work()
    assert [(each.status, each.error) for each in engine.webhooks.attempts(hook.id)] == [
        (200, None)
    ]


@pytest.mark.parametrize("as_date", [False, True])
def test_retry_after_pauses_all_of_a_subscribers_events(engine, server, clock, as_date):
    server.retry_after = formatdate(time.time() + 7200, usegmt=True) if as_date else "7200"
    engine.webhooks.subscribe(f"{server.url}/429", Counter)
    for id, hours, sent in [("a", 0, 1), ("b", 1, 1), ("c", 1.5, 1), ("d", 2.1, 2)]:
        clock.now = day(hours / 24)
        engine.fire(Counter, id, Added())
        engine.work()
        assert len(server.got) == sent


def test_gone_ends_the_subscription(engine, server):
    with engine.scope("t", "w"):
        hook = engine.webhooks.subscribe(f"{server.url}/410", Order)
        for id in "ab":
            engine.fire(Order, id, Drafted())
        engine.work()
        assert (engine.webhooks.list(), engine.webhooks.attempts(hook.id)[0].status) == ([], 410)
    assert (len(server.got), engine.status().outbox.depth) == (1, 0)


@pytest.mark.parametrize(("hours", "overlap", "signatures"), [(23, 24, 2), (25, 24, 1), (0, 0, 1)])
def test_the_old_secret_signs_too_for_a_while(engine, server, clock, hours, overlap, signatures):
    old = engine.webhooks.subscribe(f"{server.url}/200", Counter)
    new = engine.webhooks.rotate(old.id, overlap=timedelta(hours=overlap))
    clock.now = day(hours / 24)
    engine.fire(Counter, "a", Added())
    engine.work()
    [(_, headers, body)] = server.got
    assert len(headers["webhook-signature"].split()) == signatures
    for each in (new, old)[:signatures]:
        assert Webhook(each.secret).verify(body, headers)["data"]["id"] == "a"


def test_a_webhook_is_tried_for_about_three_days(engine, server, clock):
    engine.webhooks.subscribe(f"{server.url}/500", Counter)
    engine.fire(Counter, "a", Added())
    while not (engine.work() or engine.outbox.dead_letters()):
        [(due,)] = engine.internals.store.read("SELECT due FROM erstwhile_deliveries")
        clock.now = datetime.fromtimestamp(due / 1e6, UTC)
    assert day(2.5) < clock.now < day(3.5)


def test_a_name_that_resolves_to_a_private_address_is_not_connected_to(server, monkeypatch):
    loopback = socket.getaddrinfo("127.0.0.1", server.server_port, 0, socket.SOCK_STREAM)
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_: loopback)
    url = f"http://subscriber.invalid:{server.server_port}/200"
    with pytest.raises(InvalidInput, match="not a public address"):
        post(url, b"{}", {}, [], PATIENCE)
    assert server.got == []
    assert post(url, b"{}", {}, [ip_network("127.0.0.1/32")], PATIENCE).status == 200


def test_subscriptions_are_per_tenant(engine, server):
    with engine.scope("a"):
        hook = engine.webhooks.subscribe(f"{server.url}/200", Order)
        engine.fire(Order, "ours", Drafted())
    with engine.scope("b"):
        engine.fire(Order, "theirs", Drafted())
        assert engine.webhooks.list() == []
        with pytest.raises(NotFound):
            engine.webhooks.rotate(hook.id)
    with engine.scope("a"):
        secret = engine.webhooks.rotate(hook.id).secret
    engine.work()
    [(_, headers, body)] = server.got
    assert Webhook(secret).verify(body, headers)["data"]["id"] == "ours"


def test_a_worker_that_does_not_allow_the_address_sends_nothing(engine, server, open_engine):
    hook = engine.webhooks.subscribe(f"{server.url}/200", Counter)
    engine.fire(Counter, "a", Added())
    open_engine().work()
    assert server.got == []
    assert "not a public address" in engine.webhooks.attempts(hook.id)[0].error


NOT_PUBLIC = """127.0.0.1 0.0.0.0 10.0.0.1 172.16.0.1 192.168.1.1 169.254.1.1 100.64.0.1 224.0.0.1
    192.0.0.8 :: ::1 fe80::1%eth0 fc00::1 ff02::1 ::ffff:10.0.0.1 64:ff9b::a00:1 2002:a00:1::"""


@pytest.mark.parametrize("address", NOT_PUBLIC.split())
def test_the_address_check_refuses_what_is_not_public(address):
    with pytest.raises(InvalidInput, match="not a public address"):
        require_allowed(address, [ip_network("10.9.0.0/16")])


def test_the_address_check_passes_public_and_allowed_addresses():
    for host in ("93.184.216.34", "[2606:2800:220:1::1]", "10.9.0.1"):
        assert checked_url(f"https://{host}/in", [ip_network("10.9.0.0/16")]).path == "/in"


@pytest.mark.parametrize(
    "url",
    ["http://localhost/", "http://2130706433/", "ftp://h/", "https://a:b@h/", "http://h/\r\nX: y"],
)
def test_the_url_check_refuses_what_could_not_be_sent_safely(url):
    with pytest.raises(InvalidInput):
        checked_url(url, [])


def test_a_rotation_stands_or_falls_with_its_transaction(engine, server):
    hook = engine.webhooks.subscribe(f"{server.url}/204", Counter)
    with suppress(KeyError), engine.transaction():
        engine.webhooks.rotate(hook.id, overlap=timedelta(0))
        raise KeyError
    engine.webhooks.rotate(hook.id, overlap=timedelta.max)
    engine.fire(Counter, "a", Added())
    engine.work()
    [(_, headers, body)] = server.got
    assert Webhook(hook.secret).verify(body, headers)["type"] == "counter.added"


def test_a_subscriber_that_timed_out_gets_one_thread_until_it_answers(
    engine, server, clock, monkeypatch
):
    monkeypatch.setattr("erstwhile.webhooks.sending.TIMEOUT", 0.3)
    hook = engine.webhooks.subscribe(f"{server.url}/slow", Counter)
    engine.fire(Counter, "first", Added())
    engine.work()
    for id in "abcd":
        engine.fire(Counter, id, Added())
    clock.now = day(1)
    engine.work(concurrency=4)
    assert len(engine.webhooks.attempts(hook.id)) == 2
