"""The application under the soak."""

from datetime import timedelta

from erstwhile import Engine, Retries
from tests.soak.model import accounts, guests, holds, lockers, members
from tests.soak.model.purses import Purse
from tests.soak.model.receipts import Receipt
from tests.support.models import Counter

# Short, so that an outage can outlast it and leave a commit's outcome unknown.
LOCK_TIMEOUT = 1.0


class App:
    """One version's types and projections, and an engine that has them."""

    def __init__(self, version, url, journal, **options):
        self.version = version
        self.Account = accounts.account_type(version)
        self.Member = members.member_type(version)
        self.Hold = holds.hold_type(version)
        self.Locker = lockers.locker_type(version)
        self.Balances, self.InlineBalances = accounts.balance_projections(version, self.Account)
        self.Directory, self.InlineDirectory = members.directory_projections(version, self.Member)
        self.Usage, self.InlineUsage = lockers.usage_projections(version, self.Locker)
        self.Guest, self.Signed, self.GuestBook, self.InlineGuestBook = guests.guest_types(version)
        self.projections = [
            self.Balances,
            self.InlineBalances,
            self.Directory,
            self.InlineDirectory,
            self.Usage,
            self.InlineUsage,
            self.GuestBook,
            self.InlineGuestBook,
        ]
        types = [
            self.Account,
            self.Member,
            self.Hold,
            self.Locker,
            self.Guest,
            accounts.Audit,
            Counter,
            Purse,
            Receipt,
        ]
        self.engine = _open_engine(url, [*types, *self.projections], journal, options)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.engine.close()

    def derived(self):
        """The names that `rebuild` takes."""
        return ["state", *(projection.name for projection in self.projections)]

    def prepare(self):
        """Fill an empty store with what the writers expect."""
        engine = self.engine
        engine.fields.define(self.Account, "note", "text")
        engine.fields.define(self.Guest, "allergy", "text", personal=True)
        engine.fields.define(self.Guest, "tier", "text")
        for id in guests.REGULARS:
            engine.fire(self.Guest, id, self.Signed(email="", phone="", party=guests.PARTY))
            engine.values.set(self.Guest, id, {"tier": "gold"})
        with engine.context(version=self.version.number), engine.transaction():
            for id in accounts.ACCOUNTS:
                engine.fire(self.Account, id, accounts.Opened(amount=accounts.OPENING))
            for id in members.REGULARS + members.SUSPECTS:
                engine.fire(self.Member, id, members.registration(id))
        for tenant in lockers.TENANTS:
            for id, workspace in lockers.LOCKERS.items():
                event = lockers.Installed(stamp=tenant, label=lockers.own_labels(id)[0])
                with engine.scope(tenant, workspace):
                    engine.fire(self.Locker, id, event)


def _open_engine(url, types, journal, options):
    soon = timedelta(milliseconds=100)
    retries = Retries(attempts=1000, first=soon, longest=soon, lease=timedelta(seconds=2))
    options |= {"retries": retries, "webhook_retries": retries}
    engine = Engine(url, types, webhook_networks=["127.0.0.1/32"], **options)
    stale = timedelta(seconds=3)
    engine.runs.policy("job", queued_stale_after=stale, running_stale_after=stale)

    @engine.cards.on("integrate_with_delay")
    def announce(card, act):
        journal.note("announced", op=act.context["op"])

    return engine
