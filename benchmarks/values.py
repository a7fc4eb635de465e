"""Custom fields, on 100,000 records of ten."""

from contextlib import closing
from decimal import Decimal
from typing import Any

from benchmarks import ours
from benchmarks.floor import Sql, State
from benchmarks.harness import Bench, Ratio, Round, Sample, Workload, check, each, rate
from benchmarks.ours import Account, batches
from erstwhile import F

RECORDS = 100_000
FIELDS = {f"i{n}": "integer" for n in range(4)} | {f"t{n}": "text" for n in range(4)}
FIELDS |= {"d0": "decimal", "d1": "decimal"}


def _values(n: int) -> dict[str, Any]:
    numbers = {
        f"i{k}": n * prime % size
        for k, (prime, size) in enumerate([(1, 500), (7, 101), (3, 13), (1, 2**30)])
    }
    texts = {f"t{k}": f"Word {n % size}" for k, size in enumerate([3, 50, 5000, 2**30])}
    return numbers | texts | {"d0": Decimal(n % 1000) / 4, "d1": Decimal(n) / 100}


def _expected(records: int, probe: int) -> list[str]:
    found = ((f"a{n}", _values(n)) for n in range(probe, records, 500))
    return sorted(id for id, v in found if v["i1"] > 50 and v["t0"] == "Word 1")


def _filtering(records: int, find: Any) -> Sample:
    expected = {probe: _expected(records, probe) for probe in range(30)}
    return each(expected, lambda probe: check(find(probe), expected[probe]))


def values_ours(bench: Bench) -> Round:
    """Written once, 1,000 records to a call."""
    engine, records = bench.engine(Account), bench.n(RECORDS)
    ours.fill(engine, records, 1)
    for name, type in FIELDS.items():
        engine.fields.define(Account, name, type)
    given = ({f"a{n}": _values(n) for n in batch} for batch in batches(range(records)))
    written = rate(
        10 * records,
        lambda: sum(len(engine.values.set_many(Account, g).changed) for g in given),
        records,
    )

    def find(probe: int) -> list[str]:
        where = (F("i1") > 50) & (F("t0") == "Word 1") & (F("i0") == probe)
        return [account.id for account in engine.find(Account, where=where)]

    def one() -> Sample:
        ids = [f"a{n}" for n in range(min(1000, records))]
        read = rate(1, lambda: engine.values.get_many(Account, ids)["a1"], _values(1))
        return written | {
            "filter_ms": _filtering(records, find)["p50_ms"],
            "read_1000_ms": 1000 / read["value"],
        }

    return one


def values_floor(bench: Bench) -> Round:
    """A row for each value, indexed both ways, with no history and no checks."""
    sql, records = bench.enter_context(closing(Sql(bench.url()))), bench.n(RECORDS)
    sql.run("CREATE TABLE state (id text PRIMARY KEY, data text)")
    sql.run(
        "CREATE TABLE v (id text, field text, number float8, word text, PRIMARY KEY (id, field))"
    )
    sql.run("CREATE INDEX by_value ON v (field, number, word)")
    with sql.transaction():
        sql.insert("state", [(f"a{n}", State().model_dump_json()) for n in range(records)])

    def write() -> None:
        for batch in batches(range(records)):
            pairs = ((f"a{n}", *pair) for n in batch for pair in _values(n).items())
            with sql.transaction():
                sql.insert(
                    "v",
                    [
                        (id, k, *((None, v) if k[0] == "t" else (float(v), None)))
                        for id, k, v in pairs
                    ],
                )

    written = rate(10 * records, write)
    sql.run("ANALYZE")
    query = """SELECT s.id, s.data FROM v a CROSS JOIN v b CROSS JOIN v c CROSS JOIN state s
        WHERE a.field = 'i0' AND a.number = ? AND b.id = a.id AND b.field = 'i1' AND b.number > 50
        AND c.id = a.id AND c.field = 't0' AND c.word = 'Word 1' AND s.id = a.id"""

    def find(probe: int) -> list[str]:
        rows = sql.run(query, probe).fetchall()
        return sorted(id for id, data in rows if State.model_validate_json(data))

    return lambda: written | {"filter_ms": _filtering(records, find)["p50_ms"]}


WORKLOADS = [
    Workload(
        "values",
        "values written/s",
        {"erstwhile": values_ours, "floor": values_floor},
        [Ratio("erstwhile", "floor"), Ratio("erstwhile", "floor", at_most=2, figure="filter_ms")],
    )
]
