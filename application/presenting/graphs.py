"""A lifecycle as a graph, and as Mermaid or DOT."""

from collections.abc import Sequence
from datetime import timedelta
from typing import NamedTuple

from erstwhile.domain.model.checks import name_of
from erstwhile.domain.model.lifecycle import Lifecycle, Transition

_COMPUTED = "a computed state"


class Edge(NamedTuple):
    """`source` is None where the event creates, and `target` where a function computes it."""

    source: str | None
    target: str | None
    event: str
    guards: tuple[str, ...] = ()
    roles: tuple[str, ...] = ()
    after: str | None = None
    effects: tuple[str, ...] = ()
    deferred: tuple[str, ...] = ()

    @property
    def conditions(self) -> str:
        """Its guards, roles, timer and effects, in words."""
        texts = {"if": ", ".join(self.guards), "by": " or ".join(self.roles), "after": self.after}
        texts |= {"then": ", ".join(self.effects), "later": ", ".join(self.deferred)}
        if self.after and self.after.startswith("every"):
            texts["every"], texts["after"] = self.after.removeprefix("every "), None
        return "; ".join(f"{word} {text}" for word, text in texts.items() if text)

    @property
    def label(self) -> str:
        """Its event, with any conditions."""
        return f"{self.event} ({self.conditions})" if self.conditions else self.event


class Graph(NamedTuple):
    """States in the order of their definition."""

    states: list[str]
    terminal: list[str]
    transitions: list[Edge]


def declared(lifecycle: Lifecycle) -> Graph:
    """What a lifecycle allows."""
    edges = []
    for transition in lifecycle.transitions:
        for source in _sources(lifecycle, transition):
            edge = Edge(
                source=source,
                target=None if callable(transition.to) else transition.to or source,
                event=transition.name,
                guards=tuple(map(name_of, transition.guards)),
                roles=tuple(sorted(lifecycle.needs[transition])),
                after=_timer(transition),
                effects=tuple(map(name_of, transition.effects)),
                deferred=tuple(transition.deferred),
            )
            edges.append(edge)
    states = dict.fromkeys([*lifecycle.states, *(edge.source for edge in edges if edge.source)])
    return Graph(list(states), sorted(lifecycle.terminal), edges)


def _sources(lifecycle: Lifecycle, transition: Transition) -> Sequence[str | None]:
    if transition.from_any:
        return lifecycle.sources(transition.event) or ["any state"]
    return transition.sources or [None]


def _timer(transition: Transition) -> str | None:
    first = "its deadline" if callable(transition.after) else _span(transition.after)
    if transition.every is None:
        return first
    return (
        f"{first}, then every {_span(transition.every)}"
        if first
        else f"every {_span(transition.every)}"
    )


def _span(span: timedelta | None) -> str | None:
    return str(span).removesuffix(", 0:00:00") if span else None


def _node_ids(graph: Graph) -> dict[str | None, str]:
    ids: dict[str | None, str] = {state: f"s{n}" for n, state in enumerate(graph.states)}
    if any(edge.target is None for edge in graph.transitions):
        ids[None] = "computed"
    return ids


def mermaid(graph: Graph) -> str:
    """A state diagram. Whatever Mermaid might take for syntax is written as an entity."""
    ids = _node_ids(graph)
    lines = ["stateDiagram-v2"]
    for state, id in ids.items():
        lines.append(f'state "{_mermaid_text(state or _COMPUTED)}" as {id}')
    for edge in graph.transitions:
        source = ids[edge.source] if edge.source else "[*]"
        lines.append(f"{source} --> {ids[edge.target]}: {_mermaid_text(edge.label)}")
    lines += [f"{ids[state]} --> [*]" for state in graph.terminal if state in ids]
    return "\n    ".join(lines)


def _mermaid_text(label: str) -> str:
    return "".join(c if c.isalnum() or c in " _,.()" else f"#{ord(c)};" for c in label)


def dot(graph: Graph) -> str:
    """For Graphviz."""
    ids = _node_ids(graph)
    lines = ["digraph lifecycle {", "node [shape=box, style=rounded];", "start [shape=point];"]
    for state, id in ids.items():
        attributes = f"label={_dot_text(state or _COMPUTED)}"
        if state in graph.terminal:
            attributes += ", peripheries=2"
        lines.append(f"{id} [{attributes}];")
    for edge in graph.transitions:
        source = ids[edge.source] if edge.source else "start"
        lines.append(f"{source} -> {ids[edge.target]} [label={_dot_text(edge.label)}];")
    return "\n    ".join(lines) + "\n}"


def _dot_text(label: str) -> str:
    printable = "".join(c if c.isprintable() else " " for c in label)
    escaped = printable.replace("\\", "\\\\").replace('"', '\\"')
    return f'"{escaped}"'
