"""A lifecycle as a graph, and as Mermaid or DOT."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from erstwhile.domain.model.checks import name_of
from erstwhile.domain.model.lifecycle import Lifecycle


class Edge(NamedTuple):
    """`source` is None where the event creates, and `target` where a function computes it."""

    source: str | None
    target: str | None
    event: str
    guards: tuple[str, ...] = ()
    roles: tuple[str, ...] = ()
    after: str | None = None

    @property
    def conditions(self) -> str:
        """Its guards, roles and timer, in words."""
        pairs = (
            ("if", ", ".join(self.guards)),
            ("by", " or ".join(self.roles)),
            ("after", self.after),
        )
        return "; ".join(f"{word} {text}" for word, text in pairs if text)


class Graph(NamedTuple):
    """States in the order of their definition."""

    states: list[str]
    terminal: list[str]
    transitions: list[Edge]


def declared(lifecycle: Lifecycle) -> Graph:
    """What a lifecycle allows."""
    edges = []
    for step in lifecycle.transitions:
        sources = lifecycle.sources(step.event) or ("any state",) if step.from_any else step.sources
        after = (
            "its deadline"
            if callable(step.after)
            else step.after and str(step.after).removesuffix(", 0:00:00")
        )
        rules = (
            tuple(map(name_of, step.guards)),
            tuple(sorted(lifecycle.needs[step])),
            after or None,
        )
        for source in sources or (None,):
            edges.append(
                Edge(source, None if callable(step.to) else step.to or source, step.name, *rules)
            )
    states = dict.fromkeys([*lifecycle.states, *(edge.source for edge in edges if edge.source)])
    return Graph(list(states), sorted(lifecycle.terminal), edges)


def observed(lifecycle: Lifecycle, moves: Mapping[tuple[str, str], int], most: int = 24) -> Graph:
    """The commonest moves that records have made, for a lifecycle that computes its states."""
    common = sorted(moves, key=lambda move: -moves[move])[:most]
    edges = [
        Edge(source or None, target, f"{moves[source, target]:,} times")
        for source, target in common
    ]
    states: dict[str, None] = {}

    def follow(state: str) -> None:
        for source, target in common:
            if source == state and target not in states:
                states[target] = None
                follow(target)

    follow("")
    states |= dict.fromkeys(state for move in common for state in move if state)
    return Graph(list(states), sorted(lifecycle.terminal), edges)


def _labelled(graph: Graph) -> tuple[dict[str | None, str], Iterable[tuple[str, str, str]]]:
    """Each state's identifier, and each edge's ends and label."""
    ids: dict[str | None, str] = {state: f"s{n}" for n, state in enumerate(graph.states)}
    if any(edge.target is None for edge in graph.transitions):
        ids[None] = "computed"
    return ids, (
        (
            ids[e.source] if e.source else "",
            ids[e.target],
            f"{e.event} ({e.conditions})" if e.conditions else e.event,
        )
        for e in graph.transitions
    )


def mermaid(graph: Graph) -> str:
    """A state diagram. Whatever Mermaid might take for syntax is written as an entity."""

    def text(label: str) -> str:
        return "".join(c if c.isalnum() or c in " _,.()" else f"#{ord(c)};" for c in label)

    ids, edges = _labelled(graph)
    lines = [f'state "{text(state or "a computed state")}" as {id}' for state, id in ids.items()]
    lines += [f"{source or '[*]'} --> {target}: {text(label)}" for source, target, label in edges]
    lines += [f"{ids[state]} --> [*]" for state in graph.terminal if state in ids]
    return "\n    ".join(["stateDiagram-v2", *lines])


def dot(graph: Graph) -> str:
    """For Graphviz."""

    def text(label: str) -> str:
        return (
            '"'
            + "".join(f"\\{c}" if c in '"\\' else c if c.isprintable() else " " for c in label)
            + '"'
        )

    ids, edges = _labelled(graph)
    lines = ["node [shape=box, style=rounded];", "start [shape=point];"]
    for state, id in ids.items():
        ring = ", peripheries=2" * (state in graph.terminal)
        lines.append(f"{id} [label={text(state or 'a computed state')}{ring}];")
    lines += [
        f"{source or 'start'} -> {target} [label={text(label)}];" for source, target, label in edges
    ]
    return "\n    ".join(["digraph lifecycle {", *lines]) + "\n}"
