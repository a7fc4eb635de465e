"""What several pages say of a type's states."""

from collections import Counter
from datetime import datetime
from functools import partial

from erstwhile.console.visit import Visit
from erstwhile.domain.cases import Case
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.projections.queries.activity import Moves
from erstwhile.reading.flows import Move, Stays, renamed

_COLOURS = ["#4c8dd6", "#e0913a", "#46a982", "#cf6a8e", "#8f7ad6", "#b3a23a"]
OTHER_STATES_COLOUR = "#8b95a3"


def counts(visit: Visit, cls: type[Aggregate], at: datetime | None = None) -> dict[str, int]:
    """A type's records by state, largest first."""
    if at is not None:
        # The moves are needed anyway, and adding them up is all that a past count does.
        return by_state(move_counts(visit, cls, at))
    return visit.cache.get(("counts", cls, visit.scope), partial(visit.engine.counts, cls))


def by_state(times: Counter[Move]) -> dict[str, int]:
    """The counts that moves leave behind."""
    found = Counter[str]()
    for (source, target), number in times.items():
        found.update({source: -number, target: number})
    return dict((+found).most_common())


def stored_moves(
    visit: Visit, cls: type[Aggregate], at: datetime | None = None, after: datetime | None = None
) -> dict[Move, Moves]:
    """The moves between states that a type's records have made."""
    query = partial(visit.flows.stored_moves, cls, at, after)
    return visit.remembered(("moves", cls, at, after), query)


def move_counts(
    visit: Visit, cls: type[Aggregate], at: datetime | None, after: datetime | None = None
) -> Counter[Move]:
    """How often each was made."""
    times = Counter[Move]()
    for move, made in stored_moves(visit, cls, at, after).items():
        source, target = renamed(cls, move)
        if source != target:
            times[source, target] += made.times
    return times


def stays(visit: Visit, cls: type[Aggregate], at: datetime | None) -> Stays:
    """How long records waited before each move."""
    query = partial(visit.flows.stays, cls, at, move_counts(visit, cls, at).total())
    return visit.remembered(("stays", cls, at), query)


def final(visit: Visit, cls: type[Aggregate]) -> frozenset[str]:
    """The states in which a record is over. If cases have none, the commonest stands in."""
    named = visit.engine.internals.finder.final_states(cls)
    return named if named or cls is not Case else frozenset(list(counts(visit, cls))[:1])


def colours(visit: Visit, cls: type[Aggregate]) -> dict[str, str]:
    """The open states that get a colour of their own, most entered first."""
    ended, entered = final(visit, cls), Counter[str]()
    for (_, target), times in move_counts(visit, cls, None).items():
        if target not in ended:
            entered[target] += times
    return dict(zip((state for state, _ in entered.most_common()), _COLOURS, strict=False))
