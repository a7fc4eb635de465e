"""What several pages show of a type's states: their counts, their moves and their colours."""

from collections import Counter
from functools import partial

from erstwhile.console.visit import Visit
from erstwhile.projections.queries.activity import Moves

_COLOURS = ["#4c8dd6", "#e0913a", "#46a982", "#cf6a8e", "#8f7ad6", "#b3a23a"]
OTHER_STATES_COLOUR = "#8b95a3"


def counts(visit: Visit, type: str) -> dict[str, int]:
    """A type's records by state, largest first."""
    cls = visit.registry.by_name[type].cls
    return visit.cache.get(("counts", type, visit.scope), partial(visit.engine.counts, cls))


def moves(visit: Visit, type: str) -> dict[tuple[str, str], Moves]:
    """The moves between states that a type's records have made."""
    query = partial(visit.browser.moves, type, visit.scopes[type])
    return visit.cache.get(("moves", type, visit.scope), query)


def colours(visit: Visit, type: str) -> dict[str, str]:
    """The states that get a colour of their own, commonest first."""
    commonest = [state for state, _ in Counter(counts(visit, type)).most_common(len(_COLOURS))]
    return dict(zip(commonest, _COLOURS, strict=False))
