"""What an erasure takes and what it leaves, when versions of the code differ about the marks."""

from datetime import datetime
from io import BytesIO
from itertools import count
from typing import Annotated
from zoneinfo import ZoneInfo

import pytest
from pydantic import AliasChoices, BaseModel, Field, PlainSerializer, create_model

from erstwhile import Aggregate, Event, InvalidInput, Lifecycle, Personal, Transition
from erstwhile.domain.errors import StoreBusy, UnreadableEvent
from erstwhile.infrastructure.store import marks
from erstwhile.operations.erasing import applying, running
from tests.erasure.people import SECRET, Customer, holds, register

Secret = Annotated[str, Personal("erased")]
OSLO = ZoneInfo("Europe/Oslo")


def code(named=None, event=None, own=None, **fields):
    """One version of a type and its one event, which always marks `email`."""
    event = create_model(
        "Joined", __base__=Event, __cls_kwargs__=event or {}, email=(Secret, ""), **fields
    )

    class Base(Aggregate):
        lifecycle = Lifecycle(Transition(event, to="in"), Transition(event, source="in"))

    return create_model("Member", __base__=Base, __cls_kwargs__=named or {}, **own or {}), event


def second(upcaster):
    return {"version": 2, "upcasters": {1: upcaster}}


def model(name, /, **fields):
    return create_model(name, **fields)


@pytest.fixture
def write(open_engine):
    def write(version, **values):
        cls, event = version
        (engine := open_engine([cls])).fire(cls, "a", event(email="kim@x", **values))
        return engine

    return write


@pytest.fixture
def erase(open_engine):
    def erase(version):
        cls, _ = version
        (engine := open_engine([cls])).erase(cls, "a", reason="asked")
        assert engine.verify() == []
        return engine

    return erase


def stored(engine, version):
    return engine.history(version[0], "a")[0].event.model_dump(exclude={"email"})


