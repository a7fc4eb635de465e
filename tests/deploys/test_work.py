"""A worker leaves what it does not know for a worker that does."""

import json
import threading
from datetime import timedelta
from functools import partial
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from erstwhile import (
    ANY,
    Aggregate,
    Event,
    FieldType,
    Lifecycle,
    Retries,
    Transition,
    current,
)
from erstwhile.domain.values.catalogue import Catalogue
from tests.deploys.steps import CROWD, join
from tests.deploys.versions import WEEK, Joined, Moved, New, Nicknamed, Old, Visited
from tests.support.processes import in_threads

SENT = []


def welcome(user, record):
    SENT.append(f"welcome {user.id}")


def thank(user, record):
    SENT.append(f"thank {user.id}")


class Thanking(Old, name="user"):
    lifecycle = Lifecycle(
        Transition(Joined, to="trial"),
        Transition(Visited, source=ANY, deferred=[thank]),
    )


class Welcoming(Old, name="user"):
    lifecycle = Lifecycle(
        Transition(Joined, to="trial", deferred=[welcome]),
        Transition(Visited, source=ANY, deferred=[thank]),
        Transition(Nicknamed, source=ANY),
    )


WITHOUT_WELCOME = [Thanking]


@pytest.fixture
def deploy(deploy):
    """One attempt each, so that a counted attempt would make a dead letter."""
    SENT.clear()
    return partial(deploy, retries=Retries(attempts=1))


@pytest.fixture
def thanking(deploy):
    return deploy(Thanking)


@pytest.fixture
def welcoming(deploy):
    return deploy(Welcoming)


def untaken(engine):
    return [(work.handler, work.count) for work in engine.status().outbox.untaken]


# Timers


@pytest.mark.parametrize("warm_up", [False, True])
def test_an_old_worker_does_not_lose_the_timer_of_new_code(old, new, clock, warm_up):
    join(old, Old, "ada")
    clock.advance(WEEK)
    if warm_up:
        new.rebuild()
    assert old.work() == []
    assert old.get(Old, "ada").state == "trial"
    assert new.work() == []
    assert old.get(Old, "ada").state == "lapsed"


class Reminded(Event): ...


def reminding(after, guards=()):
    class User(Old, name="user"):
        lifecycle = Lifecycle(
            Transition(Joined, to="trial"),
            Transition(Reminded, source="trial", after=after, guards=guards),
        )

    return User


def test_a_timer_that_keeps_its_state_fires_at_the_earlier_deadline_and_not_again(deploy, clock):
    Soon, Late = reminding(WEEK), reminding(2 * WEEK)
    soon, late = deploy(Soon), deploy(Late)
    join(late, Late, "ada")
    for _ in range(3):
        clock.advance(WEEK)
        assert late.work() == soon.work() == []
        assert late.get(Late, "ada").version == 2


def test_workers_of_two_versions_at_once_fire_every_timer_once(deploy, clock):
    Soon, Late = reminding(WEEK), reminding(2 * WEEK)
    workers = [deploy(cls) for cls in (Soon, Late, Soon, Late)]
    join(workers[0], Soon, *CROWD)
    clock.advance(3 * WEEK)
    assert in_threads(*(worker.work for worker in workers)) == [[]] * 4
    assert [worker.work() for worker in workers] == [[]] * 4
    assert {user.version for user in workers[0].find(Soon)} == {2}
    outbox = workers[0].status().outbox
    assert (outbox.depth, outbox.dead_letters) == (0, 0)


@pytest.fixture
def queued_timer(deploy, clock):
    """Code whose timer for ada is in the outbox, where it has failed once."""
    Refusing = reminding(WEEK, guards=[lambda user, event: "not now"])
    engine = deploy(Refusing, retries=Retries(attempts=2))
    join(engine, Refusing, "ada")
    clock.advance(WEEK)
    engine.work()
    clock.advance(timedelta(days=1))


