"""What Python programs import, and what its calls hand out and raise."""

import asyncio
import inspect
import io
from importlib import import_module, metadata

import pytest
from eventsourcing.system import Follower
from pydantic import BaseModel

import erstwhile
from erstwhile import SYSTEM, AsyncEngine, Engine, TimeInState, Upload, snapshots, types
from erstwhile.django import Middleware
from erstwhile.django.records import Records
from erstwhile.following import LogMapper, follow
from erstwhile.testing import Clock, given
from erstwhile.tools import Toolbox
from tests.surface import shop
from tests.surface.describing import members, public_bases, signature
from tests.surface.shop import Cancelled, Filled, Order, Placed, Shipped
from tests.surface.webhooks import subscriber

_MODULES = [
    "erstwhile",
    "erstwhile.console",
    "erstwhile.fastapi",
    "erstwhile.following",
    "erstwhile.types",
    "erstwhile.otel",
    "erstwhile.testing",
    "erstwhile.tools",
]
# These also hold internal names, so their `__all__` does not decide.
_PARTLY_PUBLIC = {
    "erstwhile.demo": ["app"],
    "erstwhile.demo.billing": ["Drafted", "Invoice", "LineAdded", "Paid", "Sent", "Voided"],
}
# Programs are handed these, or implement them, or call them as they would a built-in class.
_NO_PROMISED_CONSTRUCTOR = {
    "Agent",
    "AsyncSubscription",
    "BlobStore",
    "Filter",
    "Outcome",
    "Scenario",
    "Snapshots",
    "Transaction",
}


def names(folder):
    # `snapshots` is promised as a name in `erstwhile`, and not as a path to import.
    modules = {"erstwhile.snapshots": snapshots}
    modules |= {path: import_module(path) for path in [*_MODULES, *_PARTLY_PUBLIC]}
    return {
        path: {
            name: _named(name, getattr(module, name))
            for name in _PARTLY_PUBLIC.get(path) or module.__all__
        }
        for path, module in modules.items()
    }


def _named(name, thing):
    if inspect.isfunction(thing):
        return {"signature": signature(thing)}
    if not inspect.isclass(thing):
        return {}
    found = {"is a": public_bases(thing)}
    if issubclass(thing, BaseModel):
        thing.model_rebuild()  # Until then it has its parent's signature.
    if name not in _NO_PROMISED_CONSTRUCTOR and not issubclass(thing, Exception):
        found["signature"] = signature(thing)
    if thing in (erstwhile.Aggregate, erstwhile.Event):
        found["class keywords"] = signature(thing.__init_subclass__)
    if thing in (erstwhile.FieldType, erstwhile.Projection):
        found["requires"] = sorted(thing.__abstractmethods__)
    return found


def packaging(folder):
    distribution = metadata.distribution("erstwhile")
    found = {"extras": sorted(set(distribution.metadata.get_all("Provides-Extra")) - {"dev"})}
    for entry in distribution.entry_points:
        found.setdefault(entry.group, {})[entry.name] = entry.value
    [plugin] = distribution.entry_points.select(group="pytest11", name="erstwhile")
    found["pytest fixtures"] = [n for n in dir(plugin.load()) if n.startswith("erstwhile_")]
    return found


def objects(folder):
    """By their headings in docs/api.md. Each is described at once, since some do not last."""
    found = {}

    def note(**things):
        found.update({name: members(thing) for name, thing in things.items()})

    with shop.opened(folder) as engine:
        for tour in (
            _made,
            _records,
            _memberships,
            _values,
            _cards,
            _runs,
            _deliveries,
            _upkeep,
            _erasures,
        ):
            tour(engine, note)
        shop.damage(folder / "shop.db")
        note(Difference=_first(engine.verify()))
    asyncio.run(_awaited(folder / "async.db", note))
    return found


def _first(items):
    return next(iter(items))


