"""Carries a request out, a batch at a time, so that it can be taken up again after a kill."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import NamedTuple

import orjson

from erstwhile.domain.erasure.erasures import ErasureRequest
from erstwhile.infrastructure.store import rewriting
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.database import packed
from erstwhile.infrastructure.store.rows import EventRow, Key
from erstwhile.operations.erasing.applying import Applier
from erstwhile.operations.erasing.attachments import Attachments
from erstwhile.operations.erasing.edits import Edit, Subject
from erstwhile.operations.erasing.errors_kept import ErrorsKept
from erstwhile.operations.erasing.replaying import replayed
from erstwhile.operations.erasing.reports import ErasureReport
from erstwhile.runtime.registry import Registry

EVENTS_AT_ONCE = 1000
UNFINISHED, UNCOMPACTED = "erasing ", "uncompacted"


class Job(NamedTuple):
    """All that it takes to go on with a request. It is stored only while that is unfinished."""

    request: ErasureRequest
    signed: EventRow  # the actor and the context of the erasure's own events
    name: str | None = None
    addresses: Sequence[str] = ()

    def note(self) -> str:
        """As it is stored."""
        return packed(self._replace(request=self.request.model_dump(mode="json")))  # type: ignore[arg-type]


def unfinished(store: Store) -> list[Job]:
    """The jobs that are under way, or were cut short."""
    notes = map(orjson.loads, store.settings(UNFINISHED).values())
    return [
        Job(ErasureRequest(**request), EventRow(*signed), *person)
        for request, signed, *person in notes
    ]


class _Turn(NamedTuple):
    is_last: bool
    may_refuse: bool
    is_dry: bool


@dataclass
class Runner:
    """Each batch has whole records, and holds the log's lock."""

    _store: Store
    _types: Registry
    _now: Callable[[], int]
    _applier: Applier
    _attachments: Attachments
    _errors_kept: Callable[[], ErrorsKept]

    def run(self, job: Job, subject: Subject, *, dry_run: bool = False) -> ErasureReport:
        """Do all of it, or refuse it before anything has changed."""
        store, note = self._store, UNFINISHED + job.request.erasure
        waiting, errors = subject.records(()), self._errors_kept()
        done: set[Key] = set()
        reports: list[ErasureReport] = []
        has_begun = store.setting(note) is not None
        if job.request.kind == "person" and not has_begun:
            for _ in self._edits(subject, waiting):
                pass  # Every record is replayed before the first batch is stored.
        waiting.reverse()
        while True:
            with store.rehearsing() if dry_run else nullcontext(), self._applier.locked():
                edits = self._next(subject, waiting, done)
                if not waiting:
                    # Under the lock, so nothing more can turn up.
                    taken = done if dry_run else {edit.before[0].record for edit in edits}
                    late = [each for each in subject.records(done) if each not in taken]
                    edits += self._edits(subject, late)
                edits += filter(Edit.changes, list(errors.edits(edits)))
                if edits or (not waiting and (has_begun or reports)):
                    may_refuse = dry_run or not (has_begun or reports)
                    reports.append(
                        self._stored(job, edits, _Turn(not waiting, may_refuse, dry_run))
                    )
                store.set_setting(note, job.note() if waiting else None)
            if not waiting:
                return combined(reports)

    def _next(self, subject: Subject, waiting: list[Key], done: set[Key]) -> list[Edit]:
        edits: list[Edit] = []
        events = 0
        while waiting and events < EVENTS_AT_ONCE:
            done.add(record := waiting.pop())
            for edit in self._edits(subject, [record]):
                edits.append(edit)
                events += len(edit.before)
        return edits

    def _edits(self, subject: Subject, records: Sequence[Key]) -> Iterator[Edit]:
        for record in records:
            if events := rewriting.events_of(self._store, record):
                edit = subject.edit(events)
                if codec := self._types.by_name.get(record.type):
                    edit = replayed(codec, edit)
                if edit.changes():
                    yield edit

    def _stored(self, job: Job, edits: list[Edit], turn: _Turn) -> ErasureReport:
        request, signed = job.request, job.signed._replace(at=self._now())
        self._applier.apply(
            request, edits, signed, finished=turn.is_last, may_refuse=turn.may_refuse
        )
        self._store.set_setting(UNCOMPACTED, request.erasure)
        tenant, is_tenant = request.tenant or "", request.kind == "tenant"
        digests = self._attachments.unused(tenant, edits, is_whole_tenant=is_tenant)
        if not turn.is_dry:
            self._attachments.delete(tenant, digests, is_whole_tenant=is_tenant and turn.is_last)
        positions = [old.position for edit in edits for old, _ in edit.changes()]
        return ErasureReport(positions, len(edits), len(digests), request.pseudonym)


def combined(reports: Sequence[ErasureReport]) -> ErasureReport:
    """Several as one."""
    return ErasureReport(
        positions=sorted({position for report in reports for position in report.positions}),
        records=sum(report.records for report in reports),
        attachments=sum(report.attachments for report in reports),
        pseudonym=next((report.pseudonym for report in reports if report.pseudonym), None),
    )
