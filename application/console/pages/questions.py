"""Questions about all of a type's records: by group, by time in a state, and between two dates."""

from collections import Counter, defaultdict
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import partial
from statistics import fmean, median
from typing import Any, NamedTuple

from erstwhile.console import states
from erstwhile.console.event_lines import event_line
from erstwhile.console.naming import title_of
from erstwhile.console.pages.record import flat_data
from erstwhile.console.visit import Page, Visit
from erstwhile.domain.errors import InvalidInput, UnreadableEvent, unknown
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.fields import TIMES
from erstwhile.domain.model.filters import COUNT, OPERATIONS, UNITS, F, Period, name_of
from erstwhile.presenting.views import flattened, record_view, summary_view
from erstwhile.reading.flows import renamed

_MOST_GROUPS = 50
_PAGE_SIZE = 25
_LOOKED_AT = 100
_MOST_PLACES = 6
_FIGURE = "figure"
_EARLY = datetime(2, 1, 1, tzinfo=UTC)


class _Bar(NamedTuple):
    name: Any
    records: int
    figure: Any
    share: float  # of the longest bar, in percent


class _Stay(NamedTuple):
    state: str
    now: int
    left: int
    median: timedelta | None = None
    mean: timedelta | None = None
    ninetieth: timedelta | None = None


class _Changed(NamedTuple):
    record: Aggregate
    title: str
    is_new: bool
    changes: dict[str, tuple[Any, Any]]


def summary(visit: Visit) -> Page:
    """Records by any field, with a total if one is asked for."""
    codec = visit.codec()
    groups: list[_Bar] = []
    problem = None
    try:
        question = tuple(sorted(visit.query.items()))
        groups = visit.remembered(("summary", question), partial(_groups, visit, codec.cls))
    except InvalidInput as error:
        problem = str(error)
    own = [name for name in codec.columns.fields if name != "attributes"]
    for record in (
        visit.engine.find(codec.cls, limit=5) if "attributes" in codec.columns.fields else ()
    ):
        own += flattened(record_view(record)["data"])
    custom = [field.name for field in visit.engine.fields.list(codec.cls)]
    values = {
        "here": codec.name,
        "groups": groups[:_MOST_GROUPS],
        "has_more": len(groups) > _MOST_GROUPS,
        "names": list(dict.fromkeys(["state", *own, *custom, *TIMES])),
        "states": list(states.counts(visit, codec.cls)),
        "units": UNITS,
        "operations": OPERATIONS,
        "problem": problem,
    }
    return Page("summary.html", values)


def _groups(visit: Visit, cls: type[Aggregate]) -> list[_Bar]:
    field, unit, operation = visit.text("by") or "state", visit.text("per"), visit.text("op")
    by = Period.of(field, unit, visit.zone) if unit else field
    if operation not in (None, *OPERATIONS):
        raise unknown("total", str(operation), OPERATIONS)
    of = visit.text("of")
    rows = visit.engine.summarize(
        cls,
        {_FIGURE: getattr(F(of), operation or "sum")()} if of else {},
        by=by,
        state=visit.query.get("state"),
        where=visit.where(cls),
        at=visit.time("at"),
        order_by=f"-{name_of(by) if unit else _FIGURE if of else COUNT}",
        limit=_MOST_GROUPS + 1,
    )
    sizes = [_size(row[_FIGURE if of else COUNT]) for row in rows]
    longest = max(sizes, default=0) or 1
    groups = []
    for row, size in zip(rows, sizes, strict=True):
        figure = row.get(_FIGURE)
        name = summary_view(row)[name_of(by)]
        groups.append(_Bar(name, row[COUNT], _rounded(figure), round(100 * size / longest, 1)))
    return groups


def _size(figure: object) -> float:
    return abs(float(figure)) if isinstance(figure, int | float | Decimal) else 0


def _rounded(figure: object) -> object:
    _, _, places = f"{figure:f}".partition(".") if isinstance(figure, Decimal) else ("", "", "")
    if isinstance(figure, float) or len(places) > _MOST_PLACES:
        return f"{figure:,.2f}"
    return f"{figure:,}" if isinstance(figure, int | Decimal) else figure


