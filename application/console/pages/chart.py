"""A chart of a type's open records by state, over time."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from erstwhile.console import states
from erstwhile.console.templating import local_time
from erstwhile.console.visit import Page, Visit
from erstwhile.domain.model.times import from_micros

_POINTS = 60
_HEIGHT = 150
_DAY_IN_MICROSECONDS = 86_400_000_000


class _Band(NamedTuple):
    colour: str
    polygon: str


def chart(visit: Visit) -> Page:
    """Stacked bands. Records that are over only pile up, and would flatten the rest."""
    cls = visit.codec().cls
    moves, ended = states.stored_moves(visit, cls), states.final(visit, cls)
    start = min((move.first_at for move in moves.values()), default=0)
    end = max((move.last_at for move in moves.values()), default=0)
    step = (end - start) // _POINTS + 1
    ends = [start - 1 + step * (point + 1) for point in range(_POINTS)]
    series = visit.remembered(("series", cls), partial(visit.flows.series, cls, moves, ends))
    totals = [counts.total() - sum(counts[state] for state in ended) for counts in series]
    highest = max(*totals, 1)

    bands = []
    lower = [0] * _POINTS
    for state, colour in states.colours(visit, cls).items():
        upper = [base + counts[state] for base, counts in zip(lower, series, strict=True)]
        bands.append(_Band(colour, _polygon(lower, upper, highest)))
        lower = upper
    bands.append(_Band(states.OTHER_STATES_COLOUR, _polygon(lower, totals, highest)))
    values = {"bands": bands, "highest": highest, "ticks": _ticks(visit, start, end)}
    return Page("chart.svg", values)


def _polygon(lower: Sequence[int], upper: Sequence[int], highest: int) -> str:
    return " ".join([*_steps(upper, highest), *reversed(_steps(lower, highest))])


def _steps(counts: Sequence[int], highest: int) -> list[str]:
    return [
        f"{x},{_HEIGHT * (1 - count / highest):.1f}"
        for index, count in enumerate(counts)
        for x in (index, index + 1)
    ]


def _ticks(visit: Visit, start: int, end: int) -> dict[str, str]:
    """Labels by their anchor. One that would repeat another is left out."""
    is_long = end - start > 3 * _DAY_IN_MICROSECONDS
    times = {"start": start, "end": end} | ({"middle": (start + end) // 2} if is_long else {})
    ticks: dict[str, str] = {}
    for anchor, time in times.items():
        label = local_time(from_micros(time), visit.zone)[: 10 if is_long else 19]
        if label not in ticks.values():
            ticks[anchor] = label
    return ticks
