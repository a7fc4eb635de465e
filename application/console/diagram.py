"""Lays a process map out with Graphviz, which is given sizes alone and never any stored text."""

from collections.abc import Mapping, Sequence
from threading import Lock
from typing import Any, NamedTuple

Size = tuple[float, float]
_POINTS_PER_INCH = 72
_MARGIN = 6
_NOT_THREAD_SAFE = Lock()


class Point(NamedTuple):
    """From the top left."""

    x: float
    y: float


class Link(NamedTuple):
    """An edge to be laid out. A heavier one is kept straighter."""

    source: str
    target: str
    label: Size
    weight: int


class Route(NamedTuple):
    """An edge as an SVG path, with the tip of its arrow and the middle of its label."""

    path: str
    end: Point
    tip: Point
    label: Point


class Placement(NamedTuple):
    """The middle of each node, and a route for each link."""

    width: float
    height: float
    nodes: dict[str, Point]
    routes: list[Route]


def lay_out(nodes: Mapping[str, Size], links: Sequence[Link], *, across: bool) -> Placement | None:
    """From left to right, or else downwards. None if the library is not installed."""
    try:
        import pygraphviz  # type: ignore[import-untyped]
    except ImportError:
        return None
    ids = {name: f"n{number}" for number, name in enumerate(nodes)}
    with _NOT_THREAD_SAFE:
        spacing = {"rankdir": "LR", "nodesep": 0.3} if across else {"nodesep": 0.12}
        graph = pygraphviz.AGraph(directed=True, strict=False, ranksep=0.25, **spacing)
        for name, size in nodes.items():
            width, height = (side / _POINTS_PER_INCH for side in size)
            graph.add_node(ids[name], width=width, height=height, label="", shape="box")
        ends = [(ids[link.source], ids[link.target]) for link in links]
        for pair, link in zip(ends, links, strict=True):
            graph.add_edge(*pair, label=_blank(link.label), weight=link.weight)
        graph.layout("dot")
        *_, right, top = map(float, graph.graph_attr["bb"].split(","))
        places = {name: _point(graph.get_node(id).attr["pos"], top) for name, id in ids.items()}
        routes = [_route(graph.get_edge(*pair).attr, top) for pair in ends]
        graph.close()
    return Placement(right + 2 * _MARGIN, top + 2 * _MARGIN, places, routes)


def _blank(size: Size) -> str:
    """A label that only takes up room. With no text, it needs no font."""
    width, height = size
    room = f'fixedsize="true" width="{width:.0f}" height="{height:.0f}"'
    return f'<<table border="0" {room}><tr><td></td></tr></table>>'


def _point(text: str, top: float) -> Point:
    *_, x, y = text.split(",")
    return Point(round(float(x) + _MARGIN, 1), round(top - float(y) + _MARGIN, 1))


def _route(attributes: Any, top: float) -> Route:
    tip, start, *curve = (_point(text, top) for text in attributes["pos"].split())
    path = f"M{start.x} {start.y}C" + " ".join(f"{x} {y}" for x, y in curve)
    return Route(path, curve[-1], tip, _point(attributes["lp"], top))
