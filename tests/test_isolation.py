"""Every public call, made by one tenant and aimed at another's data.

Each is made twice: in the store that both share, and in a twin that the other tenant never wrote
to. Equal answers rule out what a search for a mark would miss, such as a count or an existence.
"""

import re
import socket
from datetime import timedelta
from io import BytesIO
from types import SimpleNamespace

import pytest

from erstwhile import (
    SYSTEM,
    AccessDenied,
    Card,
    ErstwhileError,
    F,
    Lifecycle,
    Retries,
    Run,
    Transaction,
    Transition,
    Upload,
    current,
)
from erstwhile.reading.projected import Projected
from tests.support.models import (
    Addressed,
    Drafted,
    Invoice,
    LineAdded,
    Order,
    Sent,
    User,
    day,
)
from tests.support.projections import Orders

MARK = "zebra"
OWNER, OTHER = f"{MARK}-inc", "globex"
MINUTE = timedelta(minutes=1)
NOW, LATER = {}, {"at": day(9)}
MOMENTS = [NOW, LATER, {"position": 10**6}]


def notify(parcel, record):
    current().fire(User, parcel.id, Addressed(email=f"{parcel.id}@example.com", tags=["x"]))


class Parcel(Invoice, scoped=True):
    lifecycle = Lifecycle(
        Transition(Drafted, to="draft", effects=[notify]),
        Transition(Sent, source="draft", to="sent", roles=["clerk"]),
    )


def fill(engine, hook_url, id, mark):
    """Writes some of everything, and returns what a caller could aim at.

    Errors repeat what the caller gave, so the mark is in none of that.
    """
    t = SimpleNamespace(id=id, name=f"n_{id}", card=f"Card {id}", member=f"m-{id}", url=hook_url)
    with engine.context(actor=mark, note=mark):
        t.hook = engine.webhooks.subscribe(f"{hook_url}/{mark}", Parcel).id
        t.spare_hook = engine.webhooks.subscribe(f"{hook_url}/{mark}", Parcel).id
        engine.fire(Order, id, Drafted(customer=mark), key="k", observations={"note": mark})
        engine.fire(Order, id, LineAdded(amount=len(mark)))
        engine.fire(Parcel, id, Drafted(customer=mark))
        t.cause, t.effect = engine.history(Parcel, id)[0], engine.history(User, id)[0]

        engine.fields.define(Order, t.name, "integer", label=mark, default=1, section=t.name)
        engine.fields.define(Order, f"{t.name}_{mark}", "text", required=True, default=mark)
        engine.fields.define(Order, f"{t.name}_pick", "select", choices=[mark])
        engine.values.set(Order, id, {t.name: 2})
        t.position = engine.position()
        values = {t.name: 3, "note": mark, "size": len(mark), "scan": Upload(mark.encode(), "a")}
        t.group = engine.values.set(Order, id, values).transaction
        t.scan = engine.values.get(Order, id)["scan"]
        t.change = engine.values.history(Order, id, t.name)[-1]

        t.invitations = {}
        for name, team in teams(engine, t).items():
            team.add(t.member, role=["clerk", mark], attributes={"note": mark}, actor=SYSTEM)
            team.protect(mark, actor=SYSTEM)
            t.invitations[name] = [
                team.invite(f"{n}{id}@{mark}.org", role=mark, actor=SYSTEM) for n in range(5)
            ]
        t.address = f"{id}@example.org"
        team.invite(t.address, role=mark, actor=SYSTEM)

        engine.cards.create(f"{t.card}+{mark}", content=f"[[{t.card}]] {mark}")
        card = engine.cards.update(t.card, content=mark)
        t.act, t.card_id = card.act, card.id
        t.action = engine.cards.act(t.act).actions[0]
        t.runs = [
            engine.runs.queue("sync", identity={id: n}, context={"note": mark}).id for n in range(6)
        ]
    assert engine.work() == []
    t.letters = [letter.id for letter in engine.outbox.dead_letters() if letter.record_id == id]
    return t


def teams(engine, t):
    of = engine.memberships.of
    return {"record": of(Parcel, t.id), "type": of(Parcel), "scope": of()}


def tried(call, *arguments, **options):
    try:
        return call(*arguments, **options)
    except ErstwhileError as error:
        return Failed([type(error).__name__, str(error), vars(error)])


