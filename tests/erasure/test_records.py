from contextlib import closing
from dataclasses import dataclass
from datetime import timedelta
from io import BytesIO
from typing import Annotated, NamedTuple

import pytest
from pydantic import BaseModel, Field
from typing_extensions import TypedDict

from erstwhile import (
    ActivityRecorded,
    Aggregate,
    Card,
    Case,
    ClaimTaken,
    Conflict,
    DefinitionError,
    Erased,
    Event,
    F,
    InvalidInput,
    Lifecycle,
    NotFound,
    Personal,
    Projection,
    RecordErased,
    Tombstone,
    Transition,
    Upload,
)
from erstwhile.projections.read_models import mending
from tests.erasure.people import (
    NOBODY,
    SECRET,
    TYPES,
    Bought,
    ByEmail,
    Customer,
    Moved,
    Newsletter,
    Tally,
    holds,
    register,
)


def plant(engine):
    """Puts the secret in every place of one customer's that can hold one."""
    engine.fields.define(Customer, "note", "text")
    engine.fields.define(Customer, "scan", "file", personal=True)
    engine.fields.define(Customer, "tier", "text")
    register(engine, "other")
    with engine.context(ip=SECRET, path="/"):
        register(engine, "c", SECRET, observations={"ip": SECRET})
        engine.fire(Customer, "c", Moved(email=f"{SECRET}@work.example"))
        scan = Upload(SECRET.encode(), f"{SECRET}.txt")
        engine.values.set(Customer, "c", {"note": SECRET, "scan": scan, "tier": "gold"})
    engine.values.set(Customer, "c", {"note": f"still {SECRET}"})
    engine.fire(Customer, "c", Bought(amount=5))
    engine.fields.update(Customer, "note", personal=True)
    engine.work()
    assert SECRET in engine.outbox.dead_letters()[0].error


def shape(history):
    return [(r.position, r.version, r.at, r.recorded_at, r.source, r.target) for r in history]


def test_erased_fields_are_found_nowhere_and_all_else_stays(engine, url, clock):
    plant(engine)
    before = shape(engine.history(Customer, "c"))
    assert holds(engine, url)
    report = engine.erase(Customer, "c", context=["ip"], reason="request 42", actor="dpo")
    assert not holds(engine, url)
    assert (report.records, report.attachments) == (2, 1)
    customer = engine.get(Customer, "c")
    assert (customer.email, customer.handle, customer.spent) == (NOBODY, "c", 5)
    assert engine.get(Customer, "c", version=1).addresses[0].model_dump() == {
        "street": "erased",
        "country": "NZ",
    }
    assert shape(history := engine.history(Customer, "c")) == before
    assert (history[0].metadata, history[0].event.born) == ({"path": "/"}, None)
    assert engine.values.get(Customer, "c") == {"note": None, "scan": None, "tier": "gold"}
    assert engine.count(Customer, where=F("email") == NOBODY, position=history[0].position) == 1
    assert engine.projection(Newsletter).get("all").last == f"other@example.com {NOBODY} {NOBODY}"
    assert engine.projection(ByEmail).get(NOBODY).total == 3
    assert (engine.work(), engine.verify()) == ([], [])
    [erasure] = engine.erasures()
    assert (erasure.actor, erasure.reason, erasure.at) == ("dpo", "request 42", clock())
    assert (erasure.id, erasure.events, erasure.finished) == ("c", len(report.positions), True)


