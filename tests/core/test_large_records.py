from typing import Annotated

import orjson
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import BaseModel

from erstwhile import (
    Aggregate,
    Event,
    F,
    InvalidInput,
    Lifecycle,
    Personal,
    Transition,
    snapshots,
)
from erstwhile.domain.model.storable import _depth

TEXT = "x" * 1000


class Wrote(Event):
    text: Annotated[str, Personal("")] = TEXT


class Titled(Event):
    title: str


TRANSITIONS = [
    Transition(Wrote, to="open"),
    Transition(Wrote, source="open"),
    Transition(Titled, source="open"),
]


class Book(Aggregate):
    title: str = ""
    pages: list[str] = []
    lifecycle = Lifecycle(*TRANSITIONS)

    def apply(self, event):
        if isinstance(event, Wrote):
            self.pages.append(event.text)
        else:
            self.title = event.title


class CountedBook(Book):
    lifecycle = Lifecycle(*TRANSITIONS, snapshots=[snapshots.Count(100), snapshots.Terminal()])


def versions(engine, cls, id="a"):
    return [each.version for each in engine.snapshots(cls, id)]


def test_by_default_a_large_record_waits_one_event_for_each_500_bytes(open_engine):
    engine = open_engine([Book, CountedBook])
    for cls in (Book, CountedBook):
        engine.fire_many(cls, [("a", Wrote())] * 305)
    assert versions(engine, CountedBook) == [100, 200, 300]
    assert versions(engine, Book) == [100, 300]


def test_every_way_of_writing_and_deriving_takes_the_same_snapshots(open_engine):
    engine = open_engine([Book])
    engine.fire_many(Book, [("a", Wrote())] * 305)
    with engine.transaction():
        for _ in range(305):
            engine.fire(Book, "b", Wrote())
    engine.rebuild()
    assert versions(engine, Book, "a") == versions(engine, Book, "b") == [100, 300]
    engine.erase(Book, "a", reason="asked")
    assert engine.verify() == []


def test_a_cached_large_record_is_checked_like_any_other(open_engine):
    one, other = open_engine([Book]), open_engine([Book])
    for id in "abcdef":
        one.fire(Book, id, Wrote(text=TEXT * 20))
    other.fire(Book, "f", Titled(title="theirs"))
    assert one.fire(Book, "f", Wrote()).title == "theirs"


def test_blame_sees_a_change_that_was_changed_back(open_engine):
    engine = open_engine([Book])
    events = [Wrote(), Titled(title="t"), Wrote(), Titled(title=""), Titled(title="")]
    engine.fire_many(Book, [("a", event) for event in events])
    blamed = {name: record.version for name, record in engine.blame(Book, "a").items()}
    assert blamed == {"state": 1, "title": 4, "pages": 3}


def test_a_list_of_texts_is_searched_whatever_they_hold(open_engine):
    engine = open_engine([Book])
    engine.fire_many(
        Book, [("a", Wrote(text="p")), ("b", Wrote(text="p")), ("b", Wrote(text="\x01"))]
    )
    assert engine.count(Book, where=F("pages").contains("p")) == 2
    assert engine.count(Book, where=F("pages").contains("\x01")) == 1


class Row(BaseModel):
    n: int = 0


class Grew(Event):
    how: str


class Sheet(Aggregate):
    rows: list[Row] = []
    chosen: Row | None = None
    lifecycle = Lifecycle(Transition(Grew, to="open"), Transition(Grew, source="open"))

    def apply(self, event):
        match event.how:
            case "plain":
                self.rows += [Row(n=n) for n in range(20)]
            case "unset":
                self.rows.append(Row())
            case "twice":
                self.rows.append(self.rows[0])
            case "chosen":
                self.chosen = self.rows[3]
            case "raise":
                self.rows[0].n += 100
                self.rows[3].n += 100
            case "wrong":
                self.rows[5].n = "5"


@pytest.mark.parametrize("how", ["unset", "twice", "chosen"])
def test_a_long_list_of_models_is_kept_as_exactly_as_a_short_one(open_engine, how):
    engine, expected = open_engine([Sheet]), Sheet()
    for step in ("plain", how, "raise"):
        live = engine.fire(Sheet, "a", Grew(how=step))
        expected.apply(Grew(how=step))
    assert (live.rows, live.chosen) == (expected.rows, expected.chosen)
    assert live.rows[-1].model_fields_set == expected.rows[-1].model_fields_set
    with pytest.raises(InvalidInput, match=r"rows\[5\].n"):
        engine.fire(Sheet, "a", Grew(how="wrong"))


def nesting(value):
    inside = value.values() if isinstance(value, dict) else value
    return 0 if isinstance(value, str) else 1 + max(map(nesting, inside), default=0)


awkward = st.text('[]{}"\\é', max_size=4)


@given(st.recursive(awkward, lambda each: st.lists(each) | st.dictionaries(awkward, each)))
def test_brackets_in_text_do_not_count_as_nesting(value):
    assert _depth(orjson.dumps(value).decode()) == nesting(value)
