"""Random queries, at random moments and in random scopes, against plain Python."""

import operator
from collections import defaultdict
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from decimal import Decimal, localcontext
from functools import reduce
from itertools import product
from random import Random
from uuid import UUID
from zoneinfo import ZoneInfo

from erstwhile import F
from tests.queries.orders import START, Address, Returned, Shipped, Size, changed, placed

DECIMALS = ["0", "1.5", "1.50", "-2.25", "10", "0.0000001", "-0.0000001", "1E+20", "-1E+20", "9.99"]
DECIMALS = [*map(Decimal, DECIMALS), Decimal("1.500000000000000000000000000000001")]
TEXTS = ["", "ada", "Ada", "adam", "bo_b", "100%", "Émile", "straße", "z\x01", "日本"]
TIMES = [START + timedelta(hours=hours) for hours in (0, 10, 11, 35, 82, 83, -500_000, 900_000)]
VALUES = {
    "customer": TEXTS,
    "note": [None, *TEXTS],
    "total": DECIMALS,
    "discount": [None, None, *DECIMALS[:4]],
    "items": [0, 1, 2, -3, 2**61 - 1, 2**61, 2**61 + 1, -(2**61), 2**70],
    "weight": [None, 0.0, 0.5, -0.25, 1024.0],
    "paid": [False, True],
    "size": list(Size),
    "due": [None, *TIMES],
    "day": [None, date(1969, 12, 31), date(2025, 3, 30), date(2025, 3, 31)],
    "slot": [None, time(0), time(23, 59, 59, 1)],
    "wait": [None, timedelta(0), timedelta(days=-1), timedelta(microseconds=1)],
    "token": [None, UUID(int=1), UUID(int=2**127)],
    "address": [None, Address(city="Oslo"), Address(city="Århus", floor=3), Address(floor=-1)],
    "tags": [[], ["a"], ["a", "b"], ["ab", "É"], ["b", "b"]],
    "prices": [[], DECIMALS[1:2], DECIMALS[2:8]],
    "extras": [{}, {"gift": "yes"}, {"gift": "No", "x": "y"}, {"gift": "Été"}],
}
CUSTOM = {"rank": [1, 2, 10, -5], "region": ["north", "South"]}
OPERANDS = {name: values for name, values in VALUES.items() if name not in ("address", "extras")}
OPERANDS |= CUSTOM | {
    "tags": ["a", "b", "É", "x"],
    "prices": DECIMALS,
    "address.city": [None, "", "Oslo", "Århus"],
    "address.floor": [None, -1, 3],
    "extras.gift": [None, "yes", "No", "Été"],
    "initial": ["a", "A", "É"],
    "id": ["o1", "o10", "o5"],
    "state": ["open", "shipped"],
    "version": [1, 2, 4],
    **{
        name: [START + timedelta(hours=hours) for hours in (5, 40, 90)]
        for name in ("created_at", "updated_at", "state_since")
    },
}
LISTS = ["tags", "prices"]
SCALARS = [name for name in OPERANDS if name not in LISTS]
TEXT_FIELDS = ["customer", "note", "address.city", "extras.gift", "id", "state", "region"]
NUMBERS = ["total", "discount", "items", "weight", "wait", "address.floor", "rank"]
# Fields that have an index are asked about more often, so that they meet each other.
FAVOURED = ["customer", "total", "discount", "address.city", "items", "created_at", "state"] * 3
PLACES = [("acme", None), ("acme", "north"), ("acme", "south"), ("beta", None)]
MISSING = object()


@dataclass
class Version:
    position: int
    at: datetime
    recorded_at: datetime
    value: dict


