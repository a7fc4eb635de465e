"""Records as plain JSON data, and as CSV in which no cell can become a formula."""

import csv
import json
import math
import tempfile
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from datetime import timedelta
from decimal import Decimal
from typing import Any, TextIO

from pydantic_core import to_jsonable_python

from erstwhile.domain.model.aggregate import ENGINE_FIELDS, Aggregate
from erstwhile.domain.model.checks import Explanation
from erstwhile.domain.model.filters import Total
from erstwhile.domain.model.identity import Scope
from erstwhile.domain.runs.freshness import Freshness
from erstwhile.domain.runs.run import Run
from erstwhile.domain.values.types.structured import JsonString
from erstwhile.engine import Engine
from erstwhile.infrastructure.files.tables import guarded
from erstwhile.runtime.registry import RESERVED


def record_view(aggregate: Aggregate, values: dict[str, Any] | None = None) -> dict[str, Any]:
    """A record, with its tenant, workspace and custom values where it has them."""
    view: dict[str, Any] = {
        "type": aggregate.__stored_name__.removeprefix(RESERVED),
        "id": aggregate.id,
        "version": aggregate.version,
        "state": aggregate.state,
        "data": aggregate.model_dump(mode="json", exclude=set(ENGINE_FIELDS), warnings=False),
    }
    if aggregate.tenant:
        view["tenant"] = aggregate.tenant
    if aggregate.workspace:
        view["workspace"] = aggregate.workspace
    if values:
        view["values"] = {
            name: value if isinstance(value, JsonString) else to_jsonable_python(value)
            for name, value in values.items()
        }
    return view


def flattened(data: dict[str, Any]) -> dict[str, Any]:
    """Data with each mapping in it spread out, one level deep, as `name.key`."""
    flat: dict[str, Any] = {}
    for name, value in data.items():
        if isinstance(value, dict) and value:
            flat |= {f"{name}.{key}": inner for key, inner in value.items()}
        else:
            flat[name] = value
    return flat


def run_view(run: Run, freshness: Freshness) -> dict[str, Any]:
    """A run, with what is derived from it."""
    return {
        "id": run.id,
        "status": run.status,
        **run.model_dump(mode="json", exclude={"id", "state", "key", "limits"}),
        "freshness": freshness.state,
        "display": freshness.display,
        "threshold_seconds": _seconds(freshness.threshold),
        "age_seconds": _seconds(freshness.age),
        "reason_code": run.reason_code,
        "reason": run.reason,
    }


def _seconds(span: timedelta | None) -> float | None:
    return None if span is None else span.total_seconds()


def record_views(
    engine: Engine, records: Sequence[Aggregate], **moment: Any
) -> list[dict[str, Any]]:
    """Records of one type and of any tenants, with the custom values of those that have any."""
    values = {}
    for tenant in {record.tenant for record in records}:
        ids = [record.id for record in records if record.tenant == tenant]
        with engine.internals.browser.within(Scope(tenant or "")):
            values[tenant] = engine.values.get_many(type(records[0]), ids, **moment)
    return [record_view(record, values[record.tenant][record.id]) for record in records]


def total_label(total: Total) -> str:
    """What a total's column is called, such as `sum_total`."""
    return f"{total.op}_{total.name}"


def summary_view(row: dict[str, Any]) -> dict[str, Any]:
    """One group of a summary. A decimal is text with all of its digits and no exponent."""
    return {name: _figure(value) for name, value in row.items()}


def _figure(value: Any) -> Any:
    # JSON has no number for an infinity.
    if isinstance(value, Decimal) or (isinstance(value, float) and not math.isfinite(value)):
        return f"{Decimal(value):f}"
    return to_jsonable_python(value, bytes_mode="base64")


def last_position_of(engine: Engine, record: Aggregate) -> int | None:
    """The last position at which a record had this version, or None if it still has."""
    following = engine.history(type(record), record.id, after=record.version, limit=1)
    return following[0].position - 1 if following else None


def explanation_view(found: Explanation) -> dict[str, Any]:
    """Whether an event may fire, with each guard's result."""
    return {
        "event": found.name,
        "allowed": found.allowed,
        "undecided": found.undecided,
        "reason": found.reason,
        "state": found.state,
        "sources": list(found.sources),
        "guards": [asdict(guard) for guard in found.guards],
    }


def counted(number: int, noun: str) -> str:
    """A number with its noun, such as "1 row" or "1,200 rows"."""
    if number == 1:
        return f"1 {noun}"
    return f"{number:,} {noun}s"


def _cell_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, str):
        return value
    return _json(value)


def _json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def write_csv(
    out: TextIO,
    columns: Sequence[str],
    rows: Iterable[dict[str, Any]],
    shown: Callable[[str], str] = str,
) -> None:
    """Rows, under `columns` and whichever other keys any of them has."""

    def cell(value: Any) -> str:
        return shown(guarded(_cell_text(value)))

    names = dict.fromkeys(columns)
    # Through a file, because the last row may bring a new column.
    with tempfile.TemporaryFile("w+") as buffer:
        for row in rows:
            names |= dict.fromkeys(row)
            buffer.write(json.dumps(row) + "\n")
        buffer.seek(0)
        # Every cell is quoted, so that a spreadsheet that splits on semicolons starts no new one.
        writer = csv.writer(out, quoting=csv.QUOTE_ALL, lineterminator="\n")
        writer.writerow(map(cell, names))
        for row in map(json.loads, buffer):
            writer.writerow([cell(row.get(name)) for name in names])


def csv_row(view: dict[str, Any]) -> dict[str, Any]:
    """A view with its data and values in columns of their own."""
    row = {name: value for name, value in view.items() if name not in ("data", "values")}
    for group in ("data", "values"):
        for name, value in flattened(view.get(group, {})).items():
            if value != {}:
                column = f"{group}.{name}" if name in row else name
                row[column] = value
    # Spread over columns, or as bare text, JSON would not import back as it is.
    for name, value in view.get("values", {}).items():
        if isinstance(value, JsonString):
            row[f"values.{name}" if f"values.{name}" in row else name] = _json(value)
        elif isinstance(value, dict) and not _is_money(value):
            row[f"values.{name}" if name in row else name] = value
    return row


def _is_money(value: dict[str, Any]) -> bool:
    return value.keys() == {"amount", "currency"} and isinstance(value["amount"], str)
