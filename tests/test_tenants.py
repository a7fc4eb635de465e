"""Where tenants meet: on the records of a shared type, and in what outlives its scope."""

import asyncio
import inspect
import json
from contextvars import ContextVar
from io import BytesIO

import pytest
from eventsourcing.system import Follower
from pydantic import BaseModel

from erstwhile import (
    SYSTEM,
    AccessDenied,
    Agent,
    Aggregate,
    AsyncEngine,
    Event,
    Lifecycle,
    Projection,
    ScopeRequired,
    Transition,
    cli,
    current,
    to_json_data,
)
from erstwhile.following import LogMapper, follow
from erstwhile.tools import Toolbox
from tests.console.test_pages import crawl, mounted
from tests.support.models import Added, Counter, Drafted, Order
from tests.support.processes import PATIENCE

MARK = "zebra"
THEIRS, OURS = f"{MARK}-inc", "acme"
HANK = f"hank@{MARK}"


class Rated(Event):
    stars: int = 1


class Withdrawn(Event): ...


def tally(product, record):
    current().fire(Counter, product.id, Added())


class Product(Aggregate):
    stars: int = 0
    by_hank: bool = False
    lifecycle = Lifecycle(
        Transition(Rated, to="listed"),
        Transition(Rated, source="listed", deferred=[tally]),
        Transition(Withdrawn, source="listed", to="gone", roles=["owner"]),
    )

    def apply(self, event, stamp):
        if isinstance(event, Rated):
            self.stars += event.stars
            self.by_hank = self.by_hank or stamp.actor == HANK


class Tally(BaseModel):
    events: int = 0


class ByActor(Projection[Tally]):
    name = "by_actor"
    row = Tally
    types = [Product]
    inline = True

    def keys(self, record):
        return [str(record.actor)]

    def fold(self, key, row, record):
        return Tally(events=(row.events if row else 0) + 1)


class ById(ByActor):
    name = "by_id"
    types = [Order]

    def keys(self, record):
        return [record.id]


TYPES = [Product, Counter, Order, ByActor, ById]


@pytest.fixture
def engine(open_engine):
    return open_engine(TYPES)


@pytest.fixture
def shared(engine):
    """A product on which two tenants have acted, in every way that leaves an actor or a context."""
    with engine.context(actor=f"operator of {MARK}", why=MARK):
        engine.fields.define(Product, "colour", "text")
    with engine.scope(OURS), engine.context(actor="ada", why="ours"):
        engine.fire(Product, "p", Rated(), observations={"load": 1})
    with engine.scope(THEIRS), engine.context(actor=Agent(HANK), why=MARK):
        engine.fire(Product, "p", Rated(), key=MARK, observations={"load": MARK})
        engine.fire_many(Counter, [("many", Added())])
        engine.adopt(Counter, "adopted", state="open")
        engine.values.set(Product, "p", {"colour": "red"}, actor=SYSTEM)
    engine.memberships.of(Product, "p").add(HANK, role="owner", actor=SYSTEM)
    assert engine.work() == []
    return engine


def drained(subscription):
    with subscription:
        return list(iter(subscription.poll, None))


READS = {
    "history": lambda engine: engine.history(Product, "p"),
    "many": lambda engine: engine.history(Counter, "many"),
    "adopted": lambda engine: engine.history(Counter, "adopted"),
    "effect": lambda engine: engine.history(Counter, "p"),
    "blame": lambda engine: engine.blame(Product, "p"),
    "snapshots": lambda engine: engine.snapshots(Product, "p"),
    "causes": lambda engine: engine.causes(engine.history(Counter, "p")[0]),
    "consequences": lambda engine: engine.consequences(engine.history(Product, "p")[1]),
    "subscribe": lambda engine: drained(engine.subscribe(Product)),
    "values": lambda engine: engine.values.history(Product, "p"),
    "tools": lambda engine: Toolbox(engine, [Product], actor="bot").call(
        "product_history", {"id": "p"}
    ),
}


def test_a_tenant_reads_only_its_own_actors_and_context_on_a_shared_type(shared):
    def knowing():
        found = {name: json.dumps(to_json_data(read(shared))) for name, read in READS.items()}
        return {name for name, text in found.items() if MARK in text}

    with shared.scope(OURS):
        assert knowing() == set()
        ours, theirs = shared.history(Product, "p")
        assert (ours.actor, ours.metadata, ours.fired_in) == ("ada", {"why": "ours"}, OURS)
        assert (theirs.actor, theirs.actor_kind, theirs.event) == (None, "hidden", Rated())
        assert shared.snapshots(Product, "p")[0].observations == {"load": 1}
        with shared.unscoped():
            assert shared.history(Product, "p")[1].actor == HANK
    with shared.scope(THEIRS, "north"):
        assert knowing() == set(READS)
    assert knowing() == set(READS)


