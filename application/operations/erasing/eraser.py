"""The calls that erase. They check a request, and see to what follows it."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from secrets import token_hex
from typing import Any

from pydantic import ValidationError

from erstwhile.core import Core
from erstwhile.domain.cards.card import Card
from erstwhile.domain.erasure.erasures import ERASURE, TOMBSTONE, Erased, ErasureRequest, Trace
from erstwhile.domain.errors import (
    AccessDenied,
    DefinitionError,
    InvalidInput,
    NotFound,
    ProjectionFailed,
    StoreBusy,
    StoreError,
    stored_in_part,
    why,
)
from erstwhile.domain.memberships.invitation import Invitation
from erstwhile.domain.memberships.membership import Membership
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.identity import (
    AnyActor,
    Id,
    Scope,
    checked,
    checked_id,
    is_many,
    kind_of,
)
from erstwhile.domain.model.times import from_micros
from erstwhile.domain.runs.run import Run
from erstwhile.domain.values.values import ValuesRecord
from erstwhile.domain.webhooks import Webhook
from erstwhile.infrastructure.codec.codec import kind_in
from erstwhile.infrastructure.codec.erasing import with_extra
from erstwhile.infrastructure.store import generations, log, rewriting
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.rows import STATE_KIND, EventRow
from erstwhile.infrastructure.store.state_tables import past_name, present_name
from erstwhile.memberships.invitations import checked_address
from erstwhile.operations.erasing.attachments import Attachments
from erstwhile.operations.erasing.edits import ErasureReport, OfTenant, PastErasure, Subject
from erstwhile.operations.erasing.of_person import OfPerson, Person, traced
from erstwhile.operations.erasing.of_record import OfRecord
from erstwhile.operations.erasing.running import (
    SAMPLED,
    UNCOMPACTED,
    Job,
    Runner,
    combined,
    unfinished,
)
from erstwhile.projections.read_models.running import RunningProjection
from erstwhile.projections.state.generations import StateGenerations
from erstwhile.projections.state.lookups import Lookups
from erstwhile.reading.reader import Reader
from erstwhile.runtime.registry import RESERVED
from erstwhile.values.definitions import Definitions
from erstwhile.writing.transactions import Transactions

_ERASABLE_BUILT_INS = (Card, Run, Webhook)
_WORKERS_WAIT = 2.0  # seconds, in which autovacuum gives way to whoever waits for its table
_BLANK = EventRow(0, 0, 0, None, "", "", "", 0, "", "", "", "", "", 0, None, None, None, None, None)


@dataclass
class Eraser:
    """An erasure commits by itself, or with a host's transaction."""

    _store: Store
    _core: Core
    _reader: Reader
    _states: StateGenerations
    _lookups: Lookups
    _definitions: Definitions
    _transactions: Transactions
    _projections: Mapping[str, RunningProjection[Any]]
    _attachments: Attachments
    _runner: Runner

    def erase(
        self,
        cls: type[Aggregate],
        id: Id,
        *,
        whole: bool,
        fields: Sequence[str],
        context: Sequence[str],
        reason: str,
        actor: AnyActor | None,
        dry_run: bool,
    ) -> ErasureReport:
        """As `Engine.erase`."""
        codec, record, scope = self._reader.address(cls, id)
        if codec.name.startswith(RESERVED) and cls not in _ERASABLE_BUILT_INS:
            raise InvalidInput(f"{codec.name} is erased with its record, its person or its tenant")
        request = _request(
            "record" if _flag("whole", whole) else "fields",
            reason,
            record.tenant,
            type=codec.name,
            id=record.id,
            fields=_names("fields", fields),
            context=_names("context", context),
        )
        signed = self._signed(actor)
        with self._by_itself():
            events = rewriting.events_of(self._store, record)
            if not events or not scope.sees(events[0].workspace):
                raise self._reader.absence(cls, record.id)
            if events[0].event != TOMBSTONE:
                subject = self._of_record(request)
                subject.require_meaningful(events)
                found = {
                    "field_ids": subject.field_ids(events[0].workspace),
                    "marks": () if whole else subject.marks(),
                }
                request = request.model_copy(update=found)
            return self._carry_out([Job(request, signed)], dry_run)

    def erase_person(
        self,
        name: Id | None,
        *,
        addresses: Sequence[str],
        context: Sequence[str],
        reason: str,
        actor: AnyActor | None,
        dry_run: bool,
    ) -> ErasureReport:
        """As `Engine.erase_person`."""
        scope = self._whole_tenant("a person")
        name = None if name is None else checked_id("a person", name)
        addresses = list(map(checked_address, _names("addresses", addresses)))
        if name is None and not addresses:
            raise InvalidInput("give the person's id, or their addresses, or both")
        person, pseudonym = self._person(name, addresses), f"erased-{token_hex(8)}"
        reason = _without(checked("a reason", reason), [*addresses, name], pseudonym)
        details = {"context": _names("context", context), "pseudonym": pseudonym}
        signed = self._signed(actor)
        asked = _request("person", reason, "", **details)
        with self._by_itself():
            jobs = [
                Job(_in_tenant(asked, tenant, traces), signed, name, addresses)
                for tenant, traces in person.traces(
                    [scope.tenant] if scope.tenant else None
                ).items()
            ]
            # A tenant may not learn of other tenants.
            is_shared = bool(scope.tenant) and person.is_known_in("")
            return replace(self._carry_out(jobs, dry_run), in_shared_records=is_shared)

    def erase_tenant(
        self, tenant: Id, *, reason: str, actor: AnyActor | None, dry_run: bool
    ) -> ErasureReport:
        """As `Engine.erase_tenant`."""
        tenant = Scope.of(tenant).tenant
        if self._whole_tenant("a tenant").tenant not in ("", tenant):
            raise AccessDenied("a tenant cannot be erased from inside another")
        job = Job(_request("tenant", reason, tenant), self._signed(actor))
        with self._by_itself():
            if not rewriting.has_tenant(self._store, tenant):
                raise NotFound(f"the store has no tenant {tenant!r}")
            return self._carry_out([job], dry_run)

    def erasures(self, after: int) -> list[PastErasure]:
        """As `Engine.erasures`."""
        scope, found = self._whole_tenant("the list of erasures"), dict[str, PastErasure]()
        for row in rewriting.of_type(self._store, ERASURE, scope.tenant or None):
            erased = Erased.model_validate_json(row.data)
            known = found.get(erased.request.erasure)
            found[erased.request.erasure] = PastErasure(
                **dict(erased.request),
                actor=row.actor,
                actor_kind=kind_in(row.extra),
                at=known.at if known else from_micros(row.at),
                position=row.position,
                events=len(erased.positions) + (known.events if known else 0),
                finished=erased.finished,
            )
        under_way = {job.request.erasure for job in unfinished(self._store)}
        return [
            each.model_copy(update={"finished": each.erasure not in under_way and each.finished})
            for each in found.values()
            if each.position > after
        ]

    def erase_again(
        self, requests: Iterable[ErasureRequest | Mapping[str, Any]], actor: AnyActor | None
    ) -> ErasureReport:
        """As `Engine.erase_again`."""
        scope, signed = self._whole_tenant("a list of erasures"), self._signed(actor)
        wanted = {request.erasure: request for request in _parsed(requests)}
        if scope.tenant and any(each.tenant != scope.tenant for each in wanted.values()):
            raise AccessDenied("the list has erasures of another tenant")
        for done in (each for each in self.erasures(0) if each.finished):
            wanted.pop(done.erasure, None)
        with self._by_itself():
            # Before any is carried out, since one can erase the event that another's trace is.
            jobs = [Job(each, signed, *traced(self._store, each)) for each in wanted.values()]
            return self._carry_out(jobs, dry_run=False)

    def compact(self) -> None:
        """As `Engine.compact`."""
        if self._store.in_transaction() or self._core.call_context.unit():
            raise DefinitionError("the store cannot be compacted inside a transaction")
        self._attachments.sweep()
        self._resample()
        self._compact(only_if_quick=False)

    def step(self, upto: int) -> bool:
        """The worker's job: finish what was cut short."""
        # One whose type this code lacks is left to a worker that has it.
        types = (None, *self._core.types.by_name)
        if jobs := [job for job in unfinished(self._store) if job.request.type in types]:
            with self._by_itself():
                # Those last that this code may have to refuse, since that ends the step.
                self._carry_out(sorted(jobs, key=lambda job: job.request.kind == "fields"), False)
        elif not self._store.in_transaction():
            self._attachments.sweep()
            try:
                with self._store.briefly(_WORKERS_WAIT):
                    self._resample()
            except StoreBusy as busy:
                # As this job's own failure, it shows in `status` and stops no other job.
                raise StoreError(f"the statistics may still quote erased data: {busy}") from busy
            self._tidy()
        return False

    def _carry_out(self, jobs: Sequence[Job], dry_run: bool) -> ErasureReport:
        store, dry_run = self._store, _flag("dry_run", dry_run)
        for cls in (Membership, Invitation, ValuesRecord, Run):
            if log.has_events(store, cls.__stored_name__):
                self._states.catch_up(self._core.types[cls])  # Not while others wait for the lock.
        if dry_run:
            return replace(combined(list(self._batches(jobs, dry_run=True))), pseudonym=None)
        reports = []
        try:
            for report in self._batches(jobs, dry_run=False):
                reports.append(report)
            self._transactions.forget()
            self._refill_projections()
            if (host := store.host()) is None:
                self._tidy()
            elif host.after_commit:
                host.after_commit(self._tidy)
            return replace(
                combined(reports),
                needs_compacting=bool(store.setting(UNCOMPACTED)),
                needs_resampling=bool(store.settings(SAMPLED)),
            )
        except Exception as error:
            if not reports:
                raise
            raise stored_in_part("the erasure", error) from error

    def _batches(self, jobs: Sequence[Job], *, dry_run: bool) -> Iterator[ErasureReport]:
        for together in _by_subject(self._resumed(jobs)):
            subject = self._subject(together[0])
            own = subject.with_own_context if isinstance(subject, OfPerson) else subject.scrubbed
            signed = own(subject.scrubbed(together[0].signed))
            scrubbed = [job._replace(signed=signed) for job in together]
            yield from self._runner.run(scrubbed, subject, dry_run=dry_run)

    def _resumed(self, jobs: Sequence[Job]) -> Iterator[Job]:
        """The same request, if it was cut short, so that a person keeps one pseudonym."""

        def aim(each: Job) -> object:
            request = each.request
            return request.kind, request.tenant, request.type, request.id, each.name

        cut_short = {aim(each): each for each in unfinished(self._store)}
        for job in jobs:
            if (earlier := cut_short.get(aim(job))) is None:
                yield job
                continue
            more = {
                name: tuple(
                    dict.fromkeys(getattr(earlier.request, name) + getattr(job.request, name))
                )
                for name in ("fields", "field_ids", "context", "traces", "marks")
            }
            addresses = list(dict.fromkeys((*earlier.addresses, *job.addresses)))
            request = earlier.request.model_copy(update=more)
            yield earlier._replace(request=request, addresses=addresses)

    def _subject(self, job: Job) -> Subject:
        if job.request.kind == "tenant":
            return OfTenant(self._store, Scope.of(job.request.tenant).tenant)
        if job.request.kind == "person":
            return OfPerson(self._store, self._person(job.name, job.addresses), job.request)
        return self._of_record(job.request)

    def _of_record(self, request: ErasureRequest) -> OfRecord:
        return OfRecord(self._store, self._core, self._lookups, self._definitions, request)

    def _person(self, name: str | None, addresses: Sequence[str]) -> Person:
        return Person(self._store, self._core.types, self._lookups, name, addresses)

    def _refill_projections(self) -> None:
        """Build those that had to be emptied, and bring the others up to date."""
        upto = log.position(self._store)
        for running in self._projections.values():
            with suppress(ProjectionFailed):  # `status` shows it.
                while (
                    (own := running.builder.own()) and own.reached < own.goal and running.step(upto)
                ):
                    pass

    def _tidy(self) -> None:
        """What can be done only once an erasure is committed."""
        self._attachments.sweep()
        with suppress(StoreError):  # `status` shows that it is still to be done.
            self._resample()
            self._compact(only_if_quick=True)

    def _resample(self) -> None:
        """The planner's statistics quote rows, but those of a type's own tables no other type's."""
        store = self._store
        if noted := store.settings(SAMPLED):
            states = (each for each in generations.every(store) if each.kind == STATE_KIND)
            others = [each.id for each in states if each.name not in noted]
            store.admin.resample(but_for={*map(present_name, others), *map(past_name, others)})
            for type, value in noted.items():
                store.clear_setting(SAMPLED + type, if_still=value)

    def _compact(self, *, only_if_quick: bool) -> None:
        store = self._store
        noted = store.setting(UNCOMPACTED)
        if (noted or not only_if_quick) and store.admin.compact(only_if_quick=only_if_quick):
            store.clear_setting(UNCOMPACTED, if_still=noted)

    def _whole_tenant(self, what: str) -> Scope:
        scope = self._core.call_context.scope()
        if scope.workspace:
            raise InvalidInput(f"{what} concerns a whole tenant: leave the workspace")
        return scope

    def _signed(self, given: AnyActor | None) -> EventRow:
        call_context = self._core.call_context
        actor = call_context.actor(given)
        extra = with_extra(None, actor=kind_of(actor))
        return _BLANK._replace(
            actor=actor and str(actor), metadata=call_context.frame().context, extra=extra
        )

    @contextmanager
    def _by_itself(self) -> Iterator[None]:
        call_context = self._core.call_context
        if (unit := call_context.unit()) is not None:
            if unit.events or not self._store.is_joined():
                raise DefinitionError(
                    "an erasure cannot share a transaction with events: call it outside the block"
                )
            unit.forget_reads()
        log.flush(self._store)
        with call_context.using(unit=None):
            yield