def test_a_whole_record_leaves_only_tombstones(engine, url):
    plant(engine)
    engine.fire(Customer, "c", Bought(), key=SECRET, actor=SECRET)
    team = engine.memberships.of(Customer, "c")
    team.add(SECRET, role="owner", attributes={"name": SECRET})
    team.invite(f"{SECRET}@example.com", role="viewer")
    before, then = shape(engine.history(Customer, "c")), engine.position()
    engine.erase(Customer, "c", whole=True, reason="request 42")
    assert not holds(engine, url)
    assert shape(history := engine.history(Customer, "c")) == before
    assert {type(record.event) for record in history} == {Tombstone}
    for moment in ({}, {"position": then}):
        assert [each.id for each in engine.find(Customer, **moment)] == ["other"]
        assert engine.counts(Customer, **moment) == {"active": 1}
        assert engine.count(Customer, where=F("spent") > 0, **moment) == 0
        with pytest.raises(NotFound):
            engine.get(Customer, "c", **moment)
        with pytest.raises(NotFound):
            engine.values.get(Customer, "c", **moment)
    with pytest.raises(RecordErased):
        register(engine, "c")
    assert not engine.can(Customer, "c", Bought())
    assert engine.memberships.targets(SECRET) == engine.outbox.dead_letters() == []
    assert engine.projection(Newsletter).get("all") == Tally(total=1, last="other@example.com")
    assert engine.erase(Customer, "c", whole=True, reason="again").positions == []
    engine.rebuild()
    assert (engine.work(), engine.verify(), engine.check().problems) == ([], [], [])


def test_claims_are_released_and_replacements_never_collide(engine, new_url, open_engine):
    for id in "ab":
        register(engine, id)
        engine.erase(Customer, id, reason="asked")
    assert register(engine, "again", "a").email == "a@example.com"
    assert engine.lookup(Customer, "email", NOBODY) == []
    assert engine.fire(Customer, "b", Bought()).email == NOBODY
    engine.fire(Customer, "a", Moved(email="new@example.com"))
    with pytest.raises(ClaimTaken, match="email"):
        register(engine, "new")
    assert [each.id for each in engine.lookup(Customer, "handle", "b")] == ["b"]
    engine.export(export := BytesIO())
    restored = open_engine(TYPES, new_url())
    restored.restore(export)
    assert engine.verify() == restored.verify() == []


def test_a_claim_that_an_erased_record_takes_later_does_not_collide_either(open_engine):
    class Later(Aggregate):
        email: str = ""
        lifecycle = Lifecycle(
            Transition(Moved, to="pending"),
            Transition(Bought, source="pending", to="active"),
            claims={"email": lambda it: it.email if it.state == "active" else None},
        )

        def apply(self, event):
            self.email = getattr(event, "email", self.email)

    engine = open_engine([Later])
    for id in "ab":
        engine.fire(Later, id, Moved(email=id))
        engine.erase(Later, id, reason="asked")
        engine.fire(Later, id, Bought())
    assert engine.verify() == []


def test_another_process_cannot_build_on_what_it_has_cached(engine, open_engine, url):
    other = open_engine(TYPES)
    register(other, "c", SECRET)
    other.fire(Customer, "c", Bought())
    with pytest.raises(Conflict), other.transaction():
        other.fire(Customer, "c", Bought())
        engine.erase(Customer, "c", reason="asked")
    assert other.fire(Customer, "c", Bought()).email == NOBODY
    engine.erase(Customer, "c", whole=True, reason="asked")
    with pytest.raises(RecordErased):
        other.fire(Customer, "c", Bought())
    assert (holds(engine, url), engine.verify()) == (False, [])


def test_a_dry_run_and_a_refusal_change_nothing(engine, open_engine):
    class Picky(Projection[Tally]):
        name, row, types = "picky", Tally, (Customer,)

        def keys(self, record):
            return [record.id]

        def fold(self, key, row, record):
            assert getattr(record.event, "email", "") != NOBODY, "no such domain"

    plant(engine)
    picky = open_engine([*TYPES, Picky])
    picky.work()
    engine.export(before := BytesIO())
    rehearsed = engine.erase(Customer, "c", reason="asked", dry_run=True)
    with pytest.raises(InvalidInput, match="picky.*no such domain"):
        picky.erase(Customer, "c", reason="asked")
    engine.export(after := BytesIO())
    assert before.getvalue() == after.getvalue()
    assert engine.erase(Customer, "c", reason="asked").positions == rehearsed.positions != []


