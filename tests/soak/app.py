"""The application under the soak: a ledger, its projections and its deferred effects."""

from datetime import timedelta

from pydantic import BaseModel

from erstwhile import Aggregate, Engine, Event, Lifecycle, Projection, Retries, Transition, current
from erstwhile import snapshots as strategies
from tests.support.models import Counter

ACCOUNTS = [f"account-{n}" for n in range(6)]
OPENING = 100
TOTAL = OPENING * len(ACCOUNTS)
# Short, so that an outage can outlast it and leave a commit's outcome unknown.
LOCK_TIMEOUT = 1.0


class Opened(Event):
    amount: int


class Posted(Event):
    amount: int


class Audited(Event):
    versions: dict[str, int]


class Issued(Event): ...


class Receipt(Aggregate):
    lifecycle = Lifecycle(Transition(Issued, to="issued"))


def is_covered(account, event):
    return account.balance + event.amount >= 0


def issue_receipt(account, record):
    current().fire(Receipt, str(record.position), Issued(), key=record.delivery_id)


class Account(Aggregate):
    balance: int = 0

    lifecycle = Lifecycle(
        Transition(Opened, to="open"),
        Transition(Posted, source="open", guards=[is_covered], deferred=[issue_receipt]),
        snapshots=[strategies.Count(10)],
    )

    def apply(self, event):
        self.balance += event.amount


class Audit(Aggregate):
    lifecycle = Lifecycle(Transition(Audited, to="done"))


class Balance(BaseModel):
    amount: int


class Balances(Projection[Balance]):
    name = "balances"
    row = Balance
    types = [Account]

    def keys(self, record):
        return [record.id]

    def fold(self, key, row, record):
        return Balance(amount=(row.amount if row else 0) + record.event.amount)


class InlineBalances(Balances):
    name = "inline_balances"
    inline = True


def open_engine(url, journal, **options):
    types = [Account, Audit, Counter, Receipt, Balances, InlineBalances]
    soon = timedelta(milliseconds=100)
    retries = Retries(attempts=1000, first=soon, longest=soon, lease=timedelta(seconds=2))
    engine = Engine(url, types, retries=retries, **options)
    stale = timedelta(seconds=3)
    engine.runs.policy("job", queued_stale_after=stale, running_stale_after=stale)

    @engine.cards.on("integrate_with_delay")
    def announce(card, act):
        journal.note("announced", op=act.context["op"])

    return engine


def prepare(engine):
    engine.fields.define(Account, "note", "text")
    with engine.transaction():
        for id in ACCOUNTS:
            engine.fire(Account, id, Opened(amount=OPENING))