SHAPES = {
    "plain": (lambda text: text, lambda value: value),
    "optional": (lambda text: text | None, lambda value: value),
    "list": (lambda text: list[text], lambda value: [value, value]),
    "tuple": (lambda text: tuple[str, text], lambda value: ("kept", value)),
    "nested": (
        lambda text: dict[str, list[model("Home", street=text, city=str)]],
        lambda value: {"k": [{"street": value, "city": "kept"}]},
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_code_without_a_mark_erases_what_other_code_has_marked(write, erase, url, shape):
    hint, value = SHAPES[shape]
    marked, unmarked = (code(it=hint(text), note=str) for text in (Secret, str))
    engine = write(marked, it=value(SECRET), note="kept")
    other = erase(unmarked)
    assert stored(engine, marked) == {"it": value("erased"), "note": "kept"}
    assert (holds(engine, url), engine.verify()) == (False, [])
    assert other.erase(unmarked[0], "a", reason="again").positions == []


def test_a_mark_counts_once_its_code_has_started(write, erase, open_engine, url):
    engine = write(unmarked := code(phone=str, fax=(str, "none")), phone=SECRET)
    open_engine([code(phone=Secret, fax=(Secret, "none"))[0]]).close()
    erase(unmarked)
    assert stored(engine, unmarked) == {"phone": "erased", "fax": "none"}


CANDIDATE = [code(phone=Secret)[0]]


@pytest.mark.parametrize("command", ["check", "status", "verify"])
def test_a_command_that_only_tries_code_out_leaves_no_marks(write, erase, cli, command):
    engine = write(unmarked := code(phone=str), phone="kept")
    assert cli(command, "--app", f"{__name__}:CANDIDATE").status == 0
    erase(unmarked)
    assert stored(engine, unmarked) == {"phone": "kept"}


def test_code_that_could_not_note_its_marks_at_the_start_does_so_when_it_writes(
    open_engine, erase, url, monkeypatch
):
    def busy(*_):
        raise StoreBusy("as if another process held the lock")

    cls, event = code(phone=Secret)
    with monkeypatch.context() as patch:
        patch.setattr(marks, "remember", busy)
        engine = open_engine([cls])
        assert engine.count(cls) == 0
        with pytest.raises(StoreBusy):
            engine.fire(cls, "a", event(phone=SECRET))
    engine.fire(cls, "a", event(phone=SECRET))
    erase(code(phone=str))
    assert not holds(engine, url)


def test_a_mark_outlasts_the_renaming_of_its_event_and_its_type(write, erase, open_engine, url):
    engine = write(first := code(phone=Secret, fax=str), phone=SECRET, fax=SECRET)
    renamed = {
        "named": {"name": "person", "aliases": ["member"]},
        "event": {"name": "enrolled", "aliases": ["joined"]},
    }
    later = code(**renamed, phone=str, fax=Secret)
    erase(later)
    assert not holds(engine, url)
    write(first, phone=SECRET, fax=SECRET)
    erase(first)
    assert not holds(engine, url)


def tree(text):
    class Tree(BaseModel):
        name: text = ""
        children: list["Tree"] = []

    return Tree


def joined_up(text):
    class Lines(BaseModel):
        street: text

    return Annotated[Lines, PlainSerializer(dict)]


BEYOND_A_PATH = {
    "union": (
        lambda text: model("Human", name=text, age=int) | model("Firm", name=str, vat=str),
        {"name": SECRET, "age": 1},
    ),
    "recursion": (tree, {"children": [{"children": [{"name": SECRET}]}]}),
    "keys": (lambda text: dict[text, int], {SECRET: 1}),
    "serialiser": (joined_up, {"street": SECRET}),
}


@pytest.mark.parametrize("shape", BEYOND_A_PATH)
def test_a_mark_that_only_its_class_can_follow_is_refused_by_other_code(write, erase, url, shape):
    hint, value = BEYOND_A_PATH[shape]
    engine = write(marked := code(it=hint(Secret)), it=value)
    with pytest.raises(InvalidInput, match="other code has marked joined.it.*declare it here"):
        erase(code(it=hint(str)))
    assert engine.erasures() == []
    erase(marked)
    assert not holds(engine, url)


def test_a_mark_of_a_later_version_of_the_event_is_refused(write, erase, open_engine, url):
    engine = write(first := code(phone=str), phone=SECRET)
    later = code(event=second(lambda d: {"email": d["email"], "tel": d["phone"]}), tel=Secret)
    open_engine([later[0]])
    with pytest.raises(InvalidInput, match="version 2 of joined marks.*newer code"):
        erase(first)
    erase(later)
    assert stored(engine, first) == {"phone": "erased"}


def test_a_marked_field_goes_though_an_upcaster_has_since_dropped_it(write, erase, open_engine):
    def rename(data):
        return {"email": data["email"], "tel": data["phone"], "fax": data["fax"]}

    engine = write(first := code(phone=str, fax=str), phone=SECRET, fax="kept")
    open_engine([code(event=second(rename), tel=Secret, fax=str)[0]])
    erase(code(event={"version": 3, "upcasters": {1: rename, 2: lambda d: {"email": d["email"]}}}))
    assert stored(engine, first) == {"phone": "erased", "fax": "kept"}


def test_a_later_version_may_mark_a_field_more_finely_or_more_widely(write, erase, open_engine):
    open_engine([code(home=Secret, bank=model("Bank", number=Secret))[0]])
    later = code(
        event=second(dict),
        home=model("Home", street=Secret, city=str),
        bank=Annotated[model("Bank", number=str), Personal({"number": "0"})],
    )
    write(later, home={"street": SECRET, "city": "kept"}, bank={"number": SECRET})
    left = {"home": {"street": "erased", "city": "kept"}, "bank": {"number": "0"}}
    assert stored(erase(later), later) == left


def test_an_unmarked_field_that_equals_a_marked_one_stays(write, erase):
    engine = write(first := code(age=int, floor=int, rooms=int), age=7, floor=7, rooms=7)
    years = Annotated[int, Personal(0)]
    upcast = second(lambda d: {"email": d["email"], "years": d["age"], "level": d["floor"]})
    erase(code(event=upcast, years=years, level=int))
    assert stored(engine, first) == {"age": 0, "floor": 7, "rooms": 7}


@pytest.mark.parametrize("fax", ["", "555"])
def test_an_event_is_stored_in_todays_version_only_if_that_loses_nothing(write, erase, url, fax):
    def join(data):
        return {
            "email": data["email"],
            "name": f"{data['first']} {data['last']}",
            "cents": data["sum"] * 100,
        }

    first = code(first=str, last=str, sum=int, fax=str)
    engine = write(first, first=SECRET, last="Lee", sum=2, fax=fax)
    later = code(event=second(join), name=Secret, cents=int)
    if fax:
        with pytest.raises(InvalidInput, match="nothing is erased.*lose fax"):
            erase(later)
        assert stored(engine, first)["fax"] == fax
    else:
        assert stored(erase(later), later) == {"name": "erased", "cents": 200}
        assert not holds(engine, url)


def test_fields_that_this_codes_class_lacks_stay_unless_they_are_marked(write, erase, url):
    home = model(
        "Home",
        street=Secret,
        flat=Secret,
        since=datetime,
        seen=Annotated[datetime, Personal(datetime(1900, 1, 1))],
    )
    then = datetime(2020, 1, 1, tzinfo=OSLO)
    seen = datetime(2020, 1, 1, tzinfo=ZoneInfo("Asia/Thimphu"))
    values = {"street": SECRET, "flat": SECRET, "since": then, "seen": seen}
    engine = write(later := code(home=home), home=values)
    erase(code(home=model("Home", street=Secret)))
    left = stored(engine, later)["home"]
    assert left == {
        "street": "erased",
        "flat": "erased",
        "since": then,
        "seen": datetime(1900, 1, 1),
    }
    assert left["since"].tzinfo == OSLO
    assert not holds(engine, url, "thimphu")


def test_all_goes_that_lies_beneath_a_mark_even_what_this_code_cannot_see(write, erase, url):
    engine = write(
        code(home=model("Home", street=str, flat=str)), home={"street": "s", "flat": SECRET}
    )
    erase(code(home=Annotated[model("Home", street=str), Personal({"street": ""})]))
    assert not holds(engine, url)


def test_marked_keys_do_not_take_their_values_with_them(write, erase):
    write(version := code(owed=dict[Secret, int]), owed={"kim": 1, "lee": 2})
    engine = erase(version)
    assert stored(engine, version) == {"owed": {"erased": 1, "erased 2": 2}}
    assert engine.erase(version[0], "a", reason="again").positions == []


def test_adopted_fields_that_this_code_lacks_stay_unless_they_are_marked(open_engine, erase, url):
    cls, _ = code(own={"email": (str, ""), "owed": (int, 0), "phone": (Secret, "")})
    engine = open_engine([cls])
    engine.adopt(cls, "a", state="in", fields={"email": SECRET, "owed": 900, "phone": SECRET})
    renamed = Field("", validation_alias=AliasChoices("contact", "email"))
    erase(code(own={"contact": (str, renamed)}))
    found = engine.get(cls, "a")
    assert (found.email, found.owed, found.phone) == ("erased", 900, "erased")
    assert not holds(engine, url)


def test_adopting_again_does_not_bring_back_what_other_code_has_marked(open_engine, erase, url):
    open_engine([code(own={"phone": (Secret, "")})[0]])
    cls, _ = version = code(own={"phone": (str, ""), "owed": (int, 0)})
    (engine := open_engine([cls])).adopt(cls, "a", state="in", fields={"phone": SECRET})
    erase(version)
    assert engine.adopt(cls, "a", state="in", fields={"phone": SECRET, "owed": 1}).owed == 1
    assert not holds(engine, url)


def test_a_custom_field_that_was_ever_personal_is_emptied(engine):
    register(engine, "c")
    engine.fields.define(Customer, "note", "text", personal=True)
    engine.values.set(Customer, "c", {"note": SECRET})
    engine.fields.update(Customer, "note", personal=False)
    engine.erase(Customer, "c", reason="asked")
    assert engine.values.get(Customer, "c") == {"note": None}


def test_a_restored_store_knows_the_marks(write, open_engine, new_url):
    write(code(phone=Secret), phone=SECRET).export(backup := BytesIO())
    cls, _ = code(phone=str)
    (restored := open_engine([cls], url := new_url())).restore(backup)
    restored.erase(cls, "a", reason="asked")
    assert not holds(restored, url)


def test_erasing_again_uses_marks_that_are_newer_than_the_backup(
    write, erase, open_engine, new_url
):
    write(unmarked := code(phone=str), phone=SECRET).export(backup := BytesIO())
    kept = [each.model_dump(mode="json") for each in erase(code(phone=Secret)).erasures()]
    (restored := open_engine([unmarked[0]], url := new_url())).restore(backup)
    restored.erase_again(kept)
    assert not holds(restored, url)


def test_a_worker_that_lacks_the_type_leaves_its_erasure_to_one_that_has_it(
    write, open_engine, url, monkeypatch
):
    def die_in_the_second_batch(*arguments, **options):
        record(*arguments, **options)
        if next(batches) == 2:
            raise KeyboardInterrupt

    cls, _ = marked = code(phone=Secret)
    engine = write(marked, phone=SECRET)
    engine.fields.define(cls, "note", "text", personal=True)
    engine.values.set(cls, "a", {"note": SECRET})
    record, batches = applying.record, count(1)
    monkeypatch.setattr(running, "EVENTS_AT_ONCE", 1)
    monkeypatch.setattr(applying, "record", die_in_the_second_batch)
    with pytest.raises(KeyboardInterrupt):
        engine.erase(cls, "a", reason="asked")
    assert open_engine([]).work() == []
    assert len(engine.status().unfinished_erasures) == 1
    assert open_engine([code(phone=str)[0]]).work() == []
    assert (holds(engine, url), engine.status().unfinished_erasures) == (False, [])


def test_code_that_cannot_read_a_field_or_an_event_refuses_to_erase(open_engine):
    older, _ = code()
    for id, (cls, event), values in (
        ("a", code(phone=(str, "")), {"phone": "555"}),
        ("b", code(event={"name": "rejoined"}), {}),
    ):
        (engine := open_engine([cls])).fire(cls, id, event(email="kim@x", **values))
        with pytest.raises(UnreadableEvent):
            open_engine([older]).erase(older, id, reason="asked")
        assert engine.history(cls, id)[0].event.email == "kim@x"
        engine.erase(cls, id, reason="asked")
        assert engine.history(cls, id)[0].event.email == "erased"