@pytest.mark.parametrize("after", [None, 2 * WEEK], ids=["no timer", "a later one"])
def test_another_versions_queued_timer_is_passed_over(queued_timer, deploy, after):
    other = deploy(reminding(after), retries=Retries(attempts=2))
    assert other.work() == []
    [letter] = other.outbox.dead_letters(untaken=True)
    assert (letter.attempts, other.position()) == (1, 1)
    assert deploy(reminding(WEEK), retries=Retries(attempts=2)).work() == []
    assert (other.position(), untaken(other)) == (2, [])


def test_a_worker_with_fewer_attempts_does_not_give_up_a_timer_that_it_lacks(queued_timer, deploy):
    other = deploy(reminding(None), retries=Retries(attempts=1))
    assert other.work() == []
    assert other.outbox.dead_letters() == []


def test_status_shows_a_timer_that_is_a_minute_overdue(new, clock):
    join(new, New, "ada", "kim")
    clock.advance(WEEK + timedelta(seconds=59))
    assert untaken(new) == []
    clock.advance(timedelta(seconds=2))
    assert untaken(new) == [("timer @lapsed", 2)]
    new.work()
    assert untaken(new) == []


# Deferred effects


def test_an_effect_that_a_worker_lacks_waits_with_no_attempt_counted(thanking, welcoming):
    join(welcoming, Welcoming, "ada")
    assert thanking.work() == thanking.work() == []
    [letter] = thanking.outbox.dead_letters(untaken=True)
    assert (letter.attempts, thanking.outbox.dead_letters()) == (0, [])
    assert untaken(thanking) == [("effect welcome", 1)]
    assert welcoming.work() == []
    assert (SENT, untaken(thanking)) == (["welcome ada"], [])


def test_only_the_same_records_later_deliveries_wait_behind_it(thanking, welcoming):
    join(welcoming, Welcoming, "ada")
    join(thanking, Thanking, "kim")
    for id in ("ada", "kim"):
        thanking.fire(Thanking, id, Visited())
    thanking.work()
    thanking.fire(Thanking, "ada", Visited())
    thanking.work()
    assert SENT == ["thank kim"]
    welcoming.work()
    assert SENT == ["thank kim", "welcome ada", "thank ada", "thank ada"]


def test_a_known_effect_on_an_unreadable_record_is_passed_over(thanking, welcoming):
    join(thanking, Thanking, "ada")
    welcoming.fire(Welcoming, "ada", Nicknamed(nickname="a"))
    welcoming.fire(Welcoming, "ada", Visited())
    assert thanking.work() == []
    assert (SENT, untaken(thanking)) == ([], [("effect thank", 1)])
    welcoming.work()
    assert SENT == ["thank ada"]


def test_an_effect_that_reads_another_unreadable_record_is_passed_over(deploy):
    def page_that_greets(cls):
        def greet(page, record):
            SENT.append(current().get(cls, "ada").email)

        class Page(Aggregate):
            lifecycle = Lifecycle(Transition(Visited, to="seen", deferred=[greet]))

        return Page

    OldPage = page_that_greets(Old)
    old, new = deploy(Old, OldPage), deploy(New, page_that_greets(New))
    join(new, New, "ada")
    new.fire(New, "ada", Nicknamed(nickname="a"))
    old.fire(OldPage, "home", Visited())
    assert old.work() == []
    assert untaken(old) == [("effect greet", 1)]
    new.work()
    assert SENT == ["ada@x"]


def test_work_for_a_type_that_a_worker_lacks_is_left_and_shown(welcoming, deploy):
    join(welcoming, Welcoming, "ada")
    without_users = deploy()
    assert without_users.work() == []
    assert untaken(without_users) == [("effect welcome", 1)]
    welcoming.work()
    assert SENT == ["welcome ada"]


def test_check_names_waiting_work_whose_function_the_code_lacks(thanking, welcoming):
    join(welcoming, Welcoming, "ada", "kim")
    [problem] = thanking.check().problems
    assert problem.startswith("2 deliveries wait for the deferred effect welcome of user")