def _request(kind: Any, reason: str, tenant: str, **details: Any) -> ErasureRequest:
    if not checked("a reason", reason).strip():
        raise InvalidInput("an erasure needs a reason")
    return ErasureRequest(
        erasure=token_hex(8), kind=kind, reason=reason, tenant=tenant or None, **details
    )


def _in_tenant(request: ErasureRequest, tenant: str, traces: list[Trace]) -> ErasureRequest:
    """Each tenant has a request of its own, so that its list and its backups need no other's."""
    own = {"erasure": token_hex(8), "tenant": tenant or None, "traces": tuple(traces)}
    return request.model_copy(update=own)


def _by_subject(jobs: Iterable[Job]) -> Iterator[list[Job]]:
    """A person's jobs together, each with all that any of them knows. Any other job is alone."""
    groups: dict[object, list[Job]] = defaultdict(list)
    for job in jobs:
        groups[job.request.pseudonym or job.request.erasure, job.request.context].append(job)
    for group in groups.values():
        name = next((job.name for job in group if job.name), None)
        addresses = list(dict.fromkeys(each for job in group for each in job.addresses))
        yield [job._replace(name=name, addresses=addresses) for job in group]


def _parsed(requests: Iterable[Any]) -> list[ErasureRequest]:
    if not is_many(requests) or isinstance(requests, Mapping):
        raise InvalidInput("give a list of erasures, as `erasures` returns it")
    try:
        plain = (dict(each) if isinstance(each, ErasureRequest) else each for each in requests)
        return list(map(ErasureRequest.model_validate, plain))
    except ValidationError as error:
        raise InvalidInput(f"this is not a list of erasures: {why(error)}") from None


def _names(what: str, given: Sequence[str]) -> tuple[str, ...]:
    if not is_many(given):
        raise InvalidInput(f"{what} takes a list, not {given!r}")
    return tuple(dict.fromkeys(checked(f"each of {what}", name) for name in given))


def _flag(what: str, given: object) -> bool:
    """Since "no" is true, and nothing here can be undone."""
    if not isinstance(given, bool):
        raise InvalidInput(f"{what} must be True or False, not {given!r}")
    return given


def _without(text: str, words: Sequence[str | None], instead: str) -> str:
    for word in filter(None, words):
        # A number may well be that of the request.
        if not word.isdecimal():
            text = re.sub(rf"(?<!\w){re.escape(word)}(?!\w)", instead, text, flags=re.IGNORECASE)
    return text
