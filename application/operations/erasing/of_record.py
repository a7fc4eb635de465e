"""The erasure of one record's personal fields, or of the whole record."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import orjson

from erstwhile.core import Core
from erstwhile.domain.cards import names
from erstwhile.domain.cards.card import ActRecord, Card, needs
from erstwhile.domain.cases import ActivityRecorded, Case
from erstwhile.domain.erasure.erasures import TOMBSTONE, ErasureRequest, KnownMark
from erstwhile.domain.erasure.personal import without_personal
from erstwhile.domain.errors import InvalidInput, unknown
from erstwhile.domain.memberships.invitation import Invitation
from erstwhile.domain.memberships.membership import Membership, Protection
from erstwhile.domain.memberships.target import Target
from erstwhile.domain.model.aggregate import Adopted
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.identity import Scope
from erstwhile.domain.values.catalogue import Definition
from erstwhile.domain.values.values import ValuesRecord, values_id
from erstwhile.infrastructure.codec import adopting
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.codec.erasing import Rewriter
from erstwhile.infrastructure.codec.marks import declared
from erstwhile.infrastructure.store import log, marks, rewriting
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.rows import EventRow, Key
from erstwhile.operations.erasing.edits import Edit, tombstones, with_data, without_context
from erstwhile.operations.erasing.replaying import require_state_erased
from erstwhile.projections.state.lookups import Lookups
from erstwhile.values.definitions import Definitions, catalogue_key


@dataclass
class OfRecord:
    """With the record go its custom values, and if it goes whole, its team."""

    _store: Store
    _core: Core
    _lookups: Lookups
    _definitions: Definitions
    _request: ErasureRequest

    @cached_property
    def _codec(self) -> Codec[Any]:
        return self._core.types.named(self._request.type or "")

    @cached_property
    def _record(self) -> Key:
        return Key(self._codec.name, self._request.tenant or "", self._request.id or "")

    @cached_property
    def _parts(self) -> list[Key]:
        type, tenant, id = self._record
        parts = [self._record, Key(ValuesRecord.__stored_name__, tenant, values_id(type, id))]
        if self._request.kind == "record":
            team = Target(type=type, id=id).key()
            parts.append(Key(Protection.__stored_name__, tenant, team))
            for cls in (Invitation, Membership):
                held = self._lookups.ever(self._core.types[cls], "ever", team, [tenant])
                parts += dict.fromkeys(each.record for each in held)
        return parts

    def records(self, tenants: Collection[str], done: Collection[Key]) -> list[Key]:
        """Its parts, and the records whose events have its context because it caused them."""
        vars(self).pop("_parts", None)  # Somebody may have joined its team meanwhile.
        caused = (event.record for event in self._caused.values())
        # The acts first, since they are found through the card.
        every = dict.fromkeys((*self._acts, *self._parts, *caused))
        return [each for each in every if each not in done]

    @cached_property
    def _acts(self) -> dict[Key, None]:
        """A card's acts have the context of its events too."""
        events = rewriting.events_of(self._store, self._record) if self._codec.cls is Card else []
        ids = (orjson.loads(event.data).get("act") for event in events)
        return {Key(ActRecord.__stored_name__, self._record.tenant, id): None for id in ids if id}

    @cached_property
    def _caused(self) -> dict[int, EventRow]:
        found: dict[int, EventRow] = {}
        causes = (
            rewriting.positions_of(self._store, [self._record]) if self._request.context else []
        )
        while causes:
            events = log.caused_by(self._store, causes)
            ours = [each for each in events if each.tenant == self._record.tenant]
            found |= {each.position: each for each in ours}
            causes = [each.position for each in ours]
        return found

    def scrubbed(self, event: EventRow) -> EventRow:
        """An event without the context keys that were named."""
        return without_context(event, self._request.context)

    def edit(self, events: list[EventRow]) -> Edit:
        """How one of its records changes."""
        record = events[0].record
        if record in self._acts and events[0].event != TOMBSTONE:
            is_only_about_it = all(
                action["card"] == self._record.id
                for event in events
                for action in orjson.loads(event.data)["actions"]
            )
            goes = self._request.kind == "record" and is_only_about_it
            return Edit(events, tombstones(events) if goes else list(map(self.scrubbed, events)))
        if record not in self._parts:
            return Edit(
                events, [self.scrubbed(e) if e.position in self._caused else e for e in events]
            )
        if self._request.kind == "record" or events[0].event == TOMBSTONE:
            return Edit(events, tombstones(events))
        if record != self._record:
            slots = self._personal_slots(events[0].workspace)
            return Edit(events, [self.scrubbed(_emptied(event, slots)) for event in events])
        known = self.marks()  # Under the log's lock, they cover every event that is there.
        rewriter = Rewriter(self._codec, known, self._without_personal)
        try:
            edit = Edit(events, [self.scrubbed(rewriter.rewritten(event)) for event in events])
        except InvalidInput as error:
            raise InvalidInput(f"nothing is erased, since {error}") from error
        require_state_erased(self._codec, edit, known)
        return edit

    def marks(self) -> tuple[KnownMark, ...]:
        """Those that any version of the code has declared for the record's type."""
        names = self._core.types.names_of(self._codec.cls)
        every = (*marks.known(self._store), *self._request.marks, *declared(self._codec))
        return tuple(dict.fromkeys(mark for mark in every if mark.type in names))

    def _without_personal(self, event: Event) -> Event:
        if self._codec.cls is Case and isinstance(event, ActivityRecorded):
            emptied = {name: "" for name in self._request.fields if event.attributes.get(name)}
            if emptied:
                return event.model_copy(update={"attributes": event.attributes | emptied})
        if isinstance(event, Adopted):
            return self._adoption_erased(event)
        erased: Event = without_personal(event)
        return erased

    def _adoption_erased(self, event: Adopted) -> Adopted:
        if self._codec.cls is not Case:
            return adopting.erased(self._codec.cls, self._record.id, event)
        attributes = event.fields.get("attributes", {})
        emptied = {name: "" for name in self._request.fields if attributes.get(name)}
        fields = {"attributes": attributes | emptied}
        return Adopted(state=event.state, fields=fields) if emptied else event

    def _definitions_ever(self, workspace: str) -> Iterator[list[Definition]]:
        """For each custom field that the record can have had, its definitions, the latest last."""
        scope = Scope(self._record.tenant, workspace)
        for catalogue in self._definitions.catalogues(self._codec.name, [scope]):
            by_id: dict[str, list[Definition]] = {}
            every = (*catalogue.converting.values(), *catalogue.former.values(), *catalogue.fields)
            for definition in every:
                by_id.setdefault(definition.id, []).append(definition)
            yield from by_id.values()

    def field_ids(self, workspace: str) -> tuple[str, ...]:
        """Those of the custom fields that are emptied: any that is named, or was ever personal."""
        request, scope = self._request, Scope(self._record.tenant, workspace)
        wanted = set(request.field_ids)
        for catalogue in self._definitions.catalogues(self._codec.name, [scope]):
            record = catalogue_key(self._codec.name, catalogue.scope)
            for event in rewriting.events_of(self._store, record):
                if (field := orjson.loads(event.data).get("field", {})).get("personal"):
                    wanted.add(field["id"])
        fields = (latest for *_, latest in self._definitions_ever(workspace))
        return tuple(each.id for each in fields if each.id in wanted or each.name in request.fields)

    def _personal_slots(self, workspace: str) -> set[str]:
        ids = self.field_ids(workspace)
        every = (each for definitions in self._definitions_ever(workspace) for each in definitions)
        return {definition.slot for definition in every if definition.id in ids}

    def require_meaningful(self, events: list[EventRow]) -> None:
        """Refuse a request that would quietly leave what its caller means to remove."""
        request, workspace = self._request, events[0].workspace
        known = {latest.name for *_, latest in self._definitions_ever(workspace)}
        if self._codec.cls is Case:
            for data in (orjson.loads(each.data) for each in events):
                known.update(data.get("fields", data).get("attributes", ()))
        for name in request.fields:
            if name in self._codec.cls.model_fields:
                raise InvalidInput(
                    f"{name!r} is the type's own: mark it with Personal in its events"
                )
            if name not in known:
                raise unknown("custom field or attribute", name, known)
        unused = (
            ("",) if events[0].event == Adopted.__stored_name__ else ("", Adopted.__stored_name__)
        )
        has_marks = any(mark.event not in unused for mark in self.marks())
        has_work = has_marks or request.fields or request.context
        if request.kind == "fields" and not has_work and not self._personal_slots(workspace):
            raise InvalidInput(
                f"nothing in {self._codec.name} is marked as personal: mark its events' fields "
                "with Personal, or erase the whole record"
            )
        if request.kind == "record" and self._codec.cls is Card:
            self._require_no_dependents()

    def _require_no_dependents(self) -> None:
        card = self._core.get(Card, self._record.id)
        with self._core.call_context.using(scope=Scope(self._record.tenant, card.workspace or "")):
            others = self._core.lookup(Card, "mentions", names.key(card.name))
        for other in others if card.state == "live" else ():
            if other.id != card.id and names.is_among(card.name, needs(other.name, other.type)):
                raise InvalidInput(f"the card {other.name!r} is built on this one: erase it first")


def _emptied(event: EventRow, slots: set[str]) -> EventRow:
    data = orjson.loads(event.data)
    sides = {
        side: {slot: None if slot in slots else atoms for slot, atoms in data[side].items()}
        for side in ("before", "after")
    }
    return with_data(event, **sides)
