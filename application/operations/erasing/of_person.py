"""The erasure of a person, as an actor, a member and an invitee."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import orjson

from erstwhile.domain.erasure.erasures import TOMBSTONE, ErasureRequest, Trace
from erstwhile.domain.memberships.invitation import Accepted, Invitation, Invited, Revoked, identity
from erstwhile.domain.memberships.membership import Joined, Left, Membership
from erstwhile.domain.memberships.target import Target
from erstwhile.domain.runs.run import Queued, Run
from erstwhile.infrastructure.codec.erasing import with_extra
from erstwhile.infrastructure.store import log, rewriting
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.rows import EventRow, Key
from erstwhile.operations.erasing.edits import Edit, with_data, without_context
from erstwhile.projections.state.lookups import Lookups
from erstwhile.runtime.registry import Registry

Tenants = Collection[str] | None  # None is all of them.


@dataclass
class Person:
    """Where someone is to be found. Either their name or their addresses may be unknown."""

    _store: Store
    _types: Registry
    _lookups: Lookups
    name: str | None
    addresses: Sequence[str]

    def memberships(self, tenants: Tenants) -> dict[Key, int]:
        """Those that they have ever had, each with the position at which it began."""
        return self._ever(Membership, "member", [self.name] if self.name else [], tenants)

    def invitations(self, addresses: Sequence[str], tenants: Tenants) -> dict[Key, int]:
        """Those that were ever sent to some addresses."""
        return self._ever(Invitation, "invitee", list(map(identity, addresses)), tenants)

    def _ever(self, cls: Any, index: str, keys: list[str], tenants: Tenants) -> dict[Key, int]:
        codec = self._types[cls]
        held = [each for key in keys for each in self._lookups.ever(codec, index, key, tenants)]
        return dict(sorted(held, key=lambda each: -each.since))

    def acted_on(self, tenants: Tenants) -> dict[Key, int]:
        """The records at which they have fired, each with the position of the first time."""
        return rewriting.acted_on(self._store, self.name, tenants) if self.name else {}

    def is_known_in(self, tenant: str) -> bool:
        """Whether they appear in a tenant, or with "" in what belongs to none."""
        return any(found for _, found in self._places([tenant]))

    def _places(self, tenants: Tenants) -> list[tuple[Any, dict[Key, int]]]:
        return [
            ("actor", self.acted_on(tenants)),
            ("member", self.memberships(tenants)),
            *(("address", self.invitations([each], tenants)) for each in self.addresses),
        ]

    def traces(self, tenants: Tenants) -> dict[str, list[Trace]]:
        """Their first appearances in each tenant that knows them.

        If a backup lacks one of these, it lacks all that follow.
        """
        places, traces = self._places(tenants), defaultdict[str, list[Trace]](list)
        for place, found in places:
            latest_first = sorted(found.items(), key=lambda each: -each[1])
            firsts = {record.tenant: position for record, position in latest_first}
            for event in log.links(self._store, firsts.values()):
                trace = Trace(position=event.position, recorded_at=event.recorded_at, place=place)
                traces[event.tenant].append(trace)
        theirs = {record for place, found in places if place != "address" for record in found}
        for (tenant, _), trace in self._traces_in_contexts(sorted(theirs)).items():
            traces[tenant].append(trace)
        return traces

    def _traces_in_contexts(self, records: list[Key]) -> dict[tuple[str, str], Trace]:
        """By tenant and address."""
        wanted, firsts = set(map(identity, self.addresses)), dict[tuple[str, str], Trace]()
        events = (each for record in records for each in self._with_context(record))
        for event in events if wanted else ():
            for path, text in _texts(orjson.loads(event.metadata or "{}")):
                known = firsts.get((event.tenant, address := identity(text)))
                if address in wanted and (known is None or event.position < known.position):
                    place = {"position": event.position, "recorded_at": event.recorded_at}
                    firsts[event.tenant, address] = Trace(**place, place="context", path=path)
        return firsts

    def _with_context(self, record: Key) -> Iterator[EventRow]:
        return (event for event in rewriting.events_of(self._store, record) if event.metadata)


def _texts(value: Any, path: tuple[str | int, ...] = ()) -> Iterator[tuple[Any, str]]:
    """Each text in some JSON, after the path to it."""
    if isinstance(value, str):
        yield path, value
    elif isinstance(value, dict | list):
        for step, held in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _texts(held, (*path, step))


def _text_at(event: EventRow, trace: Trace) -> str | None:
    if trace.place == "actor":
        return event.actor
    if trace.place == "context":
        return dict(_texts(orjson.loads(event.metadata or "{}"))).get(trace.path)
    found: str | None = orjson.loads(event.data).get(trace.place)
    return found


def traced(store: Store, request: ErasureRequest) -> tuple[str | None, list[str]]:
    """The name and the addresses that a store still has where a request's traces point."""
    events = log.at_positions(store, [trace.position for trace in request.traces])
    name, addresses = None, []
    for trace in request.traces:
        event = events.get(trace.position)
        # After a restore, another event may have taken the position.
        if event is None or (event.recorded_at, event.tenant) != (
            trace.recorded_at,
            request.tenant or "",
        ):
            continue
        found = _text_at(event, trace)
        if found and not found.startswith(request.pseudonym or ""):
            if trace.place in ("address", "context"):
                addresses.append(found)
            else:
                name = found
    return name, addresses


