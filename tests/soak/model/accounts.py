"""A ledger, whose total never changes."""

from pydantic import BaseModel

from erstwhile import Aggregate, Event, Lifecycle, Projection, Transition
from erstwhile import snapshots as strategies
from tests.soak.model.receipts import issue_receipt

ACCOUNTS = [f"account-{n}" for n in range(6)]
OPENING = 100
TOTAL = OPENING * len(ACCOUNTS)


class Opened(Event):
    amount: int


class Posted(Event):
    amount: int


class Audited(Event):
    versions: dict[str, int]


class Audit(Aggregate):
    lifecycle = Lifecycle(Transition(Audited, to="done"))


def is_covered(account, event):
    return account.balance + event.amount >= 0


def account_type(version):
    weight = version.weight

    class Account(Aggregate):
        balance: int = 0

        lifecycle = Lifecycle(
            Transition(Opened, to="open"),
            Transition(Posted, source="open", guards=[is_covered], deferred=[issue_receipt]),
            snapshots=[strategies.Count(10)],
        )

        def apply(self, event):
            self.balance += event.amount

    class ScoredAccount(Account, name="account"):
        score: int = 0

        def apply(self, event):
            self.balance += event.amount
            self.score += weight

    return ScoredAccount if version.is_newer else Account


class Balance(BaseModel):
    amount: int = 0
    score: int = 0


def balance_projections(version, account):
    weight = version.weight

    class Balances(Projection[Balance]):
        name = "balances"
        row = Balance
        types = [account]

        def keys(self, record):
            return [record.id]

        def fold(self, key, row, record):
            row = row or Balance()
            return Balance(amount=row.amount + record.event.amount, score=row.score + weight)

    class InlineBalances(Balances):
        name = "inline_balances"
        inline = True

    return Balances, InlineBalances
