"""The `graph` command."""

from dataclasses import replace
from typing import Literal

from erstwhile.cli.options import Shared, TypeName
from erstwhile.cli.output import print_json
from erstwhile.infrastructure.store.sqlite.locations import MEMORY
from erstwhile.presenting import graphs


def graph(
    shared: Shared, type: TypeName, format: Literal["mermaid", "dot", "json"] = "mermaid"
) -> None:
    """Print a lifecycle as a diagram. It needs no store."""
    with replace(shared, db=MEMORY).engine(create=True) as engine:
        found = graphs.declared(shared.type(engine, type).lifecycle)
    if shared.json or format == "json":
        transitions = [edge._asdict() for edge in found.transitions]
        print_json(found._asdict() | {"transitions": transitions})
    elif format == "dot":
        print(graphs.dot(found))
    else:
        print(graphs.mermaid(found))
