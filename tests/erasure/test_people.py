import json
from contextlib import nullcontext
from functools import partial
from io import BytesIO
from itertools import count

import pytest

from erstwhile import (
    SYSTEM,
    AccessDenied,
    Erasure,
    InvitationRefused,
    NotFound,
    Run,
    Upload,
)
from erstwhile.operations.erasing import applying, running
from tests.erasure.people import (
    NOBODY,
    SECRET,
    TYPES,
    Bought,
    ByEmail,
    Customer,
    Moved,
    holds,
    register,
)
from tests.support.receiver import receiving

MAIL = f"{SECRET}@example.com"


def plant(engine):
    """The person acts, joins, invites and is invited. Returns a token that is still pending."""
    register(engine, "c", actor="ada")
    team = engine.memberships.of(Customer, "c")
    unlisted = team.invite(f"{SECRET}@work.example", role="owner", attributes={"name": SECRET})
    team.accept(unlisted.token, member=SECRET, carry=["name"], actor=SECRET)
    team.protect("owner")
    with engine.context(actor=SECRET, user={"mail": MAIL}, ip=f"host of {SECRET}"):
        engine.fire(Customer, "c", Bought())
        team.add("lee", role="viewer")
        team.invite("sam@example.com", role="viewer")
        engine.cards.create("Notes")
        engine.runs.queue("sync")
    engine.work()
    return engine.memberships.of(Customer).invite(MAIL.upper(), role="viewer").token


def erase(engine, **options):
    return engine.erase_person(
        SECRET, addresses=[MAIL], context=["ip"], reason=f"{SECRET} has asked", **options
    )


def test_a_person_becomes_one_pseudonym_that_holds_no_roles(engine, url):
    token = plant(engine)
    [membership] = engine.memberships.targets(SECRET)
    then = engine.position()
    name = erase(engine, actor=SECRET).pseudonym
    assert not holds(engine, url)
    assert not holds(engine, url, membership.id)
    team = engine.memberships.of(Customer, "c")
    assert [record.actor for record in engine.history(Customer, "c")] == ["ada", name]
    assert [each.member for each in team.members()] == ["lee"]
    assert [each.member for each in team.members(position=then)] == [name, "lee"]
    assert [each.invited_by for each in team.pending()] == [name]
    assert engine.projection(ByEmail).get("c@example.com").last == name
    assert engine.runs.list()[0].initiator == engine.erasures()[0].actor == name
    with pytest.raises(InvitationRefused, match="revoked"):
        engine.memberships.preview(token)
    assert team.add(SECRET, role="viewer").version == 1
    assert engine.verify() == []


def test_the_system_is_no_person(engine):
    register(engine, "c", actor=SYSTEM)
    assert engine.erase_person("SYSTEM", reason="asked").positions == []


def exported(engine, tenant):
    with engine.scope(tenant):
        engine.export(file := BytesIO())
    return file.getvalue()


def test_no_erasure_crosses_tenants(engine, url):
    for tenant in ("acme", "globex"):
        with engine.scope(tenant):
            plant(engine)
    with engine.scope("globex"):
        register(engine, "theirs")
    before = exported(engine, "globex")
    with engine.scope("acme"):
        for call in (engine.prove, partial(engine.erase, reason="asked")):
            with pytest.raises(NotFound):
                call(Customer, "theirs")
        erase(engine)
        engine.erase(Customer, "c", reason="asked")
        with pytest.raises(AccessDenied):
            engine.erase_tenant("globex", reason="asked")
    assert SECRET.encode() not in exported(engine, "acme")
    engine.erase_tenant("acme", reason="asked")
    assert exported(engine, "globex") == before
    with engine.scope("globex"):
        assert engine.erasures() == []
    with engine.unscoped():
        erase(engine)
    assert (holds(engine, url), engine.verify()) == (False, [])


def test_outside_any_scope_a_person_goes_from_the_whole_store(engine, url, open_engine, new_url):
    register(engine, "shared", actor=SECRET)
    for tenant in ("acme", "globex"):
        with engine.scope(tenant):
            plant(engine)
    backup = exported(engine, "globex")
    rehearsed, report = erase(engine, dry_run=True), erase(engine)
    assert rehearsed.positions == report.positions
    assert (holds(engine, url), engine.verify()) == (False, [])
    assert [
        (each.tenant, each.pseudonym, each.finished)
        for each in sorted(engine.erasures(), key=lambda each: each.tenant or "")
    ] == [(tenant, report.pseudonym, True) for tenant in (None, "acme", "globex")]
    # A tenant's own list is enough for that tenant's backup.
    restored = open_engine(TYPES, other := new_url())
    restored.restore(BytesIO(backup))
    with engine.scope("globex"), restored.scope("globex"):
        restored.erase_again(engine.erasures())
    assert not holds(restored, other)