class Named(Event):
    name: Annotated[str, Personal("erased")]
    nickname: str = ""


def test_what_would_not_replay_or_would_stay_is_refused_with_the_reason(open_engine):
    class Splitting(Aggregate):
        last: str = ""
        lifecycle = Lifecycle(Transition(Named, to="known"))

        def apply(self, event):
            _, self.last = event.name.split()

    class Mismarked(Aggregate):
        nickname: Annotated[str, Personal("erased")] = ""
        lifecycle = Lifecycle(Transition(Named, to="known"))

        def apply(self, event):
            self.nickname = event.nickname

    engine = open_engine([Splitting, Mismarked])
    for cls, why in ((Splitting, "not enough values"), (Mismarked, "would keep its nickname")):
        engine.fire(cls, "a", Named(name="Kim Lee", nickname="K"))
        with pytest.raises(InvalidInput, match=why):
            engine.erase(cls, "a", reason="asked")
    engine.fire(Case, "a", ActivityRecorded(activity="opened"))
    for more, why in (({}, "nothing in case is marked"), ({"fields": ["emial"]}, "unknown")):
        with pytest.raises(InvalidInput, match=why):
            engine.erase(Case, "a", reason="asked", **more)
    with pytest.raises(DefinitionError, match="outside the block"), engine.transaction():
        engine.erase(Case, "a", whole=True, reason="asked")
    assert engine.position() == 3


@pytest.mark.parametrize("kind", ["sqlite"])
def test_a_replacement_that_does_not_fit_its_field_is_refused_at_the_start(open_engine):
    class Aged(Event):
        ages: list[Annotated[int, Field(ge=1), Personal(0)]]

    class Someone(Aggregate):
        lifecycle = Lifecycle(Transition(Aged, to="known"))

    with pytest.raises(DefinitionError, match="Aged.ages: the replacement 0"):
        open_engine([Someone])


Secret = Annotated[str, Personal("x")]


@dataclass(frozen=True)
class Plain:
    name: Secret
    kept: str


class Pair(NamedTuple):
    kept: str
    name: Secret


class Typed(TypedDict):
    name: Secret
    kept: str


class Tree(BaseModel):
    name: Secret | None = None
    note: Secret = ""
    children: list["Tree"] = []


class Deep(Event):
    plain: Plain
    pair: Pair
    typed: Typed
    tree: Tree
    keyed: dict[Secret, dict[str, set[Secret]]]
    either: list[int | Secret]
    fixed: tuple[str, Secret]


def deep(name):
    return Deep(
        plain=Plain(name, "k"),
        pair=Pair("k", name),
        typed={"name": name, "kept": "k"},
        tree=Tree(children=[Tree(children=[Tree(name=name)])]),
        keyed={name: {"k": {name}}},
        either=[1, name],
        fixed=("k", name),
    )


def test_a_mark_works_at_any_depth_and_what_was_unset_stays_so(open_engine, url):
    class Holder(Aggregate):
        lifecycle = Lifecycle(Transition(Deep, to="known"))

    engine = open_engine([Holder])
    engine.fire(Holder, "a", deep(SECRET))
    engine.erase(Holder, "a", reason="asked")
    [record] = engine.history(Holder, "a")
    assert record.event == deep("x")
    assert record.event.tree.model_fields_set == {"children"}
    assert not holds(engine, url)


def two_versions():
    class Joined(Event, name="joined"):
        mail: str
        fax: str = ""

    class Old(Aggregate, name="member"):
        mail: str = ""
        lifecycle = Lifecycle(Transition(Joined, to="in"), claims={"mail": lambda it: it.mail})

        def apply(self, event):
            self.mail = event.mail

    def renamed(data):
        return {"email": data["mail"], "fax": ""}

    class Enrolled(Event, name="joined", version=2, upcasters={1: renamed}):
        email: Annotated[str, Personal(NOBODY)]
        fax: str

    class New(Aggregate, name="member"):
        email: str = ""
        lifecycle = Lifecycle(Transition(Enrolled, to="in"))

        def apply(self, event):
            self.email = event.email

    class Mails(Projection[Tally]):
        name, row, types = "mails", Tally, (Old,)

        def keys(self, record):
            return [record.id]

        def fold(self, key, row, record):
            return Tally(last=record.event.mail)

    return Joined, Old, New, Mails


