"""Any number of a question's records, as they were at one moment, in flat memory.

The matches are copied to a temporary file and sorted there. So the store is read once, and holds
nothing for a caller who takes an hour.
"""

from collections.abc import Generator, Sequence
from contextlib import closing

from erstwhile.domain.model.aggregate import A
from erstwhile.domain.model.filters import SortKey
from erstwhile.infrastructure.store.rows import named
from erstwhile.infrastructure.store.sqlite.spool import Spool
from erstwhile.projections.queries import matches, ordering
from erstwhile.projections.queries.matches import Match
from erstwhile.projections.queries.pages import full_order
from erstwhile.projections.queries.question import Question

_AT_ONCE = 500


def records(question: Question[A], keys: Sequence[SortKey]) -> Generator[A, None, None]:
    """The store is read now, and the records are made as they are taken."""
    order = full_order(question, keys)
    select = [*matches.streamed_columns(question.db), *(sql for each in order for sql in each.sql)]
    spool = Spool(len(select))
    try:
        for part in question.parts():
            params = question.names.params | part.params
            with closing(question.db.stream(part.select(select), params, _AT_ONCE)) as chunks:
                for rows in chunks:
                    spool.add(rows)
    except BaseException:
        spool.close()
        raise
    columns = iter(spool.columns[len(matches.COLUMNS) :])
    spooled = [each._replace(sql=[next(columns) for _ in each.sql]) for each in order]
    return _taken(question, spool, ordering.order_by(spooled))


def _taken(question: Question[A], spool: Spool, order_by: str) -> Generator[A, None, None]:
    db, codec = question.db, question.codec
    with closing(spool):
        for rows in spool.read(len(matches.COLUMNS), order_by, _AT_ONCE):
            for portion in matches.in_portions(db, codec, rows):
                yield from matches.records(db, codec, named(Match, portion), question.chosen.moment)
