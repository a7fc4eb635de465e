"""Batches are bounded by bytes. The bound is made small here, so that little data crosses it."""

import io
import tracemalloc
from contextlib import suppress

import pytest
from pydantic import BaseModel

from erstwhile import Aggregate, Event, F, Lifecycle, Projection, Transition, snapshots
from erstwhile.infrastructure.store import budget
from erstwhile.projections.read_models.folding import Folded

BYTES, EVENTS = 20_000, 24


@pytest.fixture(autouse=True)
def small_budget(monkeypatch):
    monkeypatch.setattr(budget, "BYTES", BYTES)


class Appended(Event):
    item: str


delivered = []


def deliver(cart, record):
    delivered.append(len(cart.items))


class Cart(Aggregate, indexed=["size"]):
    items: list[str] = []
    size: int = 0
    lifecycle = Lifecycle(
        Transition(Appended, to="open"),
        Transition(Appended, source="open", deferred=[deliver]),
        snapshots=[snapshots.Count(5)],
    )

    def apply(self, event):
        self.items.append(event.item)
        self.size += 1


class Sizes(BaseModel):
    sizes: list[int] = []
    text: str = ""


class Carts(Projection[Sizes]):
    name, row, types, needs_state = "carts", Sizes, [Cart], True

    def keys(self, record):
        return [record.id]

    def fold(self, key, row, record):
        sizes = [*(row.sizes if row else []), record.aggregate.size]
        return Sizes(sizes=sizes, text="".join(record.aggregate.items))


def append(engine, id, number):
    return engine.fire(Cart, id, Appended(item=f"{number:05000}"))


def test_states_that_a_transaction_has_shed_are_there_for_all_that_needs_them(open_engine):
    engine, heard = open_engine([Cart]), []
    engine.listen(lambda cart, record: heard.append((cart.id, len(cart.items))))
    with engine.transaction():
        for number in range(EVENTS):
            for id in "ab":
                append(engine, id, number)
            with suppress(KeyError), engine.transaction():
                for _ in range(3):
                    append(engine, "a", -1)
                raise KeyError
        assert engine.get(Cart, "a", version=7).size == 7
    assert heard == [(id, size) for size in range(1, EVENTS + 1) for id in "ab"]
    assert [int(item[-2:]) for item in engine.get(Cart, "a").items] == list(range(EVENTS))
    assert engine.verify() == []


def test_every_job_gives_the_same_when_its_batches_are_cut_short(open_engine, new_url):
    engine = open_engine([Cart, Carts])
    delivered.clear()
    for number in range(EVENTS):
        append(engine, "abc"[number % 3], number)
    assert engine.work() == []
    assert sorted(delivered) == sorted([*range(2, 9)] * 3)
    engine.rebuild()
    engine.export(file := io.BytesIO())
    file.seek(0)
    (restored := open_engine([Cart, Carts], url=new_url())).restore(file)
    for each in (engine, restored):
        assert each.projection(Carts).get("b").sizes == list(range(1, 9))
        assert [cart.size for cart in each.iterate(Cart)] == [8, 8, 8]
        assert each.count(Cart, where=F("items").contains(f"{4:05000}"), position=20) == 1
        assert len(each.history(Cart, "a")) == each.blame(Cart, "a")["size"].version == 8
        assert each.verify() == []
    with engine.subscribe(Cart) as events:
        assert [next(events).position for _ in range(EVENTS)] == list(range(1, EVENTS + 1))


def test_what_is_held_does_not_grow_with_the_square_of_a_records_events(open_engine):
    class Plain(Aggregate):
        items: list[str] = []
        lifecycle = Lifecycle(Transition(Appended, to="open"), Transition(Appended, source="open"))

        def apply(self, event):
            self.items.append(event.item)

    engine = open_engine([Plain])
    with engine.transaction():
        tracemalloc.start()
        for number in range(200):
            engine.fire(Plain, "a", Appended(item=f"{number:01000}"))
        held, _ = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert held < 2_000_000  # Every state together is 20 MB.


def test_large_rows_from_small_events_are_written_a_few_at_a_time(open_engine, monkeypatch):
    class Pages(Projection[Sizes]):
        name, row, types = "pages", Sizes, [Cart]

        def keys(self, record):
            return [record.id]

        def fold(self, key, row, record):
            return Sizes(text="x" * (BYTES // 4))

    engine, written, write = open_engine([Cart, Pages]), [], Folded.write
    for number in range(EVENTS):
        engine.fire(Cart, str(number), Appended(item=""))

    def counting(folded, *arguments):
        written.append(len(folded.rows))
        write(folded, *arguments)

    monkeypatch.setattr(Folded, "write", counting)
    assert engine.work() == []
    assert sum(written) == EVENTS
    assert max(written) <= 6


def test_an_import_commits_large_rows_a_few_at_a_time(cli, sql, tmp_path):
    rows = [f"{number},new,2024-01-01T00:00Z,{'x' * (BYTES // 4)}" for number in range(EVENTS)]
    (file := tmp_path / "log.csv").write_text("\n".join(["id,event,time,text", *rows]))
    assert cli("import-log", file, "--id", "id", "--event", "event", "--time", "time").status == 0
    assert sql("SELECT count(DISTINCT txn) FROM erstwhile_events") == [(EVENTS // 4,)]
