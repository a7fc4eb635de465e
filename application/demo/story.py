"""What the demo writes, and what it says about it. Each part yields its title, then its lines."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from decimal import Decimal

from erstwhile.demo import app
from erstwhile.demo.billing import Drafted, Invoice, LineAdded, Paid, Sent, Voided
from erstwhile.domain.errors import Refused
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.filters import F
from erstwhile.domain.model.identity import SYSTEM
from erstwhile.engine import Engine


def day(number: int) -> datetime:
    """A morning in the story, which began thirty days ago."""
    today = datetime.now(UTC).replace(hour=9, minute=0, second=0, microsecond=0)
    return today - timedelta(days=30 - number)


def _line(item: str, amount: str) -> LineAdded:
    return LineAdded(item=item, amount=Decimal(amount))


_MONTH: list[tuple[int, str, Event, str]] = [
    (0, "inv-1", Drafted(customer="Acme"), "ada"),
    (0, "inv-1", _line("Site survey", "450.00"), "ada"),
    (2, "inv-1", _line("Cabling", "1280.50"), "lee"),
    (3, "inv-2", Drafted(customer="Globex"), "lee"),
    (4, "inv-1", _line("Two access points", "378.00"), "lee"),
    (5, "inv-2", _line("Support, one quarter", "900.00"), "lee"),
    (7, "inv-1", Sent(), "ada"),
    (8, "inv-2", Sent(), "ada"),
    (11, "inv-3", Drafted(customer="Acme"), "lee"),
    (12, "inv-3", Voided(reason="Same work as inv-1"), "ada"),
    (21, "inv-1", Paid(), "bank-feed"),
    (27, "inv-4", Drafted(customer="Initech"), "ada"),
]


def _summary(invoice: Invoice) -> str:
    return f"version {invoice.version}, {invoice.state}, {invoice.lines} lines, {invoice.total}"


def month(engine: Engine) -> Iterator[str]:
    """Writes the invoices."""
    yield "A month of invoices"
    engine.memberships.of(Invoice).add("ada", role="approver", actor=SYSTEM)
    for number, id, event, actor in _MONTH:
        engine.fire(Invoice, id, event, actor=actor, at=day(number))
    states = ", ".join(f"{n} {state}" for state, n in engine.counts(Invoice).items())
    yield f"{len(_MONTH)} events: {states}"


def time_travel(engine: Engine) -> Iterator[str]:
    """Reads one record at three times."""
    yield "One invoice, now and as it was"
    yield f"inv-1 now:           {_summary(engine.get(Invoice, 'inv-1'))}"
    for time in (day(10), day(1)):
        yield f"inv-1 on {time:%Y-%m-%d}: {_summary(engine.get(Invoice, 'inv-1', at=time))}"


def refusal(engine: Engine) -> Iterator[str]:
    """Tries to send an empty invoice."""
    yield "A refusal, with its reason"
    try:
        engine.fire(Invoice, "inv-4", Sent(), actor="ada")
    except Refused as error:
        yield str(error)


def snapshot(engine: Engine) -> Iterator[str]:
    """Reads a version that lies past a snapshot."""
    yield "A snapshot at work"
    taken = engine.snapshots(Invoice, "inv-1")
    versions = ", ".join(f"version {each.version} ({each.reason})" for each in taken)
    yield f"inv-1 has snapshots at {versions}"
    invoice = engine.get(Invoice, "inv-1", version=5)
    start = taken[0].version
    yield (
        f"reading version {invoice.version} starts from the snapshot at {start} and replays "
        f"{invoice.version - start} events: {_summary(invoice)}"
    )


def roles(engine: Engine) -> Iterator[str]:
    """Invites someone to a role that an event needs."""
    yield "Roles and invitations"
    void = Voided(reason="Sent twice")
    yield str(engine.explain(Invoice, "inv-2", void, actor="kim"))
    engine.memberships.policy(Invoice, may_grant={"approver": ["approver", "viewer"]})
    team = engine.memberships.of(Invoice, "inv-2")
    week = timedelta(days=7)
    invitation = team.invite("kim@example.com", role="approver", expires_in=week, actor="ada")
    team.invite("sam@example.com", role="viewer", expires_in=week, actor="ada")
    team.accept(invitation.token, member="kim")
    for grant in engine.memberships.who_can(Invoice, "inv-2", Voided):
        yield f"{grant.member} is {grant.role} of {grant.target}, thanks to {grant.granted_by}"


def custom_fields(engine: Engine) -> Iterator[str]:
    """Defines fields at run time, and undoes a bulk write."""
    yield "Custom fields, with history"
    engine.fields.define(Invoice, "region", "select", choices=["north", "south"], actor="ada")
    engine.fields.define(Invoice, "discount", "percentage", actor="ada")
    given = {"inv-1": {"region": "north", "discount": "5%"}, "inv-2": {"region": "south"}}
    engine.values.set_many(Invoice, given, actor="ada")
    mistake = engine.values.set_many(Invoice, list(given), {"discount": "50%"}, actor="lee")
    engine.values.revert_transaction(mistake.transaction or 0, actor="ada")
    steps = engine.values.history(Invoice, "inv-1", "discount")
    yield "the discount on inv-1: " + ", then ".join(f"{s.after} by {s.actor}" for s in steps)
    for name, position in (("during the mistake", engine.position() - 2), ("now", None)):
        found = engine.find(Invoice, where=F("discount") > "10%", position=position)
        yield f"over 10% {name}: {', '.join(invoice.id for invoice in found) or 'none'}"


def cards(engine: Engine) -> Iterator[str]:
    """Renames a card that others are built on."""
    yield "Cards that compose by name"
    address = {"+address": {"content": "1 Main St"}}
    engine.cards.create("Acme", content="A customer", subcards=address, actor="ada")
    engine.cards.create("Visits", content="Call on [[Acme]] at {{Acme+address}}", actor="lee")
    before = engine.position()
    engine.cards.update("Acme", name="Acme Ltd", actor="ada")
    renaming = engine.cards.history("Acme Ltd")[-1]
    yield "one rename changed " + ", ".join(action.name for action in renaming.actions)
    yield f"Visits now:    {engine.cards.get('Visits').content}"
    yield f"Visits before: {engine.cards.get('Visits', position=before).content}"


def runs(engine: Engine) -> Iterator[str]:
    """Ends a run that no worker ever took up."""
    yield "Background work that always ends"
    with app(engine.internals.browser.url, clock=lambda: day(29)) as yesterday:
        yesterday.runs.queue("bank-sync", identity={"account": 1})
    queued = engine.runs.queue("bank-sync", identity={"account": 2})
    with engine.runs.working(queued.id) as work:
        work.progress(processed=40, total=40)
    engine.work()
    for run in engine.runs.list():
        yield f"bank-sync of account {run.identity['account']}: {run.outcome}. {run.reason or ''}"


def erasure(engine: Engine) -> Iterator[str]:
    """Erases a customer and a person, and shows that nothing else has changed."""
    yield "Erasure, and proof that it was the only change"
    checkpoint = engine.seal()
    engine.erase(Invoice, "inv-4", reason="request 42", actor="ada")
    yield f"inv-4 is now, and always was, for {engine.get(Invoice, 'inv-4', version=1).customer}"
    report = engine.erase_person(None, addresses=["sam@example.com"], reason="request 43")
    yield f"the invitee sam@example.com is now {report.pseudonym}"
    differences = engine.verify(checkpoint=checkpoint)
    yield f"{len(differences)} differences from the checkpoint that was taken before"


PARTS = [month, time_travel, refusal, snapshot, roles, custom_fields, cards, runs, erasure]
