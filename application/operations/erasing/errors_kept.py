"""The log keeps two kinds of error message, and either can quote the record that it is about."""

from collections.abc import Iterator, Sequence

import orjson

from erstwhile.domain.runs.run import Completed, Run
from erstwhile.domain.skips import Skip
from erstwhile.infrastructure.store import rewriting
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.rewriting import ERASED_TEXT
from erstwhile.infrastructure.store.rows import EventRow
from erstwhile.operations.erasing.edits import Edit, with_data
from erstwhile.operations.rebuilding import RUN_TYPE
from erstwhile.projections.state.lookups import Lookups
from erstwhile.runtime.registry import Registry


class ErrorsKept:
    """Those of skipped events, and those of rebuilds that failed."""

    def __init__(self, store: Store, types: Registry, lookups: Lookups) -> None:
        self._store = store
        self._skips = {
            orjson.loads(event.data)["position"]: event.record
            for event in rewriting.of_type(store, Skip.__stored_name__)
        }
        runs = lookups.ever(types[Run], "active", RUN_TYPE, None)
        histories = (rewriting.events_of(store, run.record) for run in runs)
        self._failures = {
            events[-1].record: " ".join(each["message"] for each in failures)
            for events in histories
            if (failures := orjson.loads(events[-1].data).get("failures"))
        }

    def edits(self, erased: Sequence[Edit]) -> Iterator[Edit]:
        """Takes the text out of those that are about some records."""
        records = {edit.before[0].record for edit in erased}
        positions = {event.position for edit in erased for event in edit.before}
        about = [record for position, record in self._skips.items() if position in positions]
        about += [
            run
            for run, said in self._failures.items()
            if any(f"{record.type} {record.id!r}" in said for record in records)
        ]
        for record in set(about) - records:
            events = rewriting.events_of(self._store, record)
            yield Edit(events, list(map(_without_text, events)))


def _without_text(event: EventRow) -> EventRow:
    data = orjson.loads(event.data)
    if event.type == Skip.__stored_name__ and "error" in data:
        return with_data(event, error=ERASED_TEXT)
    if event.event == Completed.__stored_name__:
        failures = [each | {"message": ERASED_TEXT} for each in data["failures"]]
        return with_data(event, failures=failures)
    return event