def _made(engine, note):
    scenario = given(Order, Placed())
    note(
        ActivityRecorded=erstwhile.ActivityRecorded(activity="opened"),
        Agent=erstwhile.Agent("bot"),
        BlobStore=erstwhile.BlobStore,
        Clock=Clock(),
        Count=snapshots.Count(1),
        Event=erstwhile.Event(),
        Every=snapshots.Every(),
        F=erstwhile.F("items"),
        FieldType=erstwhile.FieldType(),
        Filter=erstwhile.F("items") > 1,
        Lifecycle=Order.lifecycle,
        Outcome=scenario.when(Shipped()),
        Projection=erstwhile.Projection,
        Retries=erstwhile.Retries(),
        Scenario=scenario,
        Terminal=snapshots.Terminal(),
        Time=snapshots.Time(shop.HOUR),
        TimeInState=TimeInState(Order),
        Toolbox=Toolbox(engine, [Order], actor="bot"),
        Transition=erstwhile.Transition(Placed, to="placed"),
        Upload=Upload(b"text"),
    )


def _records(engine, note):
    explanation = engine.explain(Order, "empty", Shipped())
    taken = engine.snapshots(Order, "shipped")
    note(
        Engine=engine,
        Aggregate=engine.get(Order, "empty"),
        Case=engine.fire(erstwhile.Case, "a", erstwhile.ActivityRecorded(activity="opened")),
        Change=engine.diff(Order, "shipped", 1)["items"],
        Explanation=explanation,
        GuardResult=_first(explanation.guards),
        Record=_first(engine.history(Order, "empty")),
        Snapshot=taken.last,
        Snapshots=taken,
    )
    with engine.transaction():
        note(Transaction=erstwhile.current())
    with engine.subscribe(Order) as subscription:
        note(Subscription=subscription)


def _memberships(engine, note):
    team = engine.memberships.of(Order, "empty")
    membership = _first(team.members())
    note(
        Memberships=engine.memberships,
        Grant=_first(engine.memberships.who_can(Order, "empty", Cancelled)),
        Invitation=_first(team.pending()),
        Issued=team.invite("sam@example.com", role="viewer", actor=SYSTEM),
        Membership=membership,
        Target=membership.target,
        Team=team,
    )


def _values(engine, note):
    fields, values = engine.fields, engine.values
    changes = []
    fields.on_change(changes.append)
    note(Field=fields.define(Order, "size", "integer"))
    note(
        Fields=fields,
        Values=values,
        Attachment=values.get(Order, "empty")["scan"],
        FieldChange=_first(changes),
        Imported=_first(fields.load(fields.export(), dry_run=True)),
        Misfit=_first(fields.preview_type(Order, "note", "integer")),
        ValueChange=_first(values.history(Order, "empty")),
        Written=values.set(Order, "empty", {"size": 1}),
    )


def _cards(engine, note):
    @engine.cards.on("validate")
    def look(card, act):
        note(Draft=card, Act=act)

    note(Cards=engine.cards, Card=engine.cards.create("Globex"))
    past = _first(engine.cards.history("Globex"))
    note(PastAct=past, PastAction=_first(past.actions))


def _runs(engine, note):
    run = engine.runs.queue("import")
    note(
        Runs=engine.runs,
        Freshness=engine.runs.freshness(run),
        Reconciled=_first(engine.runs.reconcile(dry_run=True)),
        Run=run,
    )
    with engine.runs.working(run.id) as work:
        note(Work=work)


def _deliveries(engine, note):
    with subscriber() as server:
        signing = engine.webhooks.subscribe(server.url, Order)
        engine.fire(Order, "announced", Placed())
        engine.work()
    note(
        Outbox=engine.outbox,
        Webhooks=engine.webhooks,
        Attempt=_first(engine.webhooks.attempts(signing.id)),
        DeadLetter=_first(engine.outbox.dead_letters()),
        Signing=signing,
        Webhook=_first(engine.webhooks.list()),
    )

    class Reader(Follower):
        follow_topics = ["order.shipped"]

        def policy(self, domain_event, processing_event):
            note(Followed=domain_event)

    reader = Reader()
    with engine.unscoped():
        note(LogMapper=LogMapper(engine))
        follow(reader, engine)
    reader.pull_and_process("erstwhile")