def test_data_from_before_the_mark_goes_from_every_version_of_the_code(open_engine, url):
    joined, old_type, new_type, mails = two_versions()
    old, new = open_engine([old_type, mails]), open_engine([new_type])
    for id, event in (("a", joined(mail=SECRET)), ("b", joined(mail="b"))):
        old.fire(old_type, id, event)
    old.fire(old_type, "dropped", joined(mail=f"{SECRET}2", fax="555"))
    old.work()
    for id in ("a", "dropped"):
        new.erase(new_type, id, reason="asked")
    assert not holds(new, url)
    assert old.get(old_type, "a").mail == new.get(new_type, "a").email == NOBODY
    assert old.count(old_type, where=(F("mail") == NOBODY) & (F("id") == "a")) == 1
    old.fire(old_type, "d", joined(mail=SECRET))
    assert [item.row.last for item in old.projection(mails).find()][:2] == [NOBODY, "b"]
    assert old.history(old_type, "dropped")[0].event == joined(mail=NOBODY, fax="555")
    assert new.verify() == []


def test_a_row_of_very_many_events_is_built_again_after_the_commit(engine, url, monkeypatch):
    monkeypatch.setattr(mending, "MOST_FOLDED_AGAIN", 1)
    plant(engine)
    engine.erase(Customer, "c", context=["ip"], reason="asked")
    assert not holds(engine, url)
    assert {each.lag for each in engine.status().projections} == {0}
    assert engine.verify() == []


def test_an_attachment_stays_while_anything_else_has_it(engine, url):
    engine.fields.define(Customer, "scan", "file", personal=True)
    for id in "ab":
        register(engine, id)
        engine.values.set(Customer, id, {"scan": SECRET.encode()})
    kept = engine.values.get(Customer, "b")["scan"]
    engine.values.unset(Customer, "b", "scan")
    assert engine.erase(Customer, "a", reason="asked").attachments == 0
    assert engine.values.content(Customer, "b", kept) == SECRET.encode()
    assert engine.erase(Customer, "b", reason="asked").attachments == 1
    assert not holds(engine, url)


class Blobs(dict):
    def put(self, tenant, digest, content):
        self[tenant, digest] = content

    def get(self, tenant, digest):
        return super().get((tenant, digest))

    def delete(self, tenant, digest):
        self.pop((tenant, digest), None)


def test_an_attachment_in_another_store_goes_only_after_the_commit(open_engine, connect):
    engine = open_engine(TYPES, blobs=(blobs := Blobs(other=b"")))
    engine.fields.define(Customer, "scan", "file", personal=True)
    for id in "ab":
        register(engine, id)
        engine.values.set(Customer, id, {"scan": id.encode()})
    for ending, left in (("ROLLBACK", {b"", b"a", b"b"}), ("COMMIT", {b"", b"b"})):
        with closing(connect()) as connection:
            connection.execute("BEGIN")
            with engine.transaction(connection=connection):
                engine.erase(Customer, "a", reason="asked")
            connection.execute(ending)
        engine.work()
        assert set(blobs.values()) == left
    engine.erase(Customer, "b", reason="asked")
    assert set(blobs.values()) == {b""}


@pytest.mark.parametrize("how", [{"context": ["ip"]}, {"whole": True}], ids=str)
def test_a_cards_context_goes_from_its_acts_too(engine, url, how):
    with engine.context(ip=SECRET):
        card = engine.cards.create("Notes", content="x")
    engine.erase(Card, card.id, reason="asked", **how)
    assert (holds(engine, url), engine.verify()) == (False, [])


