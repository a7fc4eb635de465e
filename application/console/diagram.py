"""Lays a lifecycle out: states in a column, and each edge with a row of its own for its label.

Edges that go down run on the right and those that go up on the left, in one lane for each target.
So no label can cover another, however many there are.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from erstwhile.presenting.graphs import Edge, Graph

WIDTH = 230
_ROW_HEIGHT = 32
_GAP = 46
_LANE_WIDTH = 12
_LETTER_WIDTH = 6.6
_FIRST_PORT = 18
_CORNER = 8
# A side is the direction of x on it.
_RIGHT = 1
_LEFT = -1


class Box(NamedTuple):
    """A state, with the events that leave it as it is."""

    state: str
    y: int
    height: int
    loops: list[Edge]


class Arrow(NamedTuple):
    """An edge, and where its label goes."""

    edge: Edge
    path: str
    x: float
    y: int
    anchor: str


@dataclass
class Diagram:
    """States lie from x = 0 to `WIDTH`."""

    boxes: list[Box] = field(default_factory=list)
    arrows: list[Arrow] = field(default_factory=list)
    left: float = 0
    right: float = WIDTH
    height: int = 0


def lay_out(graph: Graph) -> Diagram:
    """A graph's boxes and arrows."""
    return _Layout(graph).draw()


class _Layout:
    """The state None is the dot from which records start."""

    def __init__(self, graph: Graph) -> None:
        self._states = graph.states
        self._rank: dict[str | None, int] = {None: -1}
        for rank, state in enumerate(graph.states):
            self._rank[state] = rank
        self._loops: dict[str | None, list[Edge]] = defaultdict(list)
        self._straight_into: dict[str | None, Edge] = {}
        self._sides: dict[int, list[Edge]] = {_RIGHT: [], _LEFT: []}
        for edge in graph.transitions:
            self._route(edge)
        self._ports = _ports(self._sides)
        self._top: dict[str | None, int] = {None: 0}
        self._diagram = Diagram()

    def _route(self, edge: Edge) -> None:
        step = self._rank[edge.target] - self._rank[edge.source]
        if edge.target is None or step == 0:
            self._loops[edge.source].append(edge)
        elif step == 1 and edge.target not in self._straight_into:
            self._straight_into[edge.target] = edge
        elif step > 0:
            self._sides[_RIGHT].append(edge)
        else:
            self._sides[_LEFT].append(edge)

    def draw(self) -> Diagram:
        self._draw_column()
        self._draw_side(_RIGHT)
        self._draw_side(_LEFT)
        straight_labels_end = WIDTH / 2 + _label_width(self._straight_into.values())
        self._diagram.right = max(self._diagram.right, straight_labels_end)
        return self._diagram

    def _draw_column(self) -> None:
        y = _ROW_HEIGHT * max(1, len(self._ports[_RIGHT, None])) - 12
        for state in self._states:
            if edge := self._straight_into.get(state):
                self._diagram.arrows.append(_straight_arrow(edge, y))
            loops = self._loops[state]
            ports = max(len(self._ports[side, state]) for side in self._sides)
            height = max(44 + 16 * len(loops), _ROW_HEIGHT * ports + 6)
            top = y + _GAP
            self._diagram.boxes.append(Box(state, y=top, height=height, loops=loops))
            self._top[state] = top
            y = top + height
        self._diagram.height = y + 12

    def _draw_side(self, side: int) -> None:
        edges = self._sides[side]
        wall = WIDTH if side == _RIGHT else 0
        anchor = "start" if side == _RIGHT else "end"
        label_width = _label_width(edges)
        targets = sorted(
            {edge.target for edge in edges}, key=lambda state: side * self._rank[state]
        )
        for edge in edges:
            lane = wall + side * (label_width + _LANE_WIDTH * targets.index(edge.target))
            port = self._ports[side, edge.source].index(edge)
            start_x = wall if edge.source else WIDTH / 2
            start_y = self._top[edge.source] + _FIRST_PORT + _ROW_HEIGHT * port
            end_y = self._top[edge.target] + _FIRST_PORT
            bend = _CORNER * side
            path = (
                f"M{start_x} {start_y} H{lane - bend} Q{lane} {start_y} {lane} {start_y + bend} "
                f"V{end_y - bend} Q{lane} {end_y} {lane - bend} {end_y} H{wall}"
            )
            arrow = Arrow(edge, path, x=wall + 10 * side, y=start_y - 5, anchor=anchor)
            self._diagram.arrows.append(arrow)
            self._diagram.left = min(self._diagram.left, lane)
            self._diagram.right = max(self._diagram.right, lane)


def _ports(sides: dict[int, list[Edge]]) -> dict[tuple[int, str | None], list[Edge | None]]:
    """On each side of a state: a port where edges arrive, then one for each that leaves."""
    ports: dict[tuple[int, str | None], list[Edge | None]] = defaultdict(list)
    for side, edges in sides.items():
        for target in dict.fromkeys(edge.target for edge in edges):
            ports[side, target].append(None)
        for edge in edges:
            ports[side, edge.source].append(edge)
    return ports


def _straight_arrow(edge: Edge, y: int) -> Arrow:
    start_y = y if edge.source else _FIRST_PORT
    label_y = y + (18 if edge.conditions else 26)
    path = f"M{WIDTH / 2} {start_y} V{y + _GAP}"
    return Arrow(edge, path, x=WIDTH / 2 + 10, y=label_y, anchor="start")


def _label_width(edges: Iterable[Edge]) -> float:
    lengths = (max(len(edge.event), len(edge.conditions)) for edge in edges)
    return 24 + _LETTER_WIDTH * min(40, max(lengths, default=0))