def test_discarding_untaken_work_frees_what_waited_behind_it(thanking, welcoming, cli):
    run = partial(cli, "--app", f"{__name__}:WITHOUT_WELCOME")
    join(welcoming, Welcoming, "ada")
    thanking.fire(Thanking, "ada", Visited())
    thanking.work()
    assert "untaken: 1 of effect welcome for user" in run("status").out
    assert run("dead-letters", "list", "--json").json == []
    [letter] = run("dead-letters", "list", "--untaken", "--json").json
    assert run("dead-letters", "discard", letter["id"]).status == 0
    assert thanking.work() == welcoming.work() == []
    assert SENT == ["thank ada"]


def test_retrying_untaken_work_offers_it_again_and_loses_nothing(thanking, welcoming):
    join(welcoming, Welcoming, "ada")
    thanking.work()
    [letter] = thanking.outbox.dead_letters(untaken=True)
    thanking.outbox.retry(letter.id)
    assert untaken(thanking) == []
    thanking.work()
    assert thanking.outbox.dead_letters(untaken=True) == [letter]
    welcoming.work()
    assert SENT == ["welcome ada"]


def test_a_tenant_sees_only_its_own_untaken_work(thanking, welcoming):
    for tenant in ("acme", "globex"):
        with welcoming.scope(tenant):
            join(welcoming, Welcoming, "ada")
    thanking.work()
    with thanking.scope("acme"):
        assert [each.tenant for each in thanking.outbox.dead_letters(untaken=True)] == ["acme"]


# Cards, listeners and custom fields


def test_a_card_handler_that_a_worker_lacks_waits_for_one_that_has_it(old, new):
    @new.cards.on("integrate_with_delay")
    def announce(card, act):
        SENT.append(card.name)

    new.cards.create("Acme")
    assert old.work() == []
    [letter] = old.outbox.dead_letters(untaken=True)
    assert "announce" in letter.error
    assert "announce" in old.check().problems[0]
    assert new.work() == []
    assert (SENT, untaken(old)) == (["Acme"], [])


def fire_joined(engine, host, cls, id, *events):
    with engine.transaction(connection=host):
        for event in events:
            engine.fire(cls, id, event)
    host.commit()


def audit(user, record):
    SENT.append(f"audit {record.version}")


def index(user, record):
    SENT.append(f"index {record.version}")


def test_a_listener_that_a_worker_lacks_waits_and_holds_up_nothing_else(deploy, host):
    web, plain, indexing = (deploy(Thanking) for _ in range(3))
    web.listen(audit), web.listen(index), indexing.listen(index)
    fire_joined(web, host, Thanking, "ada", Joined(email="ada@x"), Visited())
    assert plain.work() == []
    assert SENT == ["thank ada"]
    assert indexing.work() == []
    assert (SENT[1:], untaken(plain)) == (
        ["index 1", "index 2"],
        [(f"listener {__name__}.audit", 1)],
    )
    assert f"{__name__}.audit" in indexing.check().problems[0]
    assert web.work() == []
    assert (SENT[3:], web.status().outbox.depth) == (["audit 1", "audit 2"], 0)


def test_a_worker_takes_the_work_of_a_listener_once_it_has_it_for_that_type(old, new, host):
    new.listen(audit)
    old.listen(audit, Catalogue)
    fire_joined(new, host, New, "ada", Joined(email="ada@x"))
    assert (old.work(), SENT) == ([], [])
    old.listen(index, name=f"{__name__}.audit")
    assert (old.work(), SENT) == ([], ["index 1"])


def test_listeners_with_no_name_of_their_own_are_told_apart(old, new, host):
    def saying(word):
        return lambda user, record: SENT.append(word)

    new.listen(lambda user, record: SENT.append("new"))
    old.listen(lambda user, record: SENT.append("old"))
    for engine in (old, new):
        for listener in (saying("one"), saying("two"), partial(audit)):
            engine.listen(listener)
    fire_joined(new, host, New, "ada", Joined(email="ada@x"))
    assert (old.work(), SENT) == ([], ["one", "two", "audit 1"])
    assert (new.work(), SENT[3:]) == ([], ["new"])


