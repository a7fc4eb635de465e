"""The first page, and its chart."""

from collections import Counter
from contextlib import suppress
from functools import partial
from typing import Any

from erstwhile.console.visit import Page, Visit
from erstwhile.domain.errors import InvalidInput, UnreadableEvent
from erstwhile.domain.model.times import from_micros
from erstwhile.parsing import typed_duration
from erstwhile.projections.queries.activity import Moves

COLOURS = ["#4c8dd6", "#e0913a", "#46a982", "#cf6a8e", "#8f7ad6", "#b3a23a", "#8b95a3"]
_POINTS, _LEFT, _WIDTH, _TOP, _HEIGHT = 60, 52, 580, 8, 150


def counts(visit: Visit, name: str) -> dict[str, int]:
    """A type's records by state, largest first."""
    cls = visit.registry.by_name[name].cls
    return visit.site.kept(("counts", name, visit.scope), partial(visit.engine.counts, cls))


def moves(visit: Visit, name: str) -> dict[tuple[str, str], Moves]:
    """The moves between states that a type's records have made."""
    query = partial(visit.browser.moves, name, visit.scopes[name])
    return visit.site.kept(("moves", name, visit.scope), query)


def _bands(visit: Visit, name: str) -> list[str]:
    """The states that get a colour of their own, most visited first."""
    visits: Counter[str] = Counter(counts(visit, name))
    return [state for state, _ in visits.most_common(len(COLOURS) - 1)]


def overview(visit: Visit) -> Page:
    """Records by state, the latest events, and what needs attention."""
    engine, longer = visit.engine, visit.query.get("stuck", "7d")
    summaries, stuck, span, problem = [], [], None, None
    try:
        span = typed_duration(longer)
    except InvalidInput as error:
        problem = str(error)
    for name in visit.types():
        found, bands, cls = (
            counts(visit, name),
            _bands(visit, name),
            visit.registry.by_name[name].cls,
        )
        colours = {state: COLOURS[bands.index(state) if state in bands else -1] for state in found}
        summaries.append({"name": name, "counts": found, "colours": colours})
        # Without a terminal state a record has no end to reach, so it cannot be late.
        if span is not None and (cls.lifecycle.terminal or name == "case"):
            resting = [] if cls.lifecycle.terminal else list(found)[:1]
            states = [state for state in found if state not in resting] if resting else None
            query = partial(engine.stuck, cls, span, state=states, limit=8)
            with suppress(UnreadableEvent):
                stuck += [
                    (since, name, r)
                    for r, since in visit.site.kept(("stuck", name, longer, visit.scope), query)
                ]
    values: dict[str, Any] = {
        "here": "overview",
        "summaries": summaries,
        "lines": visit.events(10)[0],
        "stuck": sorted(stuck, key=lambda item: item[0])[:8],
        "longer": longer,
        "now": visit.browser.now(),
        "projections": None,
        "letters": [
            letter
            for letter in engine.outbox.dead_letters()
            if visit.scope.tenant or visit.scope.everything or letter.tenant is None
        ],
        "problem": problem,
    }
    # Lag is counted over every tenant.
    if visit.scope.everything:
        values["projections"] = visit.browser.projections()
    return "overview.html", values


def chart(visit: Visit) -> Page:
    """Records by state over time, as stacked bands."""
    codec = visit.codec()
    name, scope = codec.name, visit.scope.over(codec.cls, query=True)
    made, bands = moves(visit, name).values(), _bands(visit, name)
    start, end = min((m[1] for m in made), default=0), max((m[2] for m in made), default=0)
    query = partial(
        visit.browser.series,
        name,
        scope,
        start,
        (end - start) // _POINTS + 1,
        _POINTS,
    )
    series = visit.site.kept(("series", name, visit.scope), query)
    most = max(max(sum(point.values()) for point in series), 1)

    def outline(heights: list[int]) -> list[str]:
        ys = [_TOP + _HEIGHT * (1 - height / most) for height in heights]
        return [
            f"{_LEFT + _WIDTH * (n + side) / _POINTS:.1f},{y:.1f}"
            for n, y in enumerate(ys)
            for side in (0, 1)
        ]

    shapes, below, aliases = [], [0] * _POINTS, codec.lifecycle.aliases
    for colour, state in [*zip(COLOURS, bands, strict=False), (COLOURS[-1], None)]:
        ours = [
            sum(n for s, n in p.items() if state is None or aliases.get(s, s) == state)
            for p in series
        ]
        above = ours if state is None else [a + b for a, b in zip(below, ours, strict=True)]
        shapes.append((colour, " ".join(outline(above) + outline(below)[::-1])))
        below = above
    ticks = [
        (_LEFT + _WIDTH * n / 2, from_micros(start + (end - start) * n // 2)) for n in range(3)
    ]
    return "chart.svg", {
        "shapes": shapes,
        "most": most,
        "ticks": ticks,
        "days": end - start > 2 * 86400e6,
    }
