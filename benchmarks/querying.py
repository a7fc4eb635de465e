"""List pages and dashboards on 100,000 orders, now and in the past, and what indexes cost."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from decimal import Decimal
from functools import partial
from itertools import count
from random import Random
from typing import Any

from django.db.models import Sum

from benchmarks import orders, orm
from benchmarks.floor import Sql
from benchmarks.harness import Bench, Ratio, Round, Sample, Workload, check, each
from benchmarks.orders import YEAR, IndexedOrder, Order, Repriced, Version, story
from benchmarks.ours import START
from erstwhile import Engine, F

ORDERS, EVENTS = 100_000, 3
WHEN = START + 1.4 * YEAR
LARGE, MANY = Decimal(7500), 25
Questions = Mapping[str, Callable[[str], Any]]
"""By name, each as a function of a customer."""


def _top(versions: Iterable[Version], field: str = "total") -> list[str]:
    ranked = sorted(versions, key=lambda each: (-getattr(each, field), each.id))
    return [each.id for each in ranked[:20]]


def _answers(versions: list[Version], customers: list[str]) -> dict[str, dict[str, Any]]:
    now = list({each.id: each for each in versions}.values())
    then = list({each.id: each for each in versions if each.at <= WHEN}.values())
    sums: dict[str, Decimal] = defaultdict(Decimal)
    for order in now:
        sums[order.customer] += order.total
    for_anyone = {
        "largest": _top(now),
        "count": sum(order.total > LARGE for order in now),
        "sums": sorted(sums.items()),
        "scan_page": _top(now, "items"),
        "scan_count": sum(order.items > MANY for order in now),
        "scan_sum": sum(order.items for order in now),
    }
    return {
        customer: for_anyone
        | {"page": _top(order for order in now if order.customer == customer)}
        | {"past_page": _top(order for order in then if order.customer == customer)}
        for customer in customers
    }


def _timed(versions: list[Version], url: str, questions: Questions) -> Round:
    """Each question's median time. The value is the rate of the first."""
    with closing(Sql(url)) as sql:
        if sql.postgres:
            tables = "SELECT tablename FROM pg_tables WHERE schemaname = current_schema()"
            for (table,) in sql.run(tables).fetchall():
                sql.run(f"VACUUM ANALYZE {table}")  # As autovacuum would have done by now.
    customers = sorted({each.customer for each in versions})[:15]
    answers = _answers(versions, customers)

    def one() -> Sample:
        sample = {}
        for name, ask in questions.items():
            found = {}
            asked = customers if "page" in name and "scan" not in name else customers[:5]
            took = each(asked, lambda customer: found.update({customer: ask(customer)}))  # noqa: B023
            for customer, answer in found.items():
                check(answer, answers[customer][name])
            sample[f"{name}_ms"] = took["p50_ms"]
        return {"value": 1000 / sample["page_ms"], **sample}

    return one


def _ids(records: Iterable[Any]) -> list[str]:
    return [record.id for record in records]


def _ours(engine: Engine) -> Questions:
    find = partial(engine.find, IndexedOrder, limit=20)
    summarize = partial(engine.summarize, IndexedOrder)
    return {
        "page": lambda who: _ids(find(where=F("customer") == who, order_by="-total")),
        "largest": lambda _: _ids(find(order_by="-total")),
        "past_page": lambda who: _ids(find(where=F("customer") == who, order_by="-total", at=WHEN)),
        "count": lambda _: engine.count(IndexedOrder, where=F("total") > LARGE),
        "sums": lambda _: [
            (row["customer"], row["sum"])
            for row in summarize({"sum": F("total").sum()}, by="customer")
        ],
        "scan_page": lambda _: _ids(find(order_by="-items")),
        "scan_count": lambda _: engine.count(IndexedOrder, where=F("items") > MANY),
        "scan_sum": lambda _: summarize({"sum": F("items").sum()})[0]["sum"],
    }