def test_a_hook_of_custom_fields_waits_for_a_worker_that_has_that_hook(old, new, host):
    def on_field(change):
        SENT.append("field")

    def on_value(change):
        SENT.append("value")

    def other(change):
        SENT.append("other")

    new.fields.on_change(on_field), new.values.on_change(on_value)
    old.fields.on_change(other), old.values.on_change(other)
    with new.transaction(connection=host):
        new.fire(New, "ada", Joined(email="ada@x"))
        new.fields.define(New, "zip", "text")
        new.values.set(New, "ada", {"zip": "ab"})
    host.commit()
    assert (old.work(), SENT) == ([], [])
    assert (new.work(), SENT) == ([], ["field", "value"])


def test_what_format_2_left_for_listeners_waits_for_a_worker_that_has_any(deploy, host, sql):
    web, plain = deploy(Thanking), deploy(Thanking)
    web.listen(audit)
    fire_joined(web, host, Thanking, "ada", Joined(email="ada@x"), Visited())
    sql("UPDATE erstwhile_deliveries SET lane = 'ada'")
    sql("UPDATE erstwhile_deliveries SET handler = 'listeners', needs = '' WHERE needs <> ''")
    assert (plain.work(), SENT) == ([], ["thank ada"])
    assert (web.work(), SENT[1:]) == ([], ["audit 1", "audit 2"])


class Postcode(FieldType):
    name = "postcode"

    def cast(self, raw):
        return str(raw).upper()


def test_a_conversion_to_a_field_type_that_a_worker_lacks_is_left_for_new_code(old, deploy):
    def interrupt(catalogue, record):
        raise KeyboardInterrupt

    new = deploy(New, Postcode)
    join(old, Old, "ada")
    old.fields.define(Old, "zip", "text")
    old.values.set(Old, "ada", {"zip": "ab123"})
    stop_listening = new.listen(interrupt, Catalogue)
    with pytest.raises(KeyboardInterrupt):
        new.fields.change_type(New, "zip", "postcode")
    stop_listening()
    before = old.position()
    assert old.work() == []
    assert old.position() == before
    assert new.work() == []
    assert new.values.get(New, "ada") == {"zip": "AB123"}
    assert "postcode" in old.check().problems[0]


# Webhooks


@pytest.fixture
def subscriber():
    """The URL of a server that adds the type of each message to `SENT`."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["content-length"]))
            SENT.append(json.loads(body)["type"])
            self.send_response(204)
            self.end_headers()

        def log_message(self, *_): ...

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield f"http://127.0.0.1:{server.server_port}/in"
        server.shutdown()


class Relocated(Event, aliases=["moved"]):
    email: str


class Renaming(Old, name="user"):
    lifecycle = Lifecycle(
        Transition(Joined, to="trial"),
        Transition(Relocated, source=ANY),
        Transition(Nicknamed, source=ANY),
    )


@pytest.fixture
def senders(deploy):
    return [deploy(cls, webhook_networks=["127.0.0.1/32"]) for cls in (Old, Renaming)]


def test_an_old_worker_leaves_the_webhook_of_a_renamed_event_for_new_code(senders, subscriber):
    old, new = senders
    old.webhooks.subscribe(subscriber, Old, events=[Moved])
    join(new, Renaming, "ada")
    new.fire(Renaming, "ada", Relocated(email="ada@y"))
    new.fire(Renaming, "ada", Nicknamed(nickname="a"))
    assert old.work() == []
    assert (SENT, old.outbox.dead_letters()) == ([], [])
    assert new.work() == []
    assert (SENT, new.status().outbox.depth) == (["user.relocated"], 0)


def test_an_old_worker_does_not_lose_a_webhook_that_asks_for_the_new_name(senders, subscriber):
    old, new = senders
    new.webhooks.subscribe(subscriber, Renaming, events=[Relocated])
    join(old, Old, "ada")
    old.fire(Old, "ada", Moved(email="ada@y"))
    assert old.work() == new.work() == []
    assert len(SENT) == 1
