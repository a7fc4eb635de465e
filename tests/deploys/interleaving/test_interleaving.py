"""Four versions write, read, work, rebuild and restart in a random order, against a plain replay.

For a longer search, set ERSTWHILE_TEST_SEEDS to the number of runs.
"""

import os
from contextlib import nullcontext, suppress
from datetime import timedelta
from random import Random

import pytest

from erstwhile import F, NotFound, RebuildRequired, UnreadableEvent
from tests.deploys.interleaving.replay import Logged, Replay, shown
from tests.deploys.interleaving.versions import VERSIONS, Renewed
from tests.deploys.steps import build_partly
from tests.deploys.versions import Joined, Moved, Nicknamed, Visited
from tests.support.processes import PATIENCE

SEEDS = int(os.environ.get("ERSTWHILE_TEST_SEEDS", 1))
STEPS = 200
TENANTS = ["acme", "globex"]
IDS = list("abcdef")
EMAILS = [f"{name}@{domain}" for name in ("ada", "Ada", "kim", "lee") for domain in "xy"]


class Run:
    """Each step acts as `version` in `tenant`. `log` is what the store must hold."""

    def __init__(self, seed, deploy, clock, sql, host):
        self.random = Random(seed)
        self.deploy, self.clock, self.sql, self.host = deploy, clock, sql, host
        self.log = []
        self.worked_up_to = 0
        self.engines = {}
        self.impatient = set()
        self.version, self.tenant = VERSIONS[0], TENANTS[0]

    def step(self):
        weights = {
            self.fire: 8,
            self.transaction: 3,
            self.joined_transaction: 2,
            self.get: 2,
            self.find: 3,
            self.counts: 2,
            self.lookup: 3,
            self.read_the_projection: 3,
            self.work: 2,
            self.let_time_pass: 2,
            self.rebuild: 0.5,
            self.begin_a_rebuild: 1,
            self.restart: 1,
        }
        [action] = self.random.choices(list(weights), list(weights.values()))
        # A version keeps its turn for a while, so that the others fall far behind.
        if self.random.random() < 0.25:
            self.version = self.random.choice(VERSIONS)
        self.tenant = self.random.choice(TENANTS)
        print(self.cls.__name__, self.tenant, action.__name__)
        excused = [RebuildRequired] if self.version in self.impatient else []
        with suppress(*excused):
            action()
        assert self.stored() == [event[:4] for event in self.log]

    @property
    def cls(self):
        return self.version.cls

    @property
    def engine(self):
        if self.version not in self.engines:
            timeout = 0 if self.version in self.impatient else PATIENCE
            self.engines[self.version] = self.deploy(
                self.cls, self.version.trail, catch_up_timeout=timeout
            )
        return self.engines[self.version]

    def stored(self):
        columns = "position, tenant, id, event"
        return self.sql(f"SELECT {columns} FROM erstwhile_events WHERE type = 'user' ORDER BY 1")

    def replay(self, position=None, tenant=None):
        log = [event for event in self.log if position is None or event.position <= position]
        return Replay(self.version, tenant or self.tenant, log)

    def now_or_then(self):
        if self.log and self.random.random() < 0.4:
            return self.random.choice(self.log).position
        return None

    def ask(self, query, *arguments, **options):
        with self.engine.scope(self.tenant):
            try:
                return [shown(user) for user in query(self.cls, *arguments, **options)]
            except UnreadableEvent:
                return UnreadableEvent

    # Writing

    def any_event(self, is_new):
        email = self.random.choice(EMAILS)
        if is_new:
            return Joined(email=email)
        if self.version.knows_nicknames and self.random.random() < 0.2:
            return Nicknamed(nickname="n")
        return self.random.choice([Moved(email=email), Visited(), Renewed()])

    def plan(self, length):
        """Some fires, up to the first that is refused, and the errors that may refuse it."""
        replay, fires = self.replay(), []
        for position in range(first := self.engine.position() + 1, first + length):
            id = self.random.choice(IDS)
            event = self.any_event(is_new=id not in replay.users)
            name, email = type(event).__name__.lower(), getattr(event, "email", None)
            logged = Logged(position, self.tenant, id, name, email, self.clock.now)
            fires.append((logged, event))
            if refusals := replay.refusals(logged):
                return fires, refusals
            replay.apply(logged)
        return fires, ()

    def write(self, length, block):
        """Fire inside a block, and return the events that it should have stored."""
        fires, refusals = self.plan(length)
        try:
            with self.engine.scope(self.tenant), block:
                for logged, event in fires:
                    self.engine.fire(self.cls, logged.id, event)
        except refusals:
            return []
        assert not refusals
        return [logged for logged, _ in fires]

    def fire(self):
        self.log += self.write(1, nullcontext())

    def transaction(self):
        self.log += self.write(4, self.engine.transaction())

    def joined_transaction(self):
        try:
            written = self.write(2, self.engine.transaction(connection=self.host))
            if self.random.random() < 0.5:
                self.host.commit()
                self.log += written
        finally:
            self.host.rollback()

    # Reading

    def get(self):
        id, position = self.random.choice(IDS), self.now_or_then()

        def get_as_list(cls):
            with suppress(NotFound):
                return [self.engine.get(cls, id, position=position)]
            return []

        assert self.ask(get_as_list) == self.replay(position).find(lambda user: user.id == id)

    def find(self):
        email, position = self.random.choice(EMAILS), self.now_or_then()
        options, matches = self.random.choice(
            [
                ({}, lambda user: True),
                ({"state": "lapsed"}, lambda user: user.state == "lapsed"),
                ({"where": F("email") == email}, lambda user: user.email == email),
            ]
        )
        found = self.ask(self.engine.find, position=position, **options)
        assert found == self.replay(position).find(matches)

    def counts(self):
        position = self.now_or_then()
        with self.engine.scope(self.tenant):
            assert self.engine.counts(self.cls, position=position) == self.replay(position).counts()

    def lookup(self):
        name, position = self.random.choice(self.version.lookups), self.now_or_then()
        key = self.random.choice(EMAILS if name == "email" else "xy")
        found = self.ask(self.engine.lookup, name, key, position=position)
        assert found == self.replay(position).find(lambda user: user.key(name) == key)

    def read_the_projection(self):
        position = self.now_or_then()
        with self.engine.scope(self.tenant):
            items = self.engine.projection(self.version.trail).find(position=position)
        rows = {item.key: item.row.positions for item in items}
        if position is None and not self.version.trail.inline:
            # It may lag, but never behind the last worker of any version.
            position = max([self.worked_up_to, *(row[-1] for row in rows.values())])
        assert rows == self.replay(position).trail

    # Operating

    def work(self):
        due = [
            (tenant, id, "lapsed")
            for tenant in TENANTS
            for id in self.replay(tenant=tenant).due(self.clock.now)
        ]
        errors = self.engine.work()
        fired = self.stored()[len(self.log) :]
        self.log += [Logged(*row, email=None, at=self.clock.now) for row in fired]
        self.worked_up_to = self.engine.position()
        assert errors == []
        assert sorted(row[1:] for row in fired) == sorted(due)

    def let_time_pass(self):
        self.clock.advance(timedelta(days=self.random.choice([0.001, 2, 8])))

    def rebuild(self):
        self.engine.rebuild()

    def begin_a_rebuild(self):
        build_partly(self.engine, self.random.choice(["state", "trail"]), events=4)

    def restart(self, may_be_impatient=True):
        if engine := self.engines.pop(self.version, None):
            engine.close()
        self.impatient.discard(self.version)
        if may_be_impatient and self.random.random() < 0.4:
            self.impatient.add(self.version)

    def verify(self):
        """Only what the replay finds too is reported: unreadable records and shared claims."""
        for self.version in VERSIONS:
            self.restart(may_be_impatient=False)
            self.work()
            differences = self.engine.verify()
            expected = sum(self.replay(tenant=tenant).problems() for tenant in TENANTS)
            assert len(differences) == expected, differences
            assert self.engine.outbox.dead_letters() == []


@pytest.mark.parametrize("seed", range(SEEDS))
def test_every_version_answers_as_a_replay_with_its_own_code_would(
    seed, kind, deploy, clock, sql, host, small_batches
):
    deploy().close()  # It creates the store.
    run = Run(f"{kind} {seed}", deploy, clock, sql, host)
    for _ in range(STEPS):
        run.step()
    run.verify()