def test_the_reason_of_an_erasure_is_hidden_with_its_actor(engine):
    def reasons():
        records = drained(engine.subscribe(Product))
        return [each.event.request.reason for each in records if each.name == "erased"]

    engine.fire(Product, "p", Rated())
    with engine.scope(THEIRS):
        engine.erase(Product, "p", whole=True, reason=MARK, actor=HANK)
    with engine.scope(OURS):
        assert reasons() == [""]
        assert MARK not in json.dumps(to_json_data(drained(engine.subscribe(Product))))
        assert engine.erasures() == []
    assert reasons() == [each.reason for each in engine.erasures()] == [MARK]


def test_a_follower_reads_every_tenant_and_cannot_be_made_inside_one(engine):
    tenants = []

    class Audit(Follower):
        def policy(self, domain_event, processing_event):
            tenants.append(domain_event.record.tenant)

    write_orders(engine)
    audit = Audit()
    for make in (lambda: follow(audit, engine), lambda: LogMapper(engine)):
        with engine.scope(OURS), pytest.raises(AccessDenied, match="outside any scope"):
            make()
    follow(audit, engine)
    audit.pull_and_process("erstwhile")
    assert tenants == [OURS, OURS, THEIRS]


def test_a_resolvers_tenant_is_a_tenant_like_any_other(open_engine):
    tenant = ContextVar("tenant", default=THEIRS)
    engine = open_engine(TYPES, scope_resolver=tenant.get)
    engine.fire(Product, "p", Rated(), actor=HANK)
    assert engine.history(Product, "p")[0].actor == HANK
    tenant.set(OURS)
    assert engine.history(Product, "p")[0].actor is None


def test_an_event_that_names_no_tenant_shows_its_actor_to_none(engine):
    engine.fire(Product, "p", Rated(), actor=HANK)
    with engine.transaction():
        with engine.scope(THEIRS):
            engine.fire(Product, "p", Rated(), actor=HANK)
        with engine.scope(OURS):
            assert [record.actor for record in engine.history(Product, "p")] == [None, None]


def test_who_gave_a_role_on_a_shared_record_is_hidden_too(shared):
    team = shared.memberships.of(Product, "p")
    token = team.invite("lee@example.com", role="owner", actor=SYSTEM).token
    assert [each.invited_by for each in team.pending()] == ["SYSTEM"]
    with shared.scope(OURS):
        assert [each.invited_by for each in team.pending()] == [None]
        assert [record.actor for record in team.history()] == [None, None]
        shared.memberships.accept(token, member="lee", actor="lee")
        grants = shared.memberships.who_can(Product, "p", Withdrawn)
    assert [(each.granted_by, each.granted_by_kind) for each in grants] == [(None, "hidden")] * 2


def test_what_the_engine_derives_is_of_every_actor_whoever_asks(shared):
    with shared.scope(OURS):
        assert shared.blame(Product, "p")["by_hank"].version == 2
        shared.rebuild()
        assert (shared.get(Product, "p").by_hank, shared.verify()) == (True, [])
        assert shared.projection(ByActor).get(HANK, position=shared.position()).events == 1


def test_no_file_that_a_tenant_makes_holds_anothers_actors(shared):
    with shared.scope(OURS):
        shared.export(file := BytesIO())
        with pytest.raises(AccessDenied, match="outside any scope"):
            shared.prove(Product, "p")
    assert (b"colour" in file.getvalue(), MARK.encode() in file.getvalue()) == (True, False)


def test_the_command_line_shows_a_tenant_its_own_actors(shared, url, capsys):
    place = ["--db", url, "--app", f"{__name__}:TYPES", "--tenant", OURS]
    assert cli.run(["history", "product", "p", "--json", *place]) == 0
    assert [each["actor"] for each in json.loads(capsys.readouterr().out)] == ["ada", None]


@pytest.mark.parametrize("visitor", [OURS, True])
def test_the_console_shows_a_guest_nobody_of_another_tenant(shared, visitor):
    with shared.scope(OURS):
        shared.fire(Order, "o", Drafted())
    client = mounted(shared, visitor)
    pages = crawl(client)
    assert [link for link, page in pages.items() if MARK in page] == []
    assert (">ada" in pages["log"].replace("\n", "")) == (visitor == OURS)
    for link in ("type?type=membership", "records.csv?type=membership"):
        assert MARK not in client.get(link).text
    for link in ("record?type=product&id=p&actor=", "log?actor="):
        there, not_there = (client.get(link + who).text for who in (HANK, "nemo@zoo"))
        assert there.replace(HANK, "nemo@zoo").replace("hank%40zebra", "nemo%40zoo") == not_there


def test_where_no_record_has_a_tenant_the_console_hides_only_tenants_actors(engine):
    engine.fire(Product, "p", Rated(), actor="ada")
    with engine.scope(THEIRS):
        engine.fire(Product, "p", Rated(), actor=HANK)
    page = mounted(engine, True).get("log").text
    assert ("ada" in page, MARK in page) == (True, False)


# What is made in one scope, and used later


def ids_by_projection(engine):
    rows = engine.projection(ById)
    return lambda: [item.key for item in rows.find()]


