"""An application that uses every feature. The format fixtures are written with it."""

from datetime import timedelta

from erstwhile import (
    SYSTEM,
    ActivityRecorded,
    Agent,
    Case,
    Engine,
    Lifecycle,
    Retries,
    TimeInState,
    Transition,
    Upload,
    current,
)
from tests.support.models import (
    T0,
    TYPES,
    Added,
    Addressed,
    Box,
    Counter,
    Drafted,
    Invoice,
    Order,
    Put,
    Sent,
    User,
    Voided,
    day,
    sent_invoice,
)
from tests.support.projections import Revenue

DELIVERED = []


def tally(letter, record):
    current().fire(Counter, "letters", Added())


def post(letter, record):
    if letter.id == "dead":
        raise OSError("no such address")
    DELIVERED.append((letter.id, record.delivery_id))


class Letter(Counter, scoped=True):
    lifecycle = Lifecycle(
        Transition(Sent, to="sent", effects=[tally], deferred=[post]),
        Transition(Voided, source="sent", to="lost", after=timedelta(days=30)),
    )

    def apply(self, event): ...


def app(url, now=T0):
    types = [*TYPES, Letter, Revenue, TimeInState(Invoice)]
    options = {"retries": Retries(attempts=1), "webhook_networks": ["127.0.0.1/32"]}
    return Engine(url, types, clock=lambda: now, **options)


def write(engine):
    with engine.context(actor="ada", request="r-1"), engine.transaction():
        sent_invoice(engine, "inv", "9.50", at=day(-1))
        engine.fire(Box, "box", Put(value=[10**400, "é\0", 0.1]), key="k", observations={"a": 1})
        engine.fire(User, "ada", Addressed(email="ada@example.com", tags=["x"]), actor=Agent("bot"))
    with engine.importing():
        engine.fire(Case, "case", ActivityRecorded(activity="Opened", attributes={"a": "007"}))
    engine.fields.define(Order, "size", "text", section="Main")
    engine.fields.define(Order, "scan", "file")
    engine.fields.define(Order, "price", "currency")
    for tenant in ("acme", "globex"):
        with engine.scope(tenant, "north"):
            engine.fire(Order, "order", Drafted(customer=tenant))
            price = {"amount": "1.50", "currency": "EUR"}
            engine.values.set(
                Order,
                "order",
                {"size": "4", "scan": Upload(tenant.encode(), "a.txt"), "price": price},
            )
    engine.fields.change_type(Order, "size", "integer")
    with engine.scope("acme"):
        team = engine.memberships.of()
        team.accept(team.invite("kim@example.com", role="owner", actor=SYSTEM).token, member="kim")
        team.invite("lee@example.com", role="viewer", expires_in=timedelta(days=7))
        team.protect("owner")
        engine.cards.create("One+Two", content="[[One]]")
        engine.cards.update("One", name="Uno")
        engine.runs.fail(engine.runs.queue("sync").id, "it broke")
        engine.runs.queue("sync")
        for id in ("delivered", "dead"):
            engine.fire(Letter, id, Sent())
        engine.work()
        engine.fire(Letter, "waiting", Sent())
        # No later event is of this type, so nothing is ever sent.
        engine.webhooks.subscribe("http://127.0.0.1:9/in", Box)


def check(url):
    """Asserts that the store at `url` holds all that `write` wrote, and goes on from there."""
    with app(url, day(31)) as engine:
        assert engine.verify() == []
        assert str(engine.projection(Revenue).get("Acme").total) == "9.50"
        assert engine.get(Invoice, "inv", at=day(-1)).state == "sent"
        assert engine.fire(Box, "box", Put(value=[10**400, "é\0", 0.1]), key="k").version == 1
        assert engine.snapshots(Box, "box").last.observations == {"a": 1}
        [record] = engine.history(User, "ada")
        assert (repr(record.actor), record.metadata, record.transaction) == (
            "Agent('bot')",
            {"request": "r-1"},
            1,
        )
        assert not engine.can(User, "other", Addressed(email="ada@example.com"))
        assert engine.get(Case, "case").attributes == {"a": "007"}
        with engine.scope("acme"):
            values = engine.values.get(Order, "order")
            assert (values["size"], engine.values.content(Order, "order", values["scan"])) == (
                4,
                b"acme",
            )
            assert engine.values.sum(Order, "price") == 1.5
            assert [(m.member, m.role) for m in engine.memberships.of().members()] == [
                ("kim", "owner")
            ]
            assert engine.cards.get("uno+two").content == "[[Uno]]"
            assert [run.outcome for run in engine.runs.list(type="sync")] == ["pending", "failed"]
            assert [hook.type for hook in engine.webhooks.list()] == ["box"]
            assert engine.causes(engine.history(Counter, "letters")[0])[0].id == "delivered"
            DELIVERED.clear()
            assert engine.work() == []
            assert [id for id, _ in DELIVERED] == ["waiting"]
            assert [letter.record_id for letter in engine.outbox.dead_letters()] == ["dead"]
            assert engine.counts(Letter) == {"lost": 3}
            assert engine.memberships.of().history()[-1].name == "expired"


def write_since_format_2(engine):
    for id in ("adopted", "erased"):
        engine.adopt(Counter, id, state="open", fields={"total": 5}, at=day(-1))
    engine.seal()
    engine.erase(Counter, "erased", whole=True, reason="asked", actor="dpo")


def check_since_format_2(url):
    with app(url) as engine:
        assert engine.get(Counter, "adopted", at=day(-1)).total == 5
        assert not engine.can(Counter, "erased", Added())
        assert [(each.id, each.reason) for each in engine.erasures()] == [("erased", "asked")]
