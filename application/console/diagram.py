"""Lays a lifecycle out: states in a column, and each edge with a row of its own for its label.

Edges that go down run on the right and those that go up on the left, in one lane for each target.
So no label can cover another, however many there are.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from erstwhile.presenting.graphs import Edge, Graph

WIDTH, _ROW, _GAP, _LANE, _LETTER = 230, 32, 46, 12, 6.6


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


def _room(edges: list[Edge]) -> float:
    return 24 + _LETTER * max(
        (min(40, max(len(e.event), len(e.conditions))) for e in edges), default=0
    )


def lay_out(graph: Graph) -> Diagram:
    """A graph's boxes and arrows."""
    rank: dict[str | None, int] = {None: -1, **{state: n for n, state in enumerate(graph.states)}}
    straight: dict[str | None, Edge] = {}
    loops, sides = defaultdict(list), {1: list[Edge](), -1: list[Edge]()}
    for edge in graph.transitions:
        step = rank[edge.target] - rank[edge.source]
        if edge.target is None or step == 0:
            loops[edge.source].append(edge)
        elif step != 1 or straight.setdefault(edge.target, edge) is not edge:
            sides[1 if step > 0 else -1].append(edge)

    # On each side of a state: a port where edges arrive, then one for each that leaves.
    ports: dict[tuple[int, str | None], list[Edge | None]] = defaultdict(list)
    for side, edges in sides.items():
        for target in dict.fromkeys(edge.target for edge in edges):
            ports[side, target].append(None)
        for edge in edges:
            ports[side, edge.source].append(edge)

    diagram, top, y = (
        Diagram(),
        dict[str | None, int]({None: 0}),
        _ROW * max(1, len(ports[1, None])) - 12,
    )
    for state in graph.states:
        if edge_in := straight.get(state):
            path = f"M{WIDTH / 2} {y if edge_in.source else 18} V{y + _GAP}"
            diagram.arrows.append(
                Arrow(
                    edge_in, path, WIDTH / 2 + 10, y + (18 if edge_in.conditions else 26), "start"
                )
            )
        height = max(
            44 + 16 * len(loops[state]), *(_ROW * len(ports[side, state]) + 6 for side in sides)
        )
        diagram.boxes.append(Box(state, y + _GAP, height, loops[state]))
        top[state], y = y + _GAP, y + _GAP + height
    diagram.height = y + 12

    for side, edges in sides.items():
        wall, anchor = (WIDTH, "start") if side == 1 else (0, "end")
        targets = sorted({edge.target for edge in edges}, key=lambda state: side * rank[state])
        for edge in edges:
            lane = wall + side * (_room(edges) + _LANE * targets.index(edge.target))
            out = top[edge.source] + 18 + _ROW * ports[side, edge.source].index(edge)
            into, start = top[edge.target] + 18, wall if edge.source else WIDTH / 2
            turn, bend = lane - 8 * side, 8 * side
            path = (
                f"M{start} {out} H{turn} Q{lane} {out} {lane} {out + bend} "
                f"V{into - bend} Q{lane} {into} {turn} {into} H{wall}"
            )
            diagram.arrows.append(Arrow(edge, path, wall + 10 * side, out - 5, anchor))
            diagram.left, diagram.right = min(diagram.left, lane), max(diagram.right, lane)
    diagram.right = max(diagram.right, WIDTH / 2 + _room(list(straight.values())))
    return diagram