class Failed(list): ...


def always(call):
    """A read of the present, and of the past by time and by position."""
    return [lambda e, t, moment=moment: call(e, t, **moment) for moment in MOMENTS]


def on_teams(call):
    return [
        lambda e, t, name=name: call(teams(e, t)[name], t, t.invitations[name])
        for name in ("record", "type", "scope")
    ]


def in_transaction(call):
    def probe(e, t):
        with e.transaction() as transaction:
            return call(transaction, t)

    return probe


def at_work(index, call):
    def probe(e, t):
        with e.runs.working(t.runs[index]) as work:
            call(work)
        return work.run

    return probe


def inside(block):
    def probe(e, t):
        with block(e):
            return e.get(Order, t.id)

    return probe


def subscribed(e, *types):
    with e.subscribe(*types) as events:
        return list(iter(events.poll, None))


def exported(e):
    e.export(file := BytesIO(), secrets=True)
    # How far webhooks have been queued is a position of the whole log, and the checksum covers it.
    skipped = ('{"kind":"webhooks"', '{"kind":"end"')
    return [line for line in file.getvalue().decode().splitlines() if not line.startswith(skipped)]


def previewed(e, token):
    """A token says by itself that it is another tenant's."""
    return e.memberships.preview(token).roles


def queried(method):
    return [
        *always(lambda e, t, **m: getattr(e.values, method)(Order, "size", **m)),
        lambda e, t: getattr(e.values, method)(Order, t.name, where=F("size") > 0),
    ]


