"""A type's records, as a page with its process map, or as a file."""

import io
from collections.abc import Iterator
from datetime import datetime
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from erstwhile.console import states
from erstwhile.console.hiding import without_secrets
from erstwhile.console.naming import title_of
from erstwhile.console.process_map import process_map
from erstwhile.console.visit import Page, Visit
from erstwhile.domain.cards.card import Card
from erstwhile.domain.errors import InvalidInput, LimitExceeded, UnreadableEvent
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.filters import F
from erstwhile.infrastructure.files.tables import RECORD_COLUMNS
from erstwhile.presenting.views import csv_row, flattened, record_views, write_csv

_PAGE_SIZE = 25
_USUAL_COLUMNS = 6
_MIN_OWN_COLUMNS = 3
_MAX_CUSTOM_COLUMNS = 4
_MOST_IN_A_FILE = 100_000
_BATCH = 1000


class _ListedRecord(NamedTuple):
    title: str
    view: dict[str, Any]
    cells: dict[str, Any]


def record_type(visit: Visit) -> Page:
    """A page of the records that match, and the paths that records take."""
    codec, rows = visit.codec(), visit.rows(_PAGE_SIZE)
    cls = codec.cls
    listed: list[_ListedRecord] = []
    at = problem = None
    total = 0
    try:
        at = visit.time("at")
        question = tuple(sorted(visit.query.items()))
        found = visit.remembered(("find", question), partial(_find, visit, cls, rows))
        total = visit.remembered(("count", question), partial(_count, visit, cls))
        for record, view in zip(found, _shown(visit, found, at), strict=True):
            cells = flattened(view["data"]) | view.get("values", {})
            listed.append(_ListedRecord(title_of(record), view, cells))
    except (InvalidInput, UnreadableEvent) as error:
        problem = str(error)
    columns = [name for name in _columns(listed) if (cls, name) != (Card, "name")]
    values = {
        "here": codec.name,
        "counts": states.counts(visit, cls, at),
        "states": cls.lifecycle.states,
        "ended": visit.engine.internals.finder.final_states(cls),
        "map": process_map(visit, cls, at),
        "fields": visit.engine.fields.list(cls),
        "rows": listed[:_PAGE_SIZE],
        "first": rows.start,
        "next": rows[-1] if len(listed) > _PAGE_SIZE else None,
        "total": total,
        "columns": {name: _can_sort(visit, cls, name) for name in columns},
        "by_name": cls is Card,
        "problem": problem,
    }
    return Page("type.html", values)


def records_csv(visit: Visit) -> Page:
    """All the records that match, as `erstwhile list --csv` writes them."""
    cls = visit.codec().cls
    with visit.browser.at_one_moment(cls):
        if (total := _count(visit, cls)) > _MOST_IN_A_FILE:
            raise LimitExceeded(
                f"{total:,} records match, and a download holds {_MOST_IN_A_FILE:,}: narrow the "
                "filter, or use `erstwhile list --csv`"
            )
        write_csv(out := io.StringIO(), RECORD_COLUMNS, map(csv_row, _views(visit, cls)))
    return Page("records.csv", {"content": out.getvalue()})


def _views(visit: Visit, cls: type[Aggregate]) -> Iterator[dict[str, Any]]:
    chosen = _selection(visit, cls)
    records = visit.engine.iterate(cls, **chosen, order_by=visit.text("sort"))
    while batch := list(islice(records, _BATCH)):
        yield from _shown(visit, batch, chosen["at"])


def _shown(visit: Visit, records: list[Aggregate], at: datetime | None) -> list[dict[str, Any]]:
    views = record_views(visit.engine, records, at=at)
    for record, view in zip(records, views, strict=True):
        view["data"] = without_secrets(record.__stored_name__, view["data"])
    return views


def _selection(visit: Visit, cls: type[Aggregate]) -> dict[str, Any]:
    where = visit.where(cls)
    if wanted := (visit.text("q") or "").strip():
        search = F("name" if cls is Card else "id").contains(wanted)
        where = search if where is None else where & search
    return {"state": visit.query.get("state"), "where": where, "at": visit.time("at")}


def _count(visit: Visit, cls: type[Aggregate]) -> int:
    chosen = _selection(visit, cls)
    if chosen["where"] is not None:
        return visit.engine.count(cls, **chosen)
    counts = states.counts(visit, cls, chosen["at"])
    return counts.get(chosen["state"], 0) if chosen["state"] else sum(counts.values())


def _find(visit: Visit, cls: type[Aggregate], rows: range) -> list[Aggregate]:
    after = None
    if id := visit.text("after"):
        after = cls.model_construct(id=id, tenant=visit.text("tenant"))
    order = visit.text("sort") or ("name" if cls is Card and after is None else None)
    paging: dict[str, Any] = {"after": after, "offset": rows.start, "limit": len(rows)}
    return visit.engine.find(cls, **_selection(visit, cls), order_by=order, **paging)


def _can_sort(visit: Visit, cls: type[Aggregate], name: str) -> bool:
    try:
        visit.engine.find(cls, order_by=name, limit=0)
    except InvalidInput:
        return False
    return True


def _columns(rows: list[_ListedRecord]) -> list[str]:
    """A few of the type's own fields, and then a few custom ones."""
    names = dict.fromkeys(name for row in rows for name, cell in row.cells.items() if cell != {})
    custom_names = {name for row in rows for name in row.view.get("values", {})}
    # A nested field that is None in some rows has its columns from the others.
    spread = {name.partition(".")[0] for name in names if "." in name}
    own = [name for name in names if name not in custom_names | spread]
    custom = [name for name in names if name in custom_names]
    room_for_own = max(_MIN_OWN_COLUMNS, _USUAL_COLUMNS - len(custom))
    return own[:room_for_own] + custom[:_MAX_CUSTOM_COLUMNS]
