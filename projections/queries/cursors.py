"""Where a page starts: the sort keys of the record before it."""

from collections.abc import Sequence
from typing import Any

from erstwhile.domain.errors import InvalidInput, NotFound
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.checks import label
from erstwhile.domain.model.filters import SortKey
from erstwhile.domain.model.times import NOW
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.rows import Key, Row
from erstwhile.projections.queries.question import Question
from erstwhile.projections.state import loading


def of_id(question: Question[Any], order: Sequence[SortKey], id: str) -> list[Row]:
    """In the order of ids the record need not exist. Otherwise its place is where it now stands."""
    if all(key.name == "id" for key in order):
        return [(id,)]
    db, codec, (scope, moment, _) = question.db, question.codec, question.chosen
    if scope.everything:
        raise InvalidInput("across tenants an id is not enough: give the last record as `after`")
    versions = log.versions(db, [Key(codec.name, scope.tenant, id)], moment)
    visible = [version for version in versions if scope.sees(version.workspace)]
    if not visible:
        when = "" if moment == NOW else f" {moment}"
        raise NotFound(f"there is no {label(codec.cls, id)}{when} to start the page after")
    [record] = loading.matched(db, codec, visible, moment).values()
    return of_record(question, order, record)


def of_record(question: Question[Any], order: Sequence[SortKey], record: Aggregate) -> list[Row]:
    """A record has the place that it had at its own version, whatever has happened to it since."""
    keys = []
    for key in order:
        term = question.names[key.name]
        sql = term.sort_key()
        keys.append(term.key_of(record) or question.of_version(record, sql))
    if all(key.name != "id" for key in order):
        keys.append((record.id,))
    return [*keys, (record.tenant or "",)]