READS = {
    "Engine.get": [
        *always(lambda e, t, **m: e.get(Order, t.id, **m)),
        lambda e, t: e.get(Order, t.id, version=1),
        lambda e, t: e.get(Order, t.id, known_at=day(9)),
        lambda e, t: (e.get(Card, t.card_id), e.get(Run, t.runs[0])),
    ],
    "Engine.history": lambda e, t: e.history(Order, t.id),
    "Engine.find": [
        *always(lambda e, t, **m: [e.find(cls, **m) for cls in (Order, User, Card, Run)]),
        *always(lambda e, t, **m: e.find(Order, where=F("size") > 0, order_by="note", **m)),
        *always(lambda e, t, **m: e.find(Order, where=~(F("note") == "x"), **m)),
        *always(lambda e, t, **m: e.find(Order, where=F("customer") != "x", state="draft", **m)),
        lambda e, t: e.find(Order, where=F(t.name) > 0),
        lambda e, t: e.find(Order, after="a", limit=5),
        lambda e, t: e.find(Order, after=t.id, order_by="total"),
    ],
    "Engine.counts": always(lambda e, t, **m: [e.counts(c, **m) for c in (Order, Card, Run)]),
    "Engine.count": [
        *always(lambda e, t, **m: e.count(Order, **m)),
        *always(lambda e, t, **m: e.count(Order, where=F("customer") != "x", **m)),
        *always(lambda e, t, **m: e.count(User, where=F("tag").is_in(["x"]), **m)),
    ],
    "Engine.iterate": always(lambda e, t, **m: list(e.iterate(Order, order_by="-total", **m))),
    "Engine.summarize": always(
        lambda e, t, **m: e.summarize(Order, {"n": F("size").sum()}, by=["customer", "note"], **m)
    ),
    "Engine.lookup": [
        *always(lambda e, t, **m: e.lookup(User, "email", f"{t.id}@example.com", **m)),
        *always(lambda e, t, **m: e.lookup(User, "tag", "x", **m)),
    ],
    "Engine.stuck": lambda e, t: e.stuck(Order, MINUTE),
    "Engine.diff": lambda e, t: e.diff(Order, t.id, 1),
    "Engine.blame": always(lambda e, t, **m: e.blame(Order, t.id, **m)),
    "Engine.snapshots": lambda e, t: e.snapshots(Order, t.id),
    "Engine.can": [
        lambda e, t: e.can(Parcel, t.id, Sent(), actor=t.member),
        lambda e, t: e.can(User, "new", Addressed(email=f"{t.id}@example.com")),
    ],
    "Engine.explain": lambda e, t: e.explain(Order, t.id, Sent),
    "Engine.available": lambda e, t: e.available(Order, t.id),
    "Engine.causes": [lambda e, t: e.causes(t.effect), lambda e, t: e.causes(t.effect.position)],
    "Engine.consequences": lambda e, t: e.consequences(t.cause),
    "Engine.export": lambda e, t: exported(e),
    "Engine.context": inside(lambda e: e.context(tenant=OWNER)),
    "Engine.importing": inside(lambda e: e.importing()),
    "Engine.transact": lambda e, t: e.transact(lambda tx: tx.get(Order, t.id)),
    "Engine.transaction": inside(lambda e: e.transaction()),
    "Engine.subscribe": lambda e, t: subscribed(e),
    "Subscription.poll": lambda e, t: subscribed(e, Order, Card),
    "Transaction.get": in_transaction(lambda tx, t: tx.get(Order, t.id)),
    "Transaction.lookup": in_transaction(lambda tx, t: tx.lookup(User, "tag", "x")),
    "Engine.projection": lambda e, t: e.projection(Orders).find(),
    "Projected.get": [
        lambda e, t: e.projection(Orders).get(MARK),
        lambda e, t: e.projection(Orders).get(MARK, position=10**6),
    ],
    "Projected.count": lambda e, t: [
        e.projection(Orders).count(where=F("total") > n) for n in range(20)
    ],
    "Projected.summarize": lambda e, t: e.projection(Orders).summarize({"n": F("total").sum()}),
    "Projected.find": [
        lambda e, t: e.projection(Orders).find(where=(F("total") > 0) | (F("lines") > 0)),
        lambda e, t: e.projection(Orders).find(position=10**6),
    ],
    "Memberships.of": lambda e, t: e.memberships.of(Parcel, t.id).members(),
    "Memberships.targets": always(lambda e, t, **m: e.memberships.targets(t.member, **m)),
    "Memberships.who_can": always(lambda e, t, **m: e.memberships.who_can(Parcel, t.id, Sent, **m)),
    "Memberships.invitations": lambda e, t: e.memberships.invitations(t.address),
    "Memberships.preview": lambda e, t: previewed(e, t.invitations["scope"][0].token),
    "Team.members": on_teams(lambda team, t, _: [team.members(**m) for m in MOMENTS]),
    "Team.pending": on_teams(lambda team, t, _: [team.pending(), team.pending(**LATER)]),
    "Team.history": on_teams(lambda team, t, _: team.history()),
    "Team.require": on_teams(lambda team, t, _: team.require("clerk", actor=t.member)),
    "Fields.get": always(lambda e, t, **m: e.fields.get(Order, t.name, **m)),
    "Fields.list": always(lambda e, t, **m: e.fields.list(Order, **m)),
    "Fields.by_section": always(lambda e, t, **m: e.fields.by_section(Order, t.id, **m)),
    "Fields.export": lambda e, t: e.fields.export(),
    "Fields.preview_type": lambda e, t: e.fields.preview_type(Order, t.name, "date", default=None),
    "Values.get": always(lambda e, t, **m: e.values.get(Order, t.id, **m)),
    "Values.get_many": always(lambda e, t, **m: e.values.get_many(Order, ["both", t.id], **m)),
    "Values.content": [
        lambda e, t: e.values.content(Order, t.id, t.scan),
        lambda e, t: e.values.content(Order, "both", t.scan),
    ],
    "Values.history": lambda e, t: e.values.history(Order, t.id),
    "Values.validate": lambda e, t: e.values.validate(Order, t.id, {"link": t.id}),
    "Values.from_row": lambda e, t: e.values.from_row(Order, {t.name: "4", "link": t.id}),
    "Values.distinct": queried("distinct"),
    "Values.min": queried("min"),
    "Values.max": queried("max"),
    "Values.sum": queried("sum"),
    "Cards.get": always(lambda e, t, **m: e.cards.get(t.card, **m)),
    "Cards.referrers": always(lambda e, t, **m: e.cards.referrers(t.card, **m)),
    "Cards.exists": always(lambda e, t, **m: e.cards.exists(t.card, **m)),
    "Cards.children": always(lambda e, t, **m: e.cards.children(t.card, **m)),
    "Cards.list": always(lambda e, t, **m: e.cards.list(type="Basic", **m)),
    "Cards.can": lambda e, t: e.cards.can(t.card, "create"),
    "Cards.history": lambda e, t: e.cards.history(t.card),
    "Cards.act": lambda e, t: e.cards.act(t.act),
    "Runs.get": lambda e, t: e.runs.get(t.runs[0]),
    "Runs.freshness": lambda e, t: e.runs.freshness(t.runs[0]),
    "Runs.list": [lambda e, t: e.runs.list(), lambda e, t: e.runs.list(freshness="likely_stale")],
    "Outbox.dead_letters": lambda e, t: e.outbox.dead_letters(),
    "Webhooks.list": lambda e, t: sorted(h.id for h in e.webhooks.list()),
    "Webhooks.attempts": lambda e, t: e.webhooks.attempts(t.hook),
}