def queries_ours(full: int, events: int, only: Iterable[str] | None, bench: Bench) -> Round:
    """Three of its fields have indexes, and `items` has none."""
    versions, url = list(story(bench.n(full, least=40), events)), bench.url()
    engine = bench.enter_context(Engine(url, [IndexedOrder]))
    orders.fill(engine, IndexedOrder, iter(versions))
    questions = _ours(engine)
    return _timed(versions, url, {name: questions[name] for name in only or questions})


def queries_django(bench: Bench) -> Round:
    """On SQLite its sums are of floats, so they are rounded to cents here."""
    versions, alias = list(story(bench.n(ORDERS, least=40), EVENTS)), orm.database(bench)
    orm.fill(alias, iter(versions))
    rows = orm.order_model().objects.using(alias)
    history = orm.order_model().history.db_manager(alias)
    by_customer = rows.values_list("customer").annotate(sum=Sum("total")).order_by("customer")
    cent = Decimal("0.01")
    questions = {
        "page": lambda who: _ids(rows.filter(customer=who).order_by("-total", "id")[:20]),
        "largest": lambda _: _ids(rows.order_by("-total", "id")[:20]),
        "past_page": lambda who: _ids(
            history.as_of(WHEN).using(alias).filter(customer=who).order_by("-total", "id")[:20]
        ),
        "count": lambda _: rows.filter(total__gt=LARGE).count(),
        "sums": lambda _: sorted((who, total.quantize(cent)) for who, total in by_customer.all()),
        "scan_page": lambda _: _ids(rows.order_by("-items", "id")[:20]),
        "scan_count": lambda _: rows.filter(items__gt=MANY).count(),
        "scan_sum": lambda _: rows.aggregate(sum=Sum("items"))["sum"],
    }
    return _timed(versions, bench.shared[alias], questions)


def commands(cls: type[Order], bench: Bench) -> Round:
    """Each command gives one of a hundred warm orders, among 20,000, a random total."""
    engine, size, random = bench.engine(cls), bench.n(20_000), Random(0)
    orders.fill(engine, cls, story(size, 1))
    warm = [f"o{random.randrange(size):07}" for _ in range(100)]
    numbers = count()

    def reprice(event: Repriced) -> None:
        engine.fire(cls, warm[next(numbers) % len(warm)], event)

    def one() -> Sample:
        totals = [Decimal(random.randrange(1_000_000)).scaleb(-2) for _ in range(bench.n(500))]
        before = engine.position()
        sample = each([Repriced(total=total, items=1) for total in totals], reprice)
        check(engine.position() - before, len(totals))
        return sample

    return one


_BOUNDS = {"page": 1, "largest": 1, "past_page": 1, "count": 2, "sums": 2}
_BOUNDS |= {"scan_page": 2, "scan_count": 2, "scan_sum": 2}
_PAGES = ("page", "largest", "past_page")
_SIZES = {
    "10,000 orders": (10_000, EVENTS),
    "ten times the orders": (100_000, EVENTS),
    "ten times the history": (10_000, 10 * EVENTS),
}
WORKLOADS = [
    Workload(
        "queries",
        "pages/s",
        {"erstwhile": partial(queries_ours, ORDERS, EVENTS, None), "Django": queries_django},
        [
            Ratio("erstwhile", "Django", at_most=n, figure=f"{name}_ms")
            for name, n in _BOUNDS.items()
        ],
    ),
    Workload(
        "query-growth",
        "pages/s",
        {name: partial(queries_ours, *size, _PAGES) for name, size in _SIZES.items()},
        [
            Ratio(larger, "10,000 orders", at_most=1.5, figure=f"{name}_ms")
            for larger in list(_SIZES)[1:]
            for name in _PAGES
        ],
    ),
    Workload(
        "indexed",
        "commands/s",
        {"three indexes": partial(commands, IndexedOrder), "none": partial(commands, Order)},
        [Ratio("three indexes", "none", (0.75, 0.75))],
    ),
]
