"""The overview's chart of one type."""

from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import datetime
from functools import partial
from typing import NamedTuple

from erstwhile.console import states
from erstwhile.console.visit import Page, Visit
from erstwhile.domain.model.times import from_micros

_POINTS = 60
_LEFT = 52
_TOP = 8
_WIDTH = 580
_HEIGHT = 150
_DAY_IN_MICROSECONDS = 86_400_000_000


class _Band(NamedTuple):
    colour: str
    polygon: str


class _Tick(NamedTuple):
    x: float
    time: datetime


def chart(visit: Visit) -> Page:
    """Records by state over time, as stacked bands."""
    codec = visit.codec()
    scope = visit.scope.over(codec.cls, query=True)
    moves = states.moves(visit, codec.name).values()
    colours = states.colours(visit, codec.name)
    start = min((move.first_at for move in moves), default=0)
    end = max((move.last_at for move in moves), default=0)
    step = (end - start) // _POINTS + 1
    query = partial(visit.browser.series, codec.name, scope, start=start, step=step, points=_POINTS)
    series = visit.cache.get(("series", codec.name, visit.scope), query)
    totals = [counts.total() for counts in series]
    highest = max(*totals, 1)

    bands = []
    lower = [0] * _POINTS
    for state, colour in colours.items():
        heights = _counts_of(state, series, codec.lifecycle.aliases)
        upper = [base + height for base, height in zip(lower, heights, strict=True)]
        bands.append(_Band(colour, _polygon(lower, upper, highest)))
        lower = upper
    bands.append(_Band(states.OTHER_STATES_COLOUR, _polygon(lower, totals, highest)))

    values = {
        "bands": bands,
        "highest": highest,
        "ticks": _ticks(start, end),
        "dates_only": end - start > 2 * _DAY_IN_MICROSECONDS,
    }
    return Page("chart.svg", values)


def _counts_of(state: str, series: Sequence[Counter[str]], aliases: Mapping[str, str]) -> list[int]:
    return [
        sum(count for stored, count in counts.items() if aliases.get(stored, stored) == state)
        for counts in series
    ]


def _polygon(lower: list[int], upper: list[int], highest: int) -> str:
    return " ".join([*_steps(upper, highest), *reversed(_steps(lower, highest))])


def _steps(counts: list[int], highest: int) -> list[str]:
    corners = []
    for index, count in enumerate(counts):
        y = _TOP + _HEIGHT * (1 - count / highest)
        for boundary in (index, index + 1):
            x = _LEFT + _WIDTH * boundary / _POINTS
            corners.append(f"{x:.1f},{y:.1f}")
    return corners


def _ticks(start: int, end: int) -> list[_Tick]:
    return [
        _Tick(x=_LEFT + _WIDTH * halves / 2, time=from_micros(start + (end - start) * halves // 2))
        for halves in range(3)
    ]
