"""A type's states, and the paths between them by how often and how fast they are taken."""

from collections import defaultdict
from datetime import datetime, timedelta
from math import hypot, sqrt
from statistics import median
from typing import NamedTuple

from erstwhile.console import diagram, states
from erstwhile.console.templating import duration_text
from erstwhile.console.visit import Visit
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.presenting import graphs

_START = ""
_MOST_USUAL = 14
_MOST_DRAWN = 50
_RARE = 0.01  # of the busiest path
_WIDEST = 1300
_LETTER = 7.0
_SMALL_LETTER = 6.3
_LONGEST_NAME = 22


class Path(NamedTuple):
    """A move that records have made, or that the lifecycle allows."""

    source: str
    target: str
    times: int
    median: timedelta | None
    events: list[graphs.Edge]


class Box(NamedTuple):
    """A state where it is drawn."""

    state: str
    name: str
    x: float
    y: float
    width: float
    height: float


class Arrow(NamedTuple):
    """A path where it is drawn. `head` is the triangle at its end."""

    path: Path
    route: diagram.Route
    lines: list[str]
    thickness: float
    head: str


class Drawing(NamedTuple):
    """The start is the box with no state."""

    width: float
    height: float
    boxes: list[Box]
    arrows: list[Arrow]


class ProcessMap(NamedTuple):
    """`paths` has all of them, busiest first, and the drawings have `drawn` of them."""

    paths: list[Path]
    drawn: int
    wide: Drawing | None
    narrow: Drawing | None
    is_sample: bool
    loops: list[graphs.Edge]


def process_map(visit: Visit, cls: type[Aggregate], at: datetime | None) -> ProcessMap:
    """As of a time. Rare paths are left out, unless the request asks for all."""
    times, stays = states.move_counts(visit, cls, at), states.stays(visit, cls, at)
    allowed: dict[tuple[str, str], list[graphs.Edge]] = defaultdict(list)
    loops = []
    for edge in () if cls.lifecycle.open_ended else graphs.declared(cls.lifecycle).transitions:
        if edge.target is None or edge.target == edge.source:
            loops.append(edge)
        else:
            allowed[edge.source or _START, edge.target].append(edge)
    paths = []
    for move in dict.fromkeys([*times, *allowed]):
        lengths = stays.by_move.get(move)
        usual = timedelta(microseconds=median(lengths)) if lengths else None
        paths.append(Path(*move, times.get(move, 0), usual, allowed.get(move, [])))
    paths.sort(key=lambda path: -path.times)

    drawn = paths[:_MOST_DRAWN] if visit.query.get("paths") == "all" else _usual(paths)
    wide = _draw(drawn, across=True, in_full=True)
    if wide and wide.width > _WIDEST:
        wide = _draw(drawn, across=False, in_full=True)
    narrow = _draw(drawn, across=False, in_full=False)
    return ProcessMap(paths, len(drawn), wide, narrow, stays.is_sample, loops)


def _usual(paths: list[Path]) -> list[Path]:
    """The busiest, and whichever others it takes to lead to their states."""
    if len(paths) <= _MOST_USUAL:
        return paths
    kept = [path for path in paths[:_MOST_USUAL] if path.times >= _RARE * paths[0].times]
    for path in kept:  # It grows as it is walked.
        if path.source and all(other.target != path.source for other in kept):
            kept += [other for other in paths if other.target == path.source][:1]
    return kept[:_MOST_DRAWN]


def _draw(paths: list[Path], *, across: bool, in_full: bool) -> Drawing | None:
    if not paths:
        return None
    names = {state: _cut(state) for state in _in_order(paths)}
    sizes: dict[str, diagram.Size] = {
        state: (max(64, 20 + _LETTER * _width(name)), 44) if state else (12, 12)
        for state, name in names.items()
    }
    labels = [_label(path, in_full=in_full) for path in paths]
    shares = [sqrt(path.times / max(1, paths[0].times)) for path in paths]
    links = [
        diagram.Link(
            path.source,
            path.target,
            label=(14 + _SMALL_LETTER * max(map(_width, lines)), 14 * len(lines) + 8),
            weight=1 + round(20 * share),
        )
        for path, lines, share in zip(paths, labels, shares, strict=True)
    ]
    layout = diagram.lay_out(sizes, links, across=across)
    if layout is None:
        return None
    boxes = []
    for state, (x, y) in layout.nodes.items():
        width, height = sizes[state]
        boxes.append(Box(state, names[state], x - width / 2, y - height / 2, width, height))
    arrows = []
    for path, route, lines, share in zip(paths, layout.routes, labels, shares, strict=True):
        thickness = round(1 + 6 * share, 1)
        arrows.append(Arrow(path, route, lines, thickness, _head(route, 3 + thickness * 0.6)))
    return Drawing(layout.width, layout.height, boxes, arrows)


def _in_order(paths: list[Path]) -> list[str]:
    """The states along the busiest paths first, so that the usual way is drawn forwards."""
    found = [_START] if any(not path.source for path in paths) else []
    while ahead := [each for each in paths if each.target not in found]:
        onward = [each for each in ahead if each.source in found] or ahead
        found += [state for state in (onward[0].source, onward[0].target) if state not in found]
    return list(dict.fromkeys([*found, *(path.source for path in paths)]))


def _label(path: Path, *, in_full: bool) -> list[str]:
    lines = [f"{path.times:,}"]
    if path.events and in_full:
        lines.insert(0, _cut(", ".join(edge.event for edge in path.events)))
    if path.median is not None:
        lines.append(duration_text(path.median, short=True))
    return lines


def _head(route: diagram.Route, half_width: float) -> str:
    (x, y), tip = route.end, route.tip
    scale = half_width / (hypot(tip.x - x, tip.y - y) or 1)
    side_x, side_y = (y - tip.y) * scale, (tip.x - x) * scale
    corners = (tip, (x + side_x, y + side_y), (x - side_x, y - side_y))
    return " ".join(f"{across:.1f},{down:.1f}" for across, down in corners)


def _cut(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}…"


def _width(text: str) -> float:
    """In average letters. Capitals are wider, and so is most of what is not Latin."""
    return sum(2 if ord(each) > 0x2E7F else 1.25 if each.isupper() else 1 for each in text)