def test_cards_and_the_attributes_of_a_case_can_be_erased(engine, url):
    attributes = {"caller": SECRET, "queue": "sales"}
    engine.fire(Case, "t", ActivityRecorded(activity="opened", attributes=attributes))
    engine.cards.create("Notes", content=f"see [[{SECRET}]]")
    engine.cards.update("Notes", content=SECRET)
    engine.cards.create(f"{SECRET}+address")
    ids = {card.name: card.id for card in engine.cards.list()}
    engine.erase(Case, "t", fields=["caller"], reason="asked")
    engine.erase(Card, ids["Notes"], reason="asked")
    with pytest.raises(InvalidInput, match="built on this one"):
        engine.erase(Card, ids[SECRET], whole=True, reason="asked")
    for name in (f"{SECRET}+address", SECRET):
        engine.erase(Card, ids[name], whole=True, reason="asked")
    assert not holds(engine, url)
    assert engine.get(Case, "t").attributes == {"caller": "", "queue": "sales"}
    assert {card.name: card.content for card in engine.cards.list()} == {"Notes": "", "address": ""}
    assert len(engine.cards.history("address")) == 1
    engine.cards.create(SECRET)
    assert engine.verify() == []


def test_the_errors_that_the_log_keeps_lose_their_text(open_engine, url):
    class Failing(Projection[Tally]):
        name, row, types = "failing", Tally, (Customer,)

        def keys(self, record):
            return [record.id]

        def fold(self, key, row, record):
            raise ValueError(record.event.email)

    engine = open_engine([Customer, Failing])
    register(engine, "c", SECRET)
    engine.work()
    with pytest.raises(Exception, match=SECRET):
        engine.rebuild("failing")
    engine.skip(Failing, 1, reason="bad address")
    engine.erase(Customer, "c", reason="asked")
    assert not holds(engine, url)
    assert (engine.work(), engine.verify()) == ([], [])


def test_an_erased_record_has_no_timers_left(open_engine, clock):
    class Lapsing(Aggregate):
        lifecycle = Lifecycle(
            Transition(Named, to="known"),
            Transition(Bought, source="known", to="lapsed", after=timedelta(days=1)),
        )

    engine = open_engine([Lapsing], clock=clock)
    for id, whole in (("kept", False), ("gone", True)):
        engine.fire(Lapsing, id, Named(name="Kim"))
        engine.erase(Lapsing, id, whole=whole, reason="asked")
    clock.advance(timedelta(days=2))
    assert (engine.work(), engine.counts(Lapsing)) == ([], {"lapsed": 1})


def test_subscribers_hear_of_it_in_their_own_scope_alone(engine):
    with engine.scope("globex"):
        theirs = engine.subscribe(Customer)
    with theirs, engine.scope("acme", "north"), engine.subscribe(Customer) as ours:
        register(engine, "c")
        assert ours.poll().id == "c"
        engine.erase(Customer, "c", reason="asked")
        heard = ours.poll().event
        assert (type(heard), heard.type, heard.ids, heard.positions) == (
            Erased,
            "customer",
            ("c",),
            (1,),
        )
        assert ours.poll() is theirs.poll() is None


def test_an_erasure_stands_or_falls_with_a_hosts_transaction(engine, connect):
    register(engine, "c")
    host = connect()
    for ending, email in (("ROLLBACK", "c@example.com"), ("COMMIT", NOBODY)):
        host.execute("BEGIN")
        with engine.transaction(connection=host):
            engine.erase(Customer, engine.get(Customer, "c").id, reason="asked")
        host.execute(ending)
        assert engine.fire(Customer, "c", Bought()).email == email
    host.close()
    assert engine.verify() == []


def test_the_database_still_refuses_any_other_change(engine, sql):
    register(engine, "c")
    engine.erase(Customer, "c", reason="asked")
    register(engine, "d")
    for change in ("data = '{}'", "data = '{}', erasure = 2", "erasure = 3", "erasure = NULL"):
        with pytest.raises(Exception, match="append-only"):
            sql(f"UPDATE erstwhile_events SET {change} WHERE position = 1")