def ids_by_toolbox(engine):
    tools = Toolbox(engine, [Order], actor="bot")

    def ids():
        answer = tools.call("order_list", {})
        if answer.get("error") == "AccessDenied":
            raise AccessDenied(answer["message"])
        return [record["id"] for record in answer["records"]]

    return ids


def write_orders(engine):
    for id, scope in {"n": (OURS, "north"), "s": (OURS, "south"), "z": (THEIRS,)}.items():
        with engine.scope(*scope):
            engine.fire(Order, id, Drafted())


@pytest.mark.parametrize("make", [ids_by_projection, ids_by_toolbox])
def test_a_handle_keeps_its_scope_and_serves_no_other(engine, make):
    write_orders(engine)
    with engine.scope(OURS):
        of_tenant = make(engine)
    with engine.scope(OURS, "north"):
        of_workspace = make(engine)
    with engine.unscoped():
        of_all = make(engine)
        assert of_tenant() == ["n", "s"]
    assert (of_tenant(), of_workspace(), sorted(of_all())) == (["n", "s"], ["n"], ["n", "s", "z"])
    with engine.scope(OURS, "south"):
        assert of_tenant() == ["s"]
        with pytest.raises(AccessDenied):
            of_workspace()
    for handle in (of_tenant, of_all):
        with engine.scope(THEIRS), pytest.raises(AccessDenied, match="made in another scope"):
            handle()


@pytest.mark.parametrize("make", [ids_by_projection, ids_by_toolbox])
def test_a_handle_made_outside_any_scope_follows_the_one_in_force(open_engine, make):
    # Like many a resolver, it raises where there is no request.
    tenant = ContextVar("tenant")
    engine = open_engine(TYPES, scope_resolver=tenant.get)
    handle = make(engine)
    write_orders(engine)
    with engine.scope(OURS):
        assert handle() == ["n", "s"]
    tenant.set(THEIRS)
    assert handle() == ["z"]


def test_a_read_that_has_begun_stays_in_its_scope(shared):
    write_orders(shared)
    at_import = shared.subscribe(Product)
    assert at_import.poll().actor == "ada"
    with shared.scope(OURS):
        orders, events = shared.iterate(Order), shared.subscribe(Order, Product)
        assert [record.actor for record in drained(at_import)] == [None]
    with shared.scope(THEIRS):
        assert [order.id for order in orders] == ["n", "s"]
        found = [(record.id, record.actor) for record in drained(events)]
    assert found == [("p", "ada"), ("p", None), ("n", None), ("s", None)]


def test_an_awaitable_runs_in_the_scope_of_its_call(engine, url):
    write_orders(engine)

    async def main():
        async with AsyncEngine(url, TYPES, lock_timeout=PATIENCE) as awaited:
            at_import, unplaced = awaited.projection(ById), awaited.count(Order)
            with awaited.scope(OURS):
                rows, orders = awaited.projection(ById), awaited.iterate(Order)
                calls = [
                    awaited.count(Order),
                    at_import.get("n"),
                    awaited.transact(lambda running: running.get(Order, "n")),
                    awaited.fire(Order, "new", Drafted()),
                ]
            with awaited.scope(THEIRS):
                count, row, order, new = [await call for call in calls]
                assert (count, row.events, order.tenant, new.tenant) == (2, 1, OURS, OURS)
                assert [each.id async for each in orders] == ["n", "new", "s"]
                assert (await unplaced, await at_import.count()) == (1, 1)
                with pytest.raises(AccessDenied):
                    await rows.count()
            assert await rows.count() == 3
            with pytest.raises(ScopeRequired):
                await at_import.count()
            assert inspect.iscoroutinefunction(awaited.fire)

    asyncio.run(main())


# Kinds of actors


@pytest.mark.parametrize(
    ("actor", "said"), [("system", None), (Agent("system"), "agent"), (SYSTEM, "system")]
)
def test_json_tells_an_agent_and_the_system_from_a_user(engine, actor, said):
    engine.fields.define(Counter, "colour", "text")
    team = engine.memberships.of(Product, "p")
    with engine.context(actor=SYSTEM):
        engine.fire(Product, "p", Rated())
        engine.memberships.policy(may_grant={"owner": "owner"})
        team.add("system", role="owner")
    with engine.context(actor=actor):
        engine.fire(Counter, 1, Added())
        engine.values.set(Counter, 1, {"colour": "red"})
        card, run = engine.cards.create("A"), engine.runs.queue("sync")
        team.add("lee", role="owner")
        team.invite("kim@example.com", role="owner")
        engine.fire(Counter, 2, Added())
        engine.erase(Counter, 2, whole=True, reason="asked")
    sent = [
        ("actor", engine.history(Counter, 1)[0]),
        ("actor", engine.values.history(Counter, 1)[0]),
        ("actor", engine.cards.history(card.name)[0]),
        ("actor", engine.erasures()[0]),
        ("initiator", run),
        ("granted_by", engine.memberships.who_can(Product, "p", Withdrawn)[0]),
        ("invited_by", team.pending()[0]),
    ]
    assert [to_json_data(result)[f"{name}_kind"] for name, result in sent] == [said] * len(sent)