def _upkeep(engine, note):
    status = engine.status()
    projected = engine.projection(TimeInState(Order))
    item = _first(projected.find())
    note(
        Check=engine.check(),
        Item=item,
        OutboxStatus=status.outbox,
        Projected=projected,
        ProjectionStatus=_first(status.projections),
        Status=status,
        Stay=item.row,
    )
    with engine.start_worker() as worker:
        note(WorkerThread=worker)
    export = io.BytesIO()
    with engine.scope("acme"):
        engine.export(export)
    with shop.app(":memory:") as empty:
        note(Restored=empty.restore(export))


def _erasures(engine, note):
    engine.adopt(Order, "old", state="placed")
    adoption = _first(engine.history(Order, "old"))
    note(Adopted=adoption.event, Stamp=erstwhile.Stamp(adoption.at, None))
    with engine.scope("acme"):
        report = engine.erase(Order, "old", whole=True, reason="asked")
        note(ErasureReport=report, PastErasure=_first(engine.erasures()))
    note(Personal=erstwhile.Personal(""), GenerationStatus=_first(engine.status().generations))
    # These take a fault or a project to come by, so their classes stand in for them.
    for name in ("Untaken", "JobFailure", "Runaway", "Skipped", "DuplicateClaim"):
        note(**{name: getattr(types, name)})
    models = (types.ErasureRequest, types.Proof, types.ProvenEvent)
    for cls in (*models, erstwhile.Erased, erstwhile.Erasure, erstwhile.Tombstone):
        is_model = issubclass(cls, BaseModel)
        note(
            **{
                cls.__name__: cls.model_construct(**dict.fromkeys(cls.model_fields))
                if is_model
                else cls
            }
        )
    note(Middleware=Middleware, Records=Records)


async def _awaited(path, note):
    async with AsyncEngine(path, shop.TYPES) as engine:
        note(
            AsyncEngine=engine,
            AsyncCards=engine.cards,
            AsyncFields=engine.fields,
            AsyncMemberships=engine.memberships,
            AsyncOutbox=engine.outbox,
            AsyncRuns=engine.runs,
            AsyncValues=engine.values,
            AsyncWebhooks=engine.webhooks,
        )
        with engine.scope("acme"):
            note(AsyncProjected=engine.projection(TimeInState(Order)))
            note(AsyncTeam=engine.memberships.of(Order))
            async with engine.transaction() as transaction:
                note(AsyncTransaction=transaction)
            async with engine.subscribe(Order) as subscription:
                note(AsyncSubscription=subscription)
            run = await engine.runs.queue("import")
            async with engine.runs.working(run.id) as work:
                note(AsyncWork=work)
        async with engine.start_worker() as worker:
            note(AsyncWorkerThread=worker)


class _Unknown(erstwhile.Event): ...


class _Broken(TimeInState):
    def fold(self, key, row, record):
        raise KeyError(key)


def errors(folder):
    """The attributes of each error that has any, from a call that raises it."""
    with shop.opened(folder) as engine, Engine(folder / "shop.db", [Order, _Broken(Order)]) as bad:
        engine.cards.on("validate")(lambda card, act: act.error("name", "is not welcome"))
        calls = {
            "ClaimTaken": lambda: engine.fire(Order, "twin", Placed(email="ada@example.com")),
            "Conflict": lambda: engine.fire(Order, "empty", Filled(items=1), expected_version=9),
            "GuardFailed": lambda: engine.fire(Order, "empty", Shipped()),
            "InvalidCard": lambda: engine.cards.create("Globex"),
            "InvalidTransition": lambda: engine.fire(Order, "empty", Placed()),
            "InvalidValue": lambda: engine.values.set(Order, "empty", {"scan": 1}),
            "InvitationRefused": lambda: engine.memberships.of().accept("nothing", member="lee"),
            "ProjectionFailed": bad.rebuild,
            "TerminalState": lambda: engine.fire(Order, "shipped", Filled(items=1)),
            "UnknownEvent": lambda: engine.fire(Order, "empty", _Unknown()),
        }
        return {name: _attributes_raised(name, call) for name, call in calls.items()}


def _attributes_raised(name, call):
    with pytest.raises(getattr(erstwhile, name)) as caught:
        call()
    return [each for each in members(caught.value)["attributes"] if not hasattr(Exception, each)]
