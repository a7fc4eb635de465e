"""Carries a request out, a batch at a time, so that it can be taken up again after a kill."""

from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from operator import attrgetter
from secrets import token_hex
from typing import NamedTuple

import orjson

from erstwhile.domain.erasure.erasures import ErasureRequest
from erstwhile.infrastructure.store import marks, rewriting
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.database import packed
from erstwhile.infrastructure.store.rows import EventRow, Key
from erstwhile.infrastructure.store.schema import META
from erstwhile.operations.erasing.applying import Applier
from erstwhile.operations.erasing.attachments import Attachments
from erstwhile.operations.erasing.edits import Edit, ErasureReport, ErrorsKept, Subject
from erstwhile.operations.erasing.replaying import replayed
from erstwhile.runtime.registry import Registry

EVENTS_AT_ONCE = 1000
UNFINISHED, UNCOMPACTED, SAMPLED = "erasing ", "uncompacted", "sampled "


class Job(NamedTuple):
    """All that it takes to go on with a request. It is stored only while that is unfinished."""

    request: ErasureRequest
    signed: EventRow  # the actor and the context of the erasure's own events
    name: str | None = None
    addresses: Sequence[str] = ()

    def note(self) -> str:
        """As it is stored."""
        return packed(self._replace(request=self.request.model_dump(mode="json")))  # type: ignore[arg-type]

    @property
    def note_name(self) -> str:
        """Where it is stored."""
        return UNFINISHED + self.request.erasure


def unfinished(store: Store) -> list[Job]:
    """The jobs that are under way, or were cut short."""
    notes = map(orjson.loads, store.settings(UNFINISHED).values())
    return [
        Job(ErasureRequest(**request), EventRow(*signed), *person)
        for request, signed, *person in notes
    ]


class _Turn(NamedTuple):
    jobs: dict[str, Job]  # those that the batch tells of, by tenant
    finished: Collection[str]  # the tenants whose jobs it ends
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

    def run(
        self, jobs: Sequence[Job], subject: Subject, *, dry_run: bool
    ) -> Iterator[ErasureReport]:
        """Do all of it, with a report after each batch, or refuse it before anything has changed.

        A person has a job in each tenant that knows them, and those share their batches.
        """
        store, errors = self._store, self._errors_kept()
        by_tenant = {job.request.tenant or "": job for job in jobs}
        pending = deque(sorted(by_tenant))
        waiting = sorted(subject.records(pending, ()), key=attrgetter("tenant"))
        done: set[Key] = set()
        noted = store.settings(UNFINISHED)
        begun = {tenant for tenant, job in by_tenant.items() if job.request.erasure in noted}
        if jobs[0].request.kind == "person" and not begun:
            for _ in self._edits(subject, waiting):
                pass  # Every record is replayed before the first batch is stored.
        waiting.reverse()
        is_first = True
        while pending:
            with store.rehearsing() if dry_run else nullcontext(), self._applier.locked():
                edits, ended = self._next(subject, waiting, done), []
                while pending and (not waiting or pending[0] < waiting[-1].tenant):
                    ended.append(pending.popleft())
                if ended:
                    # Under the lock, so nothing more can turn up in those tenants.
                    taken = done if dry_run else {edit.before[0].record for edit in edits}
                    late = [each for each in subject.records(ended, done) if each not in taken]
                    edits += self._edits(subject, late)
                may_refuse = dry_run or not begun
                begun |= (edited := {edit.before[0].tenant for edit in edits})
                edits += filter(Edit.changes, list(errors.edits(edits)))
                finished = dict.fromkeys(tenant for tenant in ended if tenant in begun)
                told = {tenant: by_tenant[tenant] for tenant in (*edited, *finished)}
                turn = _Turn(told, finished, may_refuse, dry_run)
                report = self._stored(edits, turn) if told else None
                if is_first:
                    rest = [by_tenant[tenant] for tenant in pending]
                    store.upsert(META, [(job.note_name, job.note()) for job in rest])
                store.delete(META, [(by_tenant[tenant].note_name,) for tenant in ended])
                is_first = False
            if report is not None:
                yield report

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

    def _stored(self, edits: list[Edit], turn: _Turn) -> ErasureReport:
        job = next(iter(turn.jobs.values()))  # Several differ only in their tenants.
        request, signed = job.request, job.signed._replace(at=self._now())
        requests = {tenant: each.request for tenant, each in turn.jobs.items()}
        self._applier.apply(
            requests, edits, signed, finished=turn.finished, may_refuse=turn.may_refuse
        )
        marks.remember(self._store, request.marks)
        # Each batch leaves another value, so a tidying that began before it leaves the notes be.
        traces = {UNCOMPACTED, *(SAMPLED + edit.before[0].type for edit in edits)}
        self._store.upsert(META, [(name, token_hex(8)) for name in sorted(traces)])
        attachments = 0 if request.kind == "person" else self._detached(request, edits, turn)
        positions = [old.position for edit in edits for old, _ in edit.changes()]
        return ErasureReport(positions, len(edits), attachments, request.pseudonym)

    def _detached(self, request: ErasureRequest, edits: list[Edit], turn: _Turn) -> int:
        """Delete the attachments that only the edited records had, and count them."""
        tenant, is_tenant = request.tenant or "", request.kind == "tenant"
        digests = self._attachments.unused(tenant, edits, is_whole_tenant=is_tenant)
        if not turn.is_dry:
            is_all = is_tenant and tenant in turn.finished
            self._attachments.delete(tenant, digests, is_whole_tenant=is_all)
        return len(digests)


def combined(reports: Sequence[ErasureReport]) -> ErasureReport:
    """Several as one."""
    return ErasureReport(
        positions=sorted({position for report in reports for position in report.positions}),
        records=sum(report.records for report in reports),
        attachments=sum(report.attachments for report in reports),
        pseudonym=next((report.pseudonym for report in reports if report.pseudonym), None),
    )