# In an order in which each succeeds on the caller's own data.
WRITES = {
    "Engine.fire": [
        lambda e, t: e.fire(Order, t.id, LineAdded(amount=1), expected_version=2),
        lambda e, t: e.fire(Parcel, t.id, Sent(), actor=t.member),
    ],
    "Engine.adopt": lambda e, t: e.adopt(Order, f"{t.id}-adopted", state="sent"),
    "Engine.adopt_many": lambda e, t: e.adopt_many(Order, [{"id": f"{t.id}-too", "state": "sent"}]),
    "Engine.fire_many": lambda e, t: e.fire_many(Order, [(t.id, LineAdded(amount=1))] * 3),
    "Transaction.fire": in_transaction(lambda tx, t: tx.fire(Order, t.id, LineAdded(amount=1))),
    "Team.accept": on_teams(lambda team, t, sent: team.accept(sent[0].token, member="kim")),
    "Memberships.accept": lambda e, t: e.memberships.accept(
        t.invitations["record"][3].token, member="lee"
    ),
    "Memberships.decline": lambda e, t: e.memberships.decline(t.invitations["record"][4].token),
    "Team.revoke": on_teams(lambda team, t, sent: team.revoke(sent[1].id, actor=SYSTEM)),
    "Team.revoke_many": on_teams(
        lambda team, t, sent: team.revoke_many([sent[2].id], actor=SYSTEM)
    ),
    "Team.invite": on_teams(
        lambda team, t, sent: bool(team.invite(sent[2].address, role="x", actor=SYSTEM))
    ),
    "Team.invite_many": on_teams(
        lambda team, t, sent: len(
            team.invite_many([each.address for each in sent], role="x", actor=SYSTEM)
        )
    ),
    "Team.protect": on_teams(lambda team, t, _: team.protect(MARK, enabled=False, actor=SYSTEM)),
    "Team.change": on_teams(lambda team, t, _: team.change(t.member, role="viewer", actor=SYSTEM)),
    "Team.remove": on_teams(lambda team, t, _: team.remove(t.member, actor=SYSTEM)),
    "Team.add": on_teams(lambda team, t, _: team.add(t.member, role="viewer", actor=SYSTEM)),
    "Values.revert": lambda e, t: e.values.revert(Order, t.id, t.change),
    "Values.revert_transaction": lambda e, t: e.values.revert_transaction(t.group),
    "Values.restore": lambda e, t: e.values.restore(Order, t.id, position=t.position),
    "Values.set": [
        lambda e, t: e.values.set(Order, t.id, {"note": "new"}),
        lambda e, t: e.values.set(Order, "both", {"link": t.id}),
        lambda e, t: e.values.set(Order, "both", {"scan": t.scan}),
    ],
    "Values.set_many": lambda e, t: e.values.set_many(
        Order, [t.id], {"size": 9}, skip_invalid=True
    ),
    "Values.unset": lambda e, t: e.values.unset(Order, t.id, "size"),
    "Values.initialize": lambda e, t: e.values.initialize(Order, t.id),
    "Values.backfill": [
        lambda e, t: e.values.backfill(Order, t.name),
        lambda e, t: e.values.backfill(Order, "colour"),
    ],
    "Fields.update": lambda e, t: e.fields.update(Order, t.name, label="new"),
    "Fields.set_choice": lambda e, t: e.fields.set_choice(Order, f"{t.name}_pick", "new"),
    "Fields.move": lambda e, t: e.fields.move(Order, t.name, "bottom"),
    "Fields.move_section": lambda e, t: e.fields.move_section(Order, t.name, "bottom"),
    "Fields.rename_section": lambda e, t: e.fields.rename_section(Order, t.name, t.card),
    "Fields.delete_section": lambda e, t: e.fields.delete_section(Order, t.card),
    "Fields.change_type": lambda e, t: e.fields.change_type(Order, t.name, "text"),
    "Fields.delete": lambda e, t: e.fields.delete(Order, t.name),
    "Fields.define": lambda e, t: e.fields.define(Order, t.name, "date"),
    "Fields.load": lambda e, t: e.fields.load(e.fields.export(), on_conflict="overwrite"),
    "Cards.undo": lambda e, t: e.cards.undo(t.act),
    "Cards.rollback": lambda e, t: e.cards.rollback(t.card, t.action),
    "Cards.update": lambda e, t: e.cards.update(t.card, name=t.card.upper(), content="new"),
    "Cards.delete": lambda e, t: e.cards.delete(t.card),
    "Cards.create": lambda e, t: e.cards.create(t.card, subcards={"+new": {}}),
    "Runs.queue": lambda e, t: e.runs.queue("sync", identity={t.id: 0}),
    "Runs.working": at_work(0, lambda work: None),
    "Work.progress": at_work(1, lambda work: work.progress(total=1)),
    "Work.failure": at_work(2, lambda work: work.failure("broken")),
    "Work.finish": at_work(3, lambda work: work.finish("blocked")),
    "Runs.complete": lambda e, t: e.runs.complete(t.runs[4], "cancelled"),
    "Runs.fail": lambda e, t: e.runs.fail(t.runs[5], "broken"),
    "Runs.reconcile": lambda e, t: e.runs.reconcile(),
    "Outbox.retry": lambda e, t: e.outbox.retry(t.letters[0]),
    "Outbox.discard": lambda e, t: e.outbox.discard(t.letters[1]),
    "Outbox.retry_all": lambda e, t: e.outbox.retry_all(record_id=t.id),
    "Outbox.discard_all": lambda e, t: e.outbox.discard_all(),
    "Webhooks.rotate": lambda e, t: e.webhooks.rotate(t.hook),
    "Webhooks.unsubscribe": lambda e, t: e.webhooks.unsubscribe(t.spare_hook),
    "Webhooks.subscribe": lambda e, t: e.webhooks.subscribe(t.url, Order),
}