def test_a_person_takes_no_more_statements_for_being_in_many_tenants(engine, monkeypatch):
    with engine.transaction():
        for n in range(40):
            with engine.scope(f"tenant {n}"):
                register(engine, "c", actor="everywhere")
            with engine.scope("one"):
                register(engine, f"c{n}", actor="in one")
    register(engine, "c", actor="first")
    engine.work()
    engine.erase_person("first", reason="so that both find the same preparations made")
    execute, statements = engine.internals.store._execute, []
    monkeypatch.setattr(
        engine.internals.store, "_execute", lambda *a: statements.append(a) or execute(*a)
    )
    counts = []
    for person in ("in one", "everywhere"):
        statements.clear()
        assert len(engine.erase_person(person, reason="asked").positions) == 40
        counts.append(len(statements))
    assert counts[1] < counts[0] + 10
    assert engine.verify() == []


def test_a_tenant_leaves_only_tombstones_and_its_erasures(open_engine, url):
    engine = open_engine(TYPES, webhook_networks=["127.0.0.0/8"])
    with receiving() as hook, engine.scope("acme", "north"):
        plant(engine)
        register(engine, "d", SECRET)
        engine.fields.define(Customer, SECRET, "file")
        engine.values.set(Customer, "d", {SECRET: Upload(SECRET.encode())})
        secret = engine.webhooks.subscribe(f"{hook.url}/{SECRET}", Customer).secret
        engine.fire(Customer, "d", Bought())
        engine.work()
    # It needs none of the application's code.
    open_engine([]).erase_tenant("acme", reason="contract ended")
    assert not holds(engine, url)
    assert not holds(engine, url, secret.lower())
    with engine.scope("acme"):
        assert (
            engine.find(Customer) == engine.cards.list() == engine.projection(ByEmail).find() == []
        )
        with pytest.raises(NotFound):
            engine.get(Customer, "d")
        assert [each.kind for each in engine.erasures()] == ["tenant"]
    assert (engine.work(), engine.verify()) == ([], [])


def test_webhooks_hear_of_an_erasure_from_their_type_and_the_operators_of_any(open_engine):
    engine = open_engine(TYPES, webhook_networks=["127.0.0.0/8"])
    with receiving() as ours, receiving() as operators:
        engine.webhooks.subscribe(operators.url, Erasure)
        with engine.scope("acme"):
            register(engine, "c")
            engine.webhooks.subscribe(ours.url, Customer, events=[Bought])
            engine.erase(Customer, "c", reason="asked")
        assert engine.work() == []
    for hook in (ours, operators):
        [said] = (json.loads(body)["data"]["data"] for body in hook.bodies)
        assert (said["type"], said["ids"]) == ("customer", ["c"])


class Killed(BaseException): ...


@pytest.mark.parametrize("resumed_by", ["the worker", "the same call"])
def test_an_erasure_that_is_cut_short_is_finished_under_the_same_pseudonym(
    engine, open_engine, url, monkeypatch, resumed_by
):
    def die_in_the_third_batch(*arguments, **options):
        record(*arguments, **options)
        batches.append(arguments)
        if len(batches) == 3:
            raise Killed

    plant(engine)
    record, batches = applying.record, []
    monkeypatch.setattr(running, "EVENTS_AT_ONCE", 1)
    monkeypatch.setattr(applying, "record", die_in_the_third_batch)
    with pytest.raises(Killed):
        erase(engine)
    other = open_engine(TYPES)
    [cut_short] = other.erasures()
    assert other.status().unfinished_erasures == [cut_short.erasure]
    assert (cut_short.finished, other.verify()) == (False, [])
    other.work() if resumed_by == "the worker" else erase(other)
    [finished] = other.erasures()
    assert finished.finished
    assert other.history(Customer, "c")[1].actor == cut_short.pseudonym
    assert (holds(other, url), other.verify()) == (False, [])


@pytest.mark.parametrize("resumed_by", ["the worker", "the same call"])
def test_the_tenants_that_a_killed_erasure_had_not_reached_are_not_forgotten(
    engine, url, monkeypatch, resumed_by
):
    def die_in_the_second_batch(*arguments, **options):
        record(*arguments, **options)
        if next(batches) == 2:
            raise Killed

    for tenant in "abc":
        with engine.scope(tenant):
            register(engine, "c", actor=SECRET)
    record, batches = applying.record, count(1)
    monkeypatch.setattr(running, "EVENTS_AT_ONCE", 1)
    monkeypatch.setattr(applying, "record", die_in_the_second_batch)
    with pytest.raises(Killed):
        erase(engine)
    assert len(engine.status().unfinished_erasures) == 2
    engine.work() if resumed_by == "the worker" else erase(engine)
    erasures = engine.erasures()
    assert [(each.tenant, each.finished) for each in erasures] == [(each, True) for each in "abc"]
    assert len({each.pseudonym for each in erasures}) == 1
    assert (holds(engine, url), engine.status().unfinished_erasures) == (False, [])


