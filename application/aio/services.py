"""The engine's services, awaitable."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from pydantic import BaseModel

from erstwhile.aio.bridge import Mirror, plain, threaded
from erstwhile.cards.cards import Cards
from erstwhile.domain.memberships.target import Target
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.identity import AnyActor, Id
from erstwhile.domain.runs.run import Run
from erstwhile.memberships.memberships import Memberships
from erstwhile.memberships.team import Team
from erstwhile.runs.runs import Runs
from erstwhile.runs.work import Work
from erstwhile.values.fields import Fields
from erstwhile.values.values import Values
from erstwhile.webhooks.webhooks import Webhooks
from erstwhile.worker.dead_letters import Outbox


class AsyncTeam(Mirror[Team]):
    """What `memberships.of` returns."""

    accept = threaded(Team.accept)
    add = threaded(Team.add)
    change = threaded(Team.change)
    history = threaded(Team.history)
    invite = threaded(Team.invite)
    invite_many = threaded(Team.invite_many)
    members = threaded(Team.members)
    pending = threaded(Team.pending)
    protect = threaded(Team.protect)
    remove = threaded(Team.remove)
    require = threaded(Team.require)
    revoke = threaded(Team.revoke)
    revoke_many = threaded(Team.revoke_many)

    @property
    def target(self) -> Target:
        """What the members belong to."""
        return self._blocking().target


class AsyncMemberships(Mirror[Memberships]):
    """`engine.memberships`."""

    accept = threaded(Memberships.accept)
    decline = threaded(Memberships.decline)
    invitations = threaded(Memberships.invitations)
    preview = threaded(Memberships.preview)
    targets = threaded(Memberships.targets)
    who_can = threaded(Memberships.who_can)
    policy = plain(Memberships.policy)

    def of(
        self,
        cls: type[Aggregate] | None = None,
        id: Id | None = None,
        *,
        attributes: type[BaseModel] | None = None,
    ) -> AsyncTeam:
        """The team of one record, of a type, or of the current tenant or workspace."""
        team = self._blocking().of(cls, id, attributes=attributes)
        return AsyncTeam(self._bridge, lambda: team)


class AsyncFields(Mirror[Fields]):
    """`engine.fields`."""

    by_section = threaded(Fields.by_section)
    change_type = threaded(Fields.change_type)
    define = threaded(Fields.define)
    delete = threaded(Fields.delete)
    delete_section = threaded(Fields.delete_section)
    export = threaded(Fields.export)
    get = threaded(Fields.get)
    list = threaded(Fields.list)
    load = threaded(Fields.load)
    move = threaded(Fields.move)
    move_section = threaded(Fields.move_section)
    preview_type = threaded(Fields.preview_type)
    rename_section = threaded(Fields.rename_section)
    set_choice = threaded(Fields.set_choice)
    update = threaded(Fields.update)
    on_change = plain(Fields.on_change)


class AsyncValues(Mirror[Values]):
    """`engine.values`."""

    backfill = threaded(Values.backfill)
    content = threaded(Values.content)
    distinct = threaded(Values.distinct)
    from_row = threaded(Values.from_row)
    get = threaded(Values.get)
    get_many = threaded(Values.get_many)
    history = threaded(Values.history)
    initialize = threaded(Values.initialize)
    max = threaded(Values.max)
    min = threaded(Values.min)
    restore = threaded(Values.restore)
    revert = threaded(Values.revert)
    revert_transaction = threaded(Values.revert_transaction)
    set = threaded(Values.set)
    set_many = threaded(Values.set_many)
    sum = threaded(Values.sum)
    unset = threaded(Values.unset)
    validate = threaded(Values.validate)
    on_change = plain(Values.on_change)
    on_image = plain(Values.on_image)


class AsyncCards(Mirror[Cards]):
    """`engine.cards`."""

    act = threaded(Cards.act)
    can = threaded(Cards.can)
    children = threaded(Cards.children)
    create = threaded(Cards.create)
    delete = threaded(Cards.delete)
    exists = threaded(Cards.exists)
    get = threaded(Cards.get)
    history = threaded(Cards.history)
    list = threaded(Cards.list)
    referrers = threaded(Cards.referrers)
    rollback = threaded(Cards.rollback)
    undo = threaded(Cards.undo)
    update = threaded(Cards.update)
    on = plain(Cards.on)
    roles = plain(Cards.roles)


class AsyncWork(Mirror[Work]):
    """What `runs.working` yields."""

    progress = threaded(Work.progress)
    finish = threaded(Work.finish)
    failure = plain(Work.failure)

    @property
    def run(self) -> Run:
        """The run, as last written."""
        return self._blocking().run


class AsyncRuns(Mirror[Runs]):
    """`engine.runs`."""

    complete = threaded(Runs.complete)
    fail = threaded(Runs.fail)
    freshness = threaded(Runs.freshness)
    get = threaded(Runs.get)
    list = threaded(Runs.list)
    queue = threaded(Runs.queue)
    reconcile = threaded(Runs.reconcile)
    adapter = plain(Runs.adapter)
    allow_counts = plain(Runs.allow_counts)
    check = plain(Runs.check)
    policy = plain(Runs.policy)

    @asynccontextmanager
    async def working(self, id: str, *, actor: AnyActor | None = None) -> AsyncIterator[AsyncWork]:
        """Start a run, and end it as succeeded, or on an exception as failed."""
        runs = await self._bridge.call(self._blocking)
        block = runs.working(id, actor=actor)
        async with self._bridge.entered(block, atomic=False) as work:
            yield AsyncWork(self._bridge, lambda: work)


class AsyncOutbox(Mirror[Outbox]):
    """`engine.outbox`."""

    dead_letters = threaded(Outbox.dead_letters)
    discard = threaded(Outbox.discard)
    discard_all = threaded(Outbox.discard_all)
    retry = threaded(Outbox.retry)
    retry_all = threaded(Outbox.retry_all)


class AsyncWebhooks(Mirror[Webhooks]):
    """`engine.webhooks`."""

    attempts = threaded(Webhooks.attempts)
    rotate = threaded(Webhooks.rotate)
    subscribe = threaded(Webhooks.subscribe)
    list = threaded(Webhooks.list)
    unsubscribe = threaded(Webhooks.unsubscribe)