STORE_WIDE = {
    # The operator's, over every tenant.
    *("Engine.check", "Engine.close", "Engine.position", "Engine.rebuild", "Engine.restore"),
    *("Engine.start_worker", "Engine.status", "Engine.verify", "Engine.work", "Projected.wait"),
    *("Engine.skip", "Engine.compact", "Engine.seal"),
    # tests/erasure shows how these keep to a tenant.
    *("Engine.erase_again", "Engine.erase_person", "Engine.erase_tenant", "Engine.erasures"),
    *("Engine.erase", "Engine.prove"),
    # They choose the scope.
    *("Engine.scope", "Engine.unscoped"),
    # The application's code and settings, which serve every tenant.
    *("Engine.listen", "Fields.on_change", "Values.on_change", "Values.on_image"),
    *("Cards.on", "Cards.roles", "Runs.adapter", "Runs.allow_counts", "Runs.check", "Runs.policy"),
    "Memberships.policy",
    # They touch no stored data.
    *("Subscription.stop", "Transaction.actor", "Transaction.context", "Transaction.now"),
}


def probes(table):
    for name, calls in table.items():
        for number, call in enumerate(calls if isinstance(calls, list) else [calls]):
            yield f"{name} #{number}", call


def comparable(answer):
    """Without random ids, and without positions, which count every tenant's events."""
    text = re.sub(r"[0-9a-f]{12,}", "ID", repr(answer))
    return re.sub(r"\b(position|transaction|cause)=\d+", r"\1", text)