def times(visit: Visit) -> Page:
    """How long records stayed in each state before they left it."""
    codec, at = visit.codec(), visit.time("at")
    counts, stays = states.counts(visit, codec.cls, at), states.stays(visit, codec.cls, at)
    lengths: dict[str, list[int]] = defaultdict(list)
    for (source, _), some in stays.by_move.items():
        lengths[source] += some
    left = Counter[str]()
    for (source, _), number in states.move_counts(visit, codec.cls, at).items():
        left[source] += number
    found = []
    for state in filter(None, dict.fromkeys([*dict(left.most_common()), *counts])):
        figures = []
        if ranked := sorted(lengths[state]):
            figures = [median(ranked), fmean(ranked), ranked[len(ranked) * 9 // 10]]
        spans = (timedelta(microseconds=figure) for figure in figures)
        found.append(_Stay(state, counts.get(state, 0), left[state], *spans))
    longest = max((stay.median for stay in found if stay.median), default=timedelta(seconds=1))
    values = {"here": codec.name, "stays": found, "longest": longest, "is_sample": stays.is_sample}
    return Page("times.html", values)


def changes(visit: Visit) -> Page:
    """What became of the records between two times. By default they are the last seven days."""
    codec = visit.codec()
    cls = codec.cls
    end = visit.time("to") or visit.browser.now()
    start = visit.time("from") or max(end, _EARLY).replace(microsecond=0) - timedelta(days=7)
    if start > end:
        raise InvalidInput("the first date is after the second: swap them")
    before = states.counts(visit, cls, start)
    moves = states.move_counts(visit, cls, visit.time("to"), after=start)
    after = Counter(before)
    for (source, target), number in moves.items():
        after.update({source: -number, target: number})
    changed: list[_Changed] = []
    next_row = problem = None
    try:
        changed, next_row = _changed(visit, cls, start, end)
    except UnreadableEvent as error:
        problem = str(error)
    values = {
        "here": codec.name,
        "start": start,
        "end": end,
        "counts": {state: (before.get(state, 0), after[state]) for state in after if state},
        "moves": moves.most_common(_PAGE_SIZE),
        "changed": changed,
        "next": next_row,
        "problem": problem,
    }
    return Page("changes.html", values)


def _changed(
    visit: Visit, cls: type[Aggregate], start: datetime, end: datetime
) -> tuple[list[_Changed], int | None]:
    """A page of them, and where the next begins. It looks at a bounded number of records."""
    rows = visit.rows(_LOOKED_AT)
    pairs = visit.flows.then_and_later(cls, start, end, rows)
    found: list[_Changed] = []
    for row, (before, after) in zip(rows, pairs, strict=False):
        if len(found) == _PAGE_SIZE or row == rows[-1]:
            return found, row
        old, new = _flat(before), _flat(after)
        differing = {n: (old.get(n), new.get(n)) for n in old | new if old.get(n) != new.get(n)}
        if after is not None and differing:
            found.append(_Changed(after, title_of(after), before is None, differing))
    return found, None


def _flat(record: Aggregate | None) -> dict[str, Any]:
    data = {} if record is None else flat_data(record)
    return {name: value for name, value in data.items() if value != {}}


def moved(visit: Visit) -> Page:
    """The records that took one path."""
    codec, at, rows = visit.codec(), visit.time("at"), visit.rows(_PAGE_SIZE)
    move = visit.text("from") or "", visit.text("to") or ""
    found: list[Any] = []
    total = 0
    # Former names of its states make it several stored moves.
    for stored, made in sorted(states.stored_moves(visit, codec.cls, at).items()):
        if renamed(codec.cls, stored) == move:
            if wanted := range(max(0, rows.start - total), min(made.times, rows.stop - total)):
                found += visit.flows.moved(codec.cls, stored, at, wanted)
            total += made.times
    values = {
        "here": codec.name,
        "move": move,
        "total": total,
        "lines": [event_line(visit, each) for each in found[:_PAGE_SIZE]],
        "next": rows[-1] if len(found) > _PAGE_SIZE else None,
    }
    return Page("moved.html", values)