class OfPerson:
    """Each record that is rewritten drops out of `records`, so it can be taken up at any point."""

    def __init__(self, store: Store, person: Person, request: ErasureRequest) -> None:
        self._store, self._person, self._request = store, person, request
        self._pseudonym = request.pseudonym or ""
        self._identities = set(map(identity, person.addresses))

    def records(self, tenants: Collection[str], done: Collection[Key]) -> list[Key]:
        """Invitations come first, since the accepted ones are found through the memberships."""
        person = self._person
        memberships = person.memberships(tenants)
        accepted = [
            Key(Invitation.__stored_name__, record.tenant, id)
            for record in memberships
            for event in rewriting.events_of(self._store, record)
            if (id := orjson.loads(event.data).get("invitation"))
        ]
        invited = person.invitations(person.addresses, tenants)
        return list(dict.fromkeys((*accepted, *invited, *memberships, *person.acted_on(tenants))))

    def scrubbed(self, event: EventRow) -> EventRow:
        """If they fired the event, it has their pseudonym, in its context too."""
        is_system = '"actor":"system"' in (event.extra or "")
        if event.actor is None or event.actor != self._person.name or is_system:
            return event
        return self.with_own_context(event._replace(actor=self._pseudonym))

    def with_own_context(self, event: EventRow) -> EventRow:
        """An event whose context is about them, without that."""
        event = without_context(event, self._request.context)
        context = orjson.loads(event.metadata or "{}")
        if (replaced := self._replaced(context)) != context:
            event = event._replace(metadata=orjson.dumps(replaced).decode())
        return event

    def _replaced(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {key: self._replaced(held) for key, held in value.items()}
        if isinstance(value, list):
            return list(map(self._replaced, value))
        is_theirs = isinstance(value, str) and (
            value == self._person.name or identity(value) in self._identities
        )
        return self._pseudonym if is_theirs else value

    def edit(self, events: list[EventRow]) -> Edit:
        """How one of the records changes."""
        first, after = events[0], list(map(self.scrubbed, events))
        if first.event == TOMBSTONE:
            return Edit(events, events)
        if first.type == Membership.__stored_name__:
            return self._membership(Edit(events, after))
        if first.type == Invitation.__stored_name__:
            return self._invitation(Edit(events, after))
        if first.type == Run.__stored_name__ and first.event == Queued.__stored_name__:
            data = orjson.loads(first.data)
            if data["initiator"] == self._person.name is not None:
                after[0] = without_context(after[0], self._request.context)
                data = orjson.loads(after[0].data)
                own = {name: self._replaced(data[name]) for name in ("initiator", "context")}
                after[0] = with_data(after[0], **own)
        return Edit(events, after)

    def _membership(self, edit: Edit) -> Edit:
        joined = orjson.loads(edit.before[0].data)
        if joined["member"] != self._person.name:
            return edit
        id = Target(*joined["target"]).key(self._pseudonym)
        if rewriting.events_of(self._store, edit.before[0].record._replace(id=id)):
            id = Target(*joined["target"]).key(self._pseudonym, str(edit.before[0].position))
        after = [
            _without_attributes(event, member=self._pseudonym)
            if event.event == Joined.__stored_name__
            else event
            for event in edit.after
        ]
        closing = (Left.__stored_name__, "left") if after[-1].target == "active" else None
        after = [self.with_own_context(event)._replace(id=id) for event in after]
        return Edit(edit.before, after, closing)

    def _invitation(self, edit: Edit) -> Edit:
        invited, last = orjson.loads(edit.before[0].data), edit.before[-1]
        is_accepted = last.event == Accepted.__stored_name__
        has_accepted = is_accepted and orjson.loads(last.data)["member"] == self._person.name
        if not has_accepted and identity(invited["address"]) not in self._identities:
            return edit
        after = list(map(self.with_own_context, edit.after))
        assert after[0].event == Invited.__stored_name__
        # Two of their invitations may have been pending for one target at once.
        address = f"{self._pseudonym}+{after[0].position}@erased.invalid"
        after[0] = _without_attributes(after[0], address=address)
        if has_accepted:
            membership = Target(*invited["target"]).key(self._pseudonym)
            after[-1] = with_data(after[-1], member=self._pseudonym, membership=membership)
        closing = (Revoked.__stored_name__, "revoked") if last.target == "pending" else None
        return Edit(edit.before, after, closing)


def _without_attributes(event: EventRow, **changes: Any) -> EventRow:
    notes = orjson.loads(event.extra or "{}").get("notes", [])
    kept = [note for note in notes if note[0][:1] != ["attributes"]]
    event = event._replace(extra=with_extra(event.extra, notes=kept))
    return with_data(event, attributes={}, **changes)