@pytest.fixture
def hook_url():
    """A port of our own on which nobody listens, so that each delivery becomes a dead letter."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"


@pytest.fixture
def world(open_engine, new_url, clock, hook_url):
    types = [Order, Parcel, User, Orders]
    once = Retries(attempts=1)
    options = {"retries": once, "webhook_retries": once, "webhook_networks": ["127.0.0.1/32"]}
    engine, twin = (open_engine(types, new_url(), clock=clock, **options) for _ in range(2))
    for name, type in {"note": "text", "size": "integer", "scan": "file"}.items():
        engine.fields.define(Order, name, type)
    engine.fields.define(Order, "colour", "text", default="red")
    engine.fields.define(Order, "link", "reference", target=Order)
    with engine.scope(OTHER, "north"):
        own = fill(engine, hook_url, "both", "ox")
    engine.export(file := BytesIO(), secrets=True)
    twin.restore(file)
    # The same workspace, and for one set the same ids and names, so only the tenant parts them.
    with engine.scope(OWNER, "north"):
        fill(engine, hook_url, "both", MARK)
        theirs = fill(engine, hook_url, "theirs", MARK)
    for each in (engine, twin):
        each.runs.policy("sync", queued_stale_after=MINUTE, running_stale_after=MINUTE)
    clock.now = day(1)
    return SimpleNamespace(engine=engine, twin=twin, own=own, theirs=theirs)


def answers(engine, scope, target):
    with engine.scope(*scope):
        return {name: tried(call, engine, target) for name, call in probes(READS)}


def test_every_public_call_is_probed_or_listed_as_store_wide(engine):
    with engine.scope(OTHER), engine.subscribe() as subscription:
        with engine.runs.working(engine.runs.queue("sync").id) as work:
            handles = [engine.memberships.of(), subscription, work]
        services = [value for name, value in vars(engine).items() if name != "internals"]
    classes = [*map(type, [engine, *services, *handles]), Projected, Transaction]
    public = {f"{cls.__name__}.{name}" for cls in classes for name in dir(cls) if name[0] != "_"}
    listed = [*READS, *WRITES, *STORE_WIDE]
    assert len(listed) == len(set(listed))
    assert public - set(listed) == set()
    assert set(listed) - public <= {"Engine.check"}


@pytest.mark.parametrize("workspace", [None, "north"])
def test_a_tenant_reads_the_same_as_if_the_other_did_not_exist(world, workspace):
    # The owner gets every answer, so the refusals below are not the probes' own faults.
    owners = answers(world.engine, (OWNER, "north"), world.theirs)
    with world.engine.scope(OWNER):  # An export is of a whole tenant.
        owners["Engine.export #0"] = exported(world.engine)
    assert [name for name in owners if isinstance(owners[name], Failed)] == []
    for target in (world.theirs, world.own):
        shared, alone = (answers(e, (OTHER, workspace), target) for e in (world.engine, world.twin))
        for name, answer in shared.items():
            assert MARK not in repr(answer).lower(), name
            assert repr(answer) == repr(alone[name]), name
            if target is world.theirs:
                assert repr(answer) != repr(owners[name]), f"{name} would not show a leak"


@pytest.mark.parametrize("aim", ["theirs", "own"])
@pytest.mark.parametrize("workspace", [None, "north"])
def test_a_tenants_writes_neither_change_nor_reveal_the_others_data(world, workspace, aim):
    engine, twin, target = world.engine, world.twin, getattr(world, aim)
    before = answers(engine, (OWNER, "north"), world.theirs)
    with engine.scope(OWNER):
        stored = exported(engine)
    for name, call in probes(WRITES):
        with engine.scope(OTHER, workspace), twin.scope(OTHER, workspace):
            answer, alone = tried(call, engine, target), tried(call, twin, target)
        assert MARK not in repr(answer).lower(), name
        assert comparable(answer) == comparable(alone), name
        if aim == "own" and workspace:
            assert not isinstance(answer, Failed), name
        with engine.scope(OWNER):
            assert exported(engine) == stored, name
    # An export holds nothing derived, so what is derived is read too.
    assert repr(answers(engine, (OWNER, "north"), world.theirs)) == repr(before)
    assert engine.verify() == []


def test_a_team_that_is_carried_into_another_tenant_refuses_every_call(world):
    engine, t = world.engine, world.theirs
    with engine.scope(OWNER, "north"):
        carried = teams(engine, t)
    by_arguments = {(Parcel, t.id): carried["record"], (Parcel,): carried["type"]}
    carrier = SimpleNamespace(
        memberships=SimpleNamespace(of=lambda *given: by_arguments.get(given, carried["scope"]))
    )
    with engine.scope(OTHER, "north"):
        for name, call in probes(READS | WRITES):
            if name.startswith("Team."):
                with pytest.raises(AccessDenied) as refusal:
                    call(carrier, t)
                assert MARK not in str(refusal.value), name