class History:
    """Every version of every record and of its custom values."""

    def __init__(self, engine, cls, clock, random):
        self.records, self.values = defaultdict(list), defaultdict(list)
        self._engine, self._cls, self._clock, self._random = engine, cls, clock, random
        clock.advance(START - clock())
        engine.fields.define(cls, "rank", "integer")
        engine.fields.define(cls, "region", "text")
        self.first_position = engine.position()
        for _ in range(45):
            clock.advance(timedelta(hours=2))
            pending = []
            with engine.transaction():
                for _ in range(random.choice([1, 1, 8])):
                    self._write(pending)
            for place, id, version in pending:
                version.position = self._position(place, id, version.value["version"])
            if random.random() < 0.6:
                self._set_values()

    def _position(self, place, id, version):
        with self._engine.scope(*place):
            return self._engine.history(self._cls, id)[version - 1].position

    def _write(self, pending):
        random, now = self._random, self._clock()
        number = random.randrange(12)
        place, id = PLACES[number % 3 if random.random() < 0.7 else 3], f"o{number}"
        versions = self.records[place[0], id]
        last = versions[-1].value if versions else None
        names = random.sample(list(VALUES), 3 if last else 12)
        fields = {name: random.choice(VALUES[name]) for name in names}
        event = changed(**fields) if last else placed(**fields)
        if last and random.random() < 0.3:
            event = Shipped() if last["state"] == "open" else Returned()
        # Some events are entered late, so that `at` and `known_at` differ.
        at = max(
            now - timedelta(hours=random.choice([0, 0, 30])), last["updated_at"] if last else START
        )
        with self._engine.scope(*place):
            record = self._engine.fire(self._cls, id, event, at=at)
        value = dict(record) | {"record": record, "updated_at": at}
        value["created_at"] = last["created_at"] if last else at
        value["state_since"] = last["state_since"] if last and last["state"] == record.state else at
        value["address.city"] = record.address and record.address.city
        value["address.floor"] = record.address and record.address.floor
        value["extras.gift"] = record.extras.get("gift")
        value["initial"] = record.customer[:1] or None
        versions.append(version := Version(0, at, now, value))
        pending.append((place, id, version))

    def _set_values(self):
        random, now = self._random, self._clock()
        tenant, id = random.choice(list(self.records))
        name = random.choice(list(CUSTOM))
        versions, given = self.values[tenant, id], {name: random.choice(CUSTOM[name])}
        with self._engine.scope(tenant):
            self._engine.values.set(self._cls, id, given)
        before = versions[-1].value if versions else {}
        versions.append(Version(self._engine.position(), now, now, before | given))

    def rows(self, place, moment):
        def newest(versions):
            within = [
                each.value
                for each in versions
                if each.position <= moment.get("position", each.position)
                and each.at <= moment.get("at", each.at)
                and each.recorded_at <= moment.get("known_at", each.recorded_at)
            ]
            return within[-1] if within else None

        for key, versions in self.records.items():
            if (row := newest(versions)) and sees(place, row):
                yield dict.fromkeys(CUSTOM, MISSING) | row | (newest(self.values[key]) or {})


def sees(place, row):
    if place is None:
        return True
    tenant, workspace = place
    return row["tenant"] == tenant and (workspace is None or row["workspace"] in (None, workspace))


def present(value):
    return value is not None and value is not MISSING


def rank(value):
    return getattr(value, "value", value)


SEARCHES = {
    "contains": lambda text, sought: sought in text,
    "not_contains": lambda text, sought: sought not in text,
    "starts_with": str.startswith,
    "ends_with": str.endswith,
}


def random_condition(random):
    name = random.choice([*OPERANDS, *FAVOURED])
    operands = [each for each in OPERANDS[name] if each is not None]
    one, some = random.choice(operands), random.sample(operands, min(2, len(operands)))
    field = F(name)
    if name in LISTS:
        return random.choice([
            (field.any_eq(one), lambda row: one in row[name]),
            (field.all_eq(some), lambda row: set(some) <= set(row[name])),
            (field.is_in(some), lambda row: bool(set(some) & set(row[name]))),
            (field == [], lambda row: row[name] == []),
        ])  # fmt: skip
    options = [
        (field == one, lambda row: row[name] == one),
        (field == one, lambda row: row[name] == one),
        (field != one, lambda row: row[name] not in (one, MISSING)),
        (field.is_in(some), lambda row: row[name] in some),
        (field.is_null(include_missing=True), lambda row: not present(row[name])),
        (field.is_not_null(), lambda row: present(row[name])),
    ]
    if name not in ("paid", "region", "initial"):
        compare = random.choice([operator.lt, operator.le, operator.gt, operator.ge])
        low, high = sorted(some, key=rank)
        options += 2 * [
            (
                compare(field, one),
                lambda row: present(row[name]) and compare(rank(row[name]), rank(one)),
            ),
            (
                field.between(low, high),
                lambda row: present(row[name]) and rank(low) <= rank(row[name]) <= rank(high),
            ),
        ]
    if name in TEXT_FIELDS:
        op = random.choice(list(SEARCHES))
        sought = random.choice(["", "A", "é", "SS", "_", "%", "o", "O1", "Å"])
        options += 2 * [
            (
                getattr(field, op)(sought),
                lambda row: (
                    present(row[name]) and SEARCHES[op](row[name].casefold(), sought.casefold())
                ),
            )
        ]
    return random.choice(options)


def random_filter(random, depth=2):
    kind = random.choice(["leaf", "leaf", "and", "or", "not"] if depth else ["leaf"])
    if kind == "leaf":
        return random_condition(random)
    where, test = random_filter(random, depth - 1)
    if kind == "not":
        return ~where, lambda row: not test(row)
    other, other_test = random_filter(random, depth - 1)
    if kind == "and":
        return where & other, lambda row: test(row) and other_test(row)
    return where | other, lambda row: test(row) or other_test(row)


def random_moment(random, history, newest):
    bounds = {
        "at": START + timedelta(hours=random.randrange(95)),
        "position": random.randint(history.first_position, newest),
        "known_at": START + timedelta(hours=random.randrange(95)),
    }
    return {name: bounds[name] for name in random.sample(list(bounds), random.choice([0, 1, 1, 2]))}


