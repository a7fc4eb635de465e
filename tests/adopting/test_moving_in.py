import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from eventsourcing import domain
from eventsourcing.application import Application
from psycopg.conninfo import conninfo_to_dict

from erstwhile import InvalidInput
from erstwhile.following import move_in, moving_in
from tests.support.models import Drafted, Invoice, LineAdded, Order
from tests.support.processes import eventually


class Bill(domain.Aggregate):
    @domain.event("Opened")
    def __init__(self, customer: str):
        self.total = 0

    @domain.event("Charged")
    def charge(self, amount: int):
        self.total += amount

    @domain.event("Viewed")
    def view(self):
        pass


def translate(event):
    if isinstance(event, Bill.Opened):
        yield Invoice, event.originator_id, Drafted(customer=event.customer)
    elif isinstance(event, Bill.Charged):
        yield Invoice, event.originator_id, LineAdded(amount=event.amount), {"actor": "till"}


@pytest.fixture
def clock():
    """The library dates its events by the system's."""


@pytest.fixture
def old(kind, new_url):
    url = new_url()
    env = {"PERSISTENCE_MODULE": f"eventsourcing.{kind}", "SQLITE_DBNAME": url}
    if kind == "postgres":
        given = {"port": 5432, "password": "", **conninfo_to_dict(url)}
        env |= {f"POSTGRES_{name.upper()}": str(value) for name, value in given.items()}
        env["POSTGRES_SCHEMA"] = env.pop("POSTGRES_OPTIONS").rpartition("=")[2]
    application = Application(env=env)
    yield application
    application.close()


def billed(old, *amounts):
    bill = Bill("Acme")
    bill.view()
    for amount in amounts:
        bill.charge(amount)
    old.save(bill)
    return bill


def test_events_keep_their_times_and_their_order(engine, old):
    first, second = billed(old, 1), billed(old, 2, 3)
    first.charge(4)
    old.save(first)
    assert move_in(engine, old, translate) == 6
    history = engine.history(Invoice, first.id)
    assert [each.position for each in history] == [1, 2, 6]
    assert (history[0].at, history[-1].at) == (first.created_on, first.modified_on)
    assert (engine.get(Invoice, second.id).total, history[-1].actor) == (second.total, "till")


def test_it_resumes_after_a_failure_and_stores_nothing_twice(engine, old, monkeypatch, sql):
    monkeypatch.setattr(moving_in, "_BATCH", 2)
    bill = billed(old, 1, 2, 3, 4)

    def failing(event):
        if getattr(event, "amount", 0) == 4:
            raise KeyError("not yet")
        return translate(event)

    with pytest.raises(KeyError) as raised:
        move_in(engine, old, failing)
    assert "notification 6" in raised.value.__notes__[0]
    assert move_in(engine, old, translate) == 2
    sql("DELETE FROM erstwhile_meta WHERE name LIKE 'moved %'")
    assert move_in(engine, old, translate) == 0
    assert engine.get(Invoice, bill.id).total == 10


def test_it_follows_live_and_takes_the_last_events_at_the_switch(engine, old):
    switch = threading.Event()
    with ThreadPoolExecutor() as pool:
        moving = pool.submit(move_in, engine, old, translate, until=switch)
        try:
            billed(old, 1)
            eventually(lambda: engine.position() == 2)
            billed(old, 1)
        finally:
            switch.set()
    assert moving.result() == engine.position() == 4


def test_an_item_can_name_its_tenant(engine, old):
    def per_customer(event):
        if isinstance(event, Bill.Opened):
            return [(Order, "a", Drafted(), {"tenant": event.customer})]

    billed(old)
    with pytest.raises(InvalidInput, match="items like"):
        move_in(engine, old, lambda event: (Order, "a", Drafted()))
    move_in(engine, old, per_customer)
    with engine.scope("Acme"):
        assert engine.get(Order, "a").state == "draft"