def test_an_export_made_during_an_erasure_lets_the_restored_store_finish_it(
    engine, open_engine, new_url, monkeypatch
):
    def die_in_the_second_batch(*arguments, **options):
        record(*arguments, **options)
        if next(batches) == 2:
            raise Killed

    plant(engine)
    record, batches = applying.record, count(1)
    monkeypatch.setattr(running, "EVENTS_AT_ONCE", 1)
    monkeypatch.setattr(applying, "record", die_in_the_second_batch)
    with pytest.raises(Killed):
        erase(engine)
    engine.export(backup := BytesIO())
    restored = open_engine(TYPES, url := new_url())
    restored.restore(backup)
    restored.work()
    assert not holds(restored, url)


def test_erasing_again_finds_fields_by_id_and_addresses_in_contexts(engine, open_engine, new_url):
    register(engine, "c", actor="kim", metadata={"user": {"mails": [MAIL]}})
    for name in ("renamed", "marked"):
        engine.fields.define(Customer, name, "text")
        engine.values.set(Customer, "c", {name: SECRET})
    engine.export(backup := BytesIO())
    engine.fields.update(Customer, "renamed", name="phone")
    engine.fields.update(Customer, "marked", personal=True)
    engine.erase(Customer, "c", fields=["phone"], reason="asked")
    engine.erase_person("kim", addresses=[MAIL], reason="asked")
    restored = open_engine(TYPES, url := new_url())
    restored.restore(backup)
    restored.erase_again([each.model_dump(mode="json") for each in engine.erasures()])
    assert not holds(restored, url)


def test_a_tenant_is_told_that_shared_records_know_the_person_and_not_of_other_tenants(engine):
    for tenant in ("acme", "globex"):
        with engine.scope(tenant):
            register(engine, "c", actor="kim")
    with engine.scope("acme"):
        assert not engine.erase_person("kim", reason="asked", dry_run=True).in_shared_records
    register(engine, "shared", actor="kim")
    with engine.scope("acme"):
        report = engine.erase_person("kim", reason="asked")
    assert (report.in_shared_records, report.elsewhere) == (True, [])


def test_a_tenant_that_the_store_does_not_know_cannot_be_erased(engine):
    register(engine, "c")
    with pytest.raises(NotFound, match="no tenant 'acne'"):
        engine.erase_tenant("acne", reason="asked")


def test_a_runs_own_context_loses_the_keys_that_are_named(engine, url):
    engine.runs.queue("sync", context={"ip": SECRET}, actor="kim")
    other = engine.runs.queue("other", context={"ip": SECRET})
    engine.erase_person("kim", context=["ip"], reason="asked")
    engine.erase(Run, other.id, context=["ip"], reason="asked")
    assert not holds(engine, url)


def test_erasures_can_be_applied_again_to_an_older_backup(engine, open_engine, new_url):
    register(engine, "early")
    engine.erase(Customer, "early", reason="before the backup")
    engine.fire(Customer, "early", Moved(email="back@x"))
    plant(engine)
    register(engine, "d", SECRET)
    with engine.scope("acme"):
        register(engine, "e", SECRET)
    engine.export(backup := BytesIO())
    register(engine, "late", actor="newcomer")
    name = erase(engine).pseudonym
    engine.erase_person("newcomer", reason="asked")
    engine.erase(Customer, "late", reason="asked")
    engine.erase(Customer, "d", reason="asked")
    engine.erase_tenant("acme", reason="asked")
    kept = json.dumps([each.model_dump(mode="json") for each in engine.erasures()])
    assert SECRET not in kept

    restored = open_engine(TYPES, url := new_url())
    restored.restore(backup)
    register(restored, "since", actor="innocent")
    restored.erase_again(json.loads(kept))
    assert not holds(restored, url)
    assert restored.history(Customer, "c")[1].actor == name
    assert restored.history(Customer, "since")[0].actor == "innocent"
    assert [restored.get(Customer, id).email for id in ("early", "d")] == ["back@x", NOBODY]
    assert (restored.erase_again(json.loads(kept)).positions, restored.verify()) == ([], [])


@pytest.mark.parametrize("tenants", [[None], ["a"], [None, "a", "b"]], ids=str)
def test_the_erasures_that_a_person_made_stay_when_they_are_erased(engine, url, tenants):
    for tenant in tenants:
        with engine.scope(tenant) if tenant else nullcontext():
            register(engine, "c", actor=SECRET)
            engine.erase(Customer, "c", reason="asked", actor=SECRET)
    engine.work()
    assert engine.verify() == []
    engine.erase_person(SECRET, reason="asked")
    engine.work()
    assert (holds(engine, url), engine.verify()) == (False, [])
    with engine.scope(tenant) if tenant else nullcontext():
        # The first erasure, and the second's parts for the customer and for the first.
        assert engine.count(Erasure) == 3