def place_of(value):
    """A custom field's text sorts without case."""
    return value.casefold() if value in CUSTOM["region"] else rank(value)


def ordered(rows, order):
    for key in reversed(order):
        name = key.removeprefix("-")
        full = [row for row in rows if present(row[name])]
        full.sort(key=lambda row: place_of(row[name]), reverse=key.startswith("-"))
        rows = full + [row for row in rows if not present(row[name])]
    return rows


def signed(random, names):
    return [random.choice(["", "-"]) + name for name in dict.fromkeys(names)]


def check_pages(engine, cls, random, query, rows):
    order = signed(random, random.choices([*SCALARS, *FAVOURED], k=random.choice([0, 1, 1, 2, 3])))
    expected = [row["record"] for row in ordered(rows, [*order, "id", "tenant"])]
    query = query | {"order_by": order}
    assert engine.find(cls, **query) == expected
    assert list(engine.iterate(cls, **query)) == expected
    offset = random.randrange(4)
    assert engine.find(cls, **query, limit=2, offset=offset) == expected[offset : offset + 2]
    size, found = random.choice([2, 5]), []
    while page := engine.find(cls, **query, limit=size, after=found[-1] if found else None):
        found += page
        assert len(found) <= len(expected)
    assert found == expected


def period_of(value, unit, zone):
    day = value.astimezone(ZoneInfo(zone)).date() if isinstance(value, datetime) else value
    return {"day": day, "week": day - timedelta(day.weekday()), "month": day.replace(day=1)}[unit]


def random_group(random, name):
    if name in ("due", "day", "created_at") and random.random() < 0.7:
        unit = random.choice(["day", "week", "month"])
        zone = random.choice(["UTC", "Europe/Oslo", "Asia/Kathmandu", "America/Adak"])
        return getattr(F(name), unit)(zone), lambda value: [period_of(value, unit, zone)]
    return name, set if name in LISTS else lambda value: [value]


def figure(op, values):
    if op in ("min", "max"):
        return {"min": min, "max": max}[op](values, key=place_of, default=None)
    if not values:
        return 0 if op == "sum" else None
    with localcontext(prec=200):
        total = reduce(operator.add, values)
    if op == "sum":
        return total
    return (Decimal(total) if isinstance(total, int) else total) / len(values)


def check_summary(engine, cls, random, query, rows):
    names = list(dict.fromkeys(random.choices([*OPERANDS, *FAVOURED], k=random.randrange(3))))
    groups = [random_group(random, name) for name in names]
    totals = {op: random.choice(NUMBERS) for op in ("sum", "avg")}
    totals |= {op: random.choice([n for n in SCALARS if n != "initial"]) for op in ("min", "max")}
    totals = dict(random.sample(list(totals.items()), random.randrange(4)))
    members = defaultdict(list, {} if names else {(): []})
    for row in rows:
        values = [
            (keys(row[name]) if present(row[name]) else None) or [None]
            for name, (_, keys) in zip(names, groups, strict=True)
        ]
        for key in product(*values):
            members[key].append(row)
    expected = [
        dict(zip(names, key, strict=True))
        | {"count": len(among)}
        | {op: figure(op, [r[n] for r in among if present(r[n])]) for op, n in totals.items()}
        for key, among in members.items()
    ]
    for row in expected:
        if totals.get("sum") == "wait":
            row["sum"] = row["sum"] or timedelta(0)
    order = signed(random, random.choices(["count", *totals, *names], k=random.randrange(2)))
    limit = random.choice([None, 3])
    found = engine.summarize(
        cls,
        {op: getattr(F(name), op)() for op, name in totals.items()},
        by=[group for group, _ in groups],
        order_by=order,
        limit=limit,
        **query,
    )
    assert found == ordered(expected, [*order, *names])[:limit]


def test_every_query_gives_what_plain_python_gives(engine, cls, clock, kind):
    random = Random(f"{kind} {cls.__name__}")
    history = History(engine, cls, clock, random)
    assert engine.verify() == []
    newest, matched = engine.position(), 0
    for number in range(120):
        if number == 60:
            engine.rebuild()
        place = random.choice([None, *PLACES])
        moment = random_moment(random, history, newest)
        where, test = random_filter(random) if random.random() < 0.8 else ([], lambda row: True)
        state = random.choice([None, None, None, "open", ["shipped"]])
        rows = [row for row in history.rows(place, moment) if test(row)]
        counts = {name: [row["state"] for row in rows].count(name) for name in ("open", "shipped")}
        rows = [row for row in rows if state is None or row["state"] in state]
        matched += len(rows)
        query = {"where": where, "state": state, **moment}
        with engine.scope(*place) if place else engine.unscoped():
            assert engine.count(cls, **query) == len(rows)
            assert engine.counts(cls, where=where, **moment) == {
                s: n for s, n in counts.items() if n
            }
            check_pages(engine, cls, random, query, rows)
            check_summary(engine, cls, random, query, rows)
    assert matched > 200
