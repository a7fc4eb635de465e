"""Every question about many records starts here. Its SQL is in `projections.queries`."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from datetime import datetime, timedelta
from typing import Any, TypeVar

from erstwhile.domain.cases import Case, Endings
from erstwhile.domain.errors import DefinitionError, LimitExceeded, Miswired, unknown
from erstwhile.domain.model.aggregate import ENGINE_FIELDS, A, Aggregate
from erstwhile.domain.model.fields import TIMES
from erstwhile.domain.model.filters import COUNT, Where, expanded, sort_keys, to_filter
from erstwhile.domain.model.identity import SHARED, Id, Scope, checked, count, id_text
from erstwhile.domain.model.lifecycle import Lifecycle, lookup_key
from erstwhile.domain.model.times import NOW, Moment, duration, from_micros
from erstwhile.domain.values.catalogue import Catalogue
from erstwhile.domain.values.field import Rules
from erstwhile.domain.values.values import ValuesRecord
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.generations import Ready
from erstwhile.infrastructure.store.rows import CURRENT, Key
from erstwhile.projections.queries import by_state, pages, summaries
from erstwhile.projections.queries.pages import RecordPage
from erstwhile.projections.queries.question import Names, Question, Selection
from erstwhile.projections.queries.summaries import Summary
from erstwhile.projections.state import loading
from erstwhile.projections.state.generations import StateGenerations
from erstwhile.projections.state.lookups import Lookups
from erstwhile.runtime.call_context import CallContext
from erstwhile.runtime.registry import Registry

T = TypeVar("T")

CustomFields = Callable[[str, Scope, Moment], Mapping[str, Sequence[Rules]]]
"""From a type, a scope and a moment, to the definitions that answer to each name."""

_MOST_STATES = 20_000
_ALL = 2**61
_TRUSTED_FOR = 10  # seconds


class Finder:
    """Queries see what is committed. `lookup` also sees the running transaction."""

    def __init__(
        self,
        store: Store,
        registry: Registry,
        call_context: CallContext,
        states: StateGenerations,
        lookups: Lookups,
        custom_fields: CustomFields,
    ) -> None:
        self._store, self._registry, self._call_context = store, registry, call_context
        self._lookups = lookups
        self._states, self._custom_fields = states, custom_fields
        self._trusted: set[tuple[Codec[Any], Scope]] = set()
        self._trusted_until = 0.0

    def reading(self, cls: type[Aggregate]) -> AbstractContextManager[object]:
        """A block in which a type's records and their custom fields are read at one moment."""
        return self._states.reading(*self._with_values(cls))

    def _with_values(self, cls: type[Aggregate]) -> list[Codec[Any]]:
        return [self._registry[cls], self._registry[ValuesRecord], self._registry[Catalogue]]

    def read(self, cls: type[Aggregate], ask: Callable[[Ready], T]) -> T:
        """Call `ask` where a type's records can be queried."""
        codec = self._registry[cls]
        return self._states.read([codec], lambda ready: ask(ready[codec.name]))

    def selection(
        self, cls: type[Aggregate], moment: Moment = NOW, state: str | Sequence[str] | None = None
    ) -> Selection:
        """A caller's keywords, checked."""
        scope = self._call_context.over(self._registry[cls].cls, query=True)
        states = None if state is None else _states(cls.lifecycle, state)
        return Selection(scope, log.by_position(self._store, moment), states)

    def ask(
        self,
        cls: type[A],
        chosen: Selection,
        where: Where | None,
        others: Sequence[str],
        answer: Callable[[Question[A]], T],
        *,
        is_brief: bool = False,
    ) -> T:
        """Call `answer` where its question can be read. A brief one needs no snapshot by itself."""
        store, codec = self._store, self._registry[cls]
        tree = expanded(to_filter(where))
        named = {*others, *(each.name for each in tree.conditions())}
        foreign = named - cls.model_fields.keys()
        if own := named.difference(foreign, ENGINE_FIELDS):
            foreign |= self._kept_by_custom_fields(codec, chosen.scope, own)
        may_be_custom = bool(foreign) and log.has_events(store, Catalogue.__stored_name__)

        def asked(ready: Ready, values: int | None = None) -> T:
            names = Names(store, codec, ready.id, chosen)
            if values is not None:
                defined = self._custom_fields(codec.name, chosen.scope, chosen.moment)
                names.add_custom(values, defined, foreign)
            return answer(Question(store, codec, ready, names, chosen, tree, others))

        if is_brief and chosen.moment == NOW and not may_be_custom and _are_columns(codec, named):
            return self._states.read_present(codec, asked)
        # A host's transaction has no snapshot, and the past is read in several statements.
        stays = chosen.moment == NOW or log.has_unflushed(store)
        apart = nullcontext() if stays else store.apart_if_possible()
        with apart:
            if not may_be_custom:
                return self.read(cls, asked)
            return self._states.read(
                self._with_values(cls),
                lambda ready: asked(ready[codec.name], ready[ValuesRecord.__stored_name__].id),
            )

    def _kept_by_custom_fields(self, codec: Codec[Any], scope: Scope, own: set[str]) -> set[str]:
        """Those of a type's own names that a custom field had first, and so keeps in its scope.

        Only other code can have defined such a field, so a scope that has none is trusted a while.
        """
        if time.monotonic() > self._trusted_until:
            self._trusted, self._trusted_until = set(), time.monotonic() + _TRUSTED_FOR
        if (codec, scope) in self._trusted or codec.cls not in self._registry.declared:
            return set()
        has_any = log.has_events(self._store, Catalogue.__stored_name__)
        defined = self._custom_fields(codec.name, scope, NOW) if has_any else {}
        if defined.keys().isdisjoint(codec.cls.model_fields):
            self._trusted.add((codec, scope))
        everywhere = SHARED, Scope(scope.tenant), scope
        for name in sorted(own & defined.keys()):
            if not any(rules.scope in everywhere for rules in defined[name]):
                raise DefinitionError(
                    f"{name!r} is a field of {codec.name}, and a custom field for some of these "
                    "records: rename one of them"
                )
        return own & defined.keys()

    def find(
        self,
        cls: type[A],
        chosen: Selection,
        where: Where | None = None,
        order_by: str | Sequence[str] | None = None,
        after: Id | Aggregate | None = None,
        limit: int | None = None,
        offset: int = 0,
    ) -> list[A]:
        """As `Engine.find`."""
        order, skipped = sort_keys(order_by or None), count("offset", offset)
        most = _ALL if limit is None else min(count("limit", limit), _ALL)

        def page(question: Question[A]) -> list[A]:
            return RecordPage(question, order, after).records(most, skipped)

        return self.ask(cls, chosen, where, [key.name for key in order], page, is_brief=True)

    def keys(
        self, cls: type[Aggregate], where: Where | None, after: str | None, limit: int | None
    ) -> list[Key]:
        """Which records `find` would return, without loading them."""

        def page(question: Question[Any]) -> list[Key]:
            found = RecordPage(question, [], after).matches(limit or _ALL, 0)
            return [Key(question.codec.name, match.tenant, match.id) for match in found]

        return self.ask(cls, self.selection(cls), where, [], page, is_brief=True)

    def iterate(
        self,
        cls: type[A],
        chosen: Selection,
        where: Where | None,
        order_by: str | Sequence[str] | None,
    ) -> Iterator[A]:
        """As `Engine.iterate`."""
        order = sort_keys(order_by or None)
        names = [key.name for key in order]
        return self.ask(cls, chosen, where, names, lambda asked: pages.iterate(asked, order))

    def summarize(
        self, cls: type[Aggregate], chosen: Selection, where: Where | None, summary: Summary
    ) -> list[dict[str, Any]]:
        """As `Engine.summarize`."""

        def answer(question: Question[Any]) -> list[dict[str, Any]]:
            return summaries.summarize(summary, question.names.__getitem__, question.rows)

        return self.ask(cls, chosen, where, summary.names(), answer, is_brief=True)

    def counts(
        self, cls: type[Aggregate], chosen: Selection, where: Where | None = None
    ) -> dict[str, int]:
        """As `Engine.counts`."""
        if chosen.moment != NOW and where is None:
            name, aliases = self._registry[cls].name, cls.lifecycle.aliases
            found = by_state.past_counts(self._store, name, chosen.scope, chosen.moment, aliases)
        else:
            rows = self.summarize(cls, chosen, where, Summary.of(by="state"))
            found = {row["state"]: row[COUNT] for row in rows}
        return {state: found[state] for state in sorted(found, key=lambda s: (-found[s], s))}

    def count(self, cls: type[Aggregate], chosen: Selection, where: Where | None) -> int:
        """As `Engine.count`."""
        if chosen.moment != NOW and where is None:
            counts = self.counts(cls, chosen)
            states = counts if chosen.states is None else set(chosen.states)
            return sum(counts.get(state, 0) for state in states)

        def answer(question: Question[Any]) -> int:
            return sum(records for (records,) in question.rows(["count(*)"], ""))

        return self.ask(cls, chosen, where, [], answer, is_brief=True)

    def stuck(
        self, cls: type[A], longer: timedelta, state: str | Sequence[str] | None, limit: int | None
    ) -> list[tuple[A, datetime]]:
        """As `Engine.stuck`."""
        codec, lifecycle, chosen = self._registry[cls], cls.lifecycle, self.selection(cls)
        since = max(self._call_context.now() - duration("longer_than", longer), -(2**62))
        most = _ALL if limit is None else count("limit", limit)

        def ask(ready: Ready) -> list[tuple[A, datetime]]:
            among = self.counts(cls, chosen) if state is None else _states(lifecycle, state)
            waiting = chosen._replace(states=sorted(set(among) - self.final_states(cls)))
            if not ready.id:
                return []
            found = by_state.stuck(self._store, codec, ready.id, waiting, since, most)
            loaded = loading.matched(self._store, codec, list(found), NOW)
            return [(loaded[each.record], from_micros(at)) for each, at in found.items()]

        return self.read(cls, ask)

    def final_states(self, cls: type[Aggregate]) -> frozenset[str]:
        """A type's terminal states, or for cases, those that an import has named."""
        if cls is not Case:
            return cls.lifecycle.terminal
        codec, tenant = self._registry[Endings], self._call_context.over(Case, query=True).tenant
        record = Key(codec.name, tenant, Case.__stored_name__)
        for _, found, _ in loading.marked(self._store, codec, [record]):
            if not isinstance(found, loading.Gone):
                return frozenset(found.aggregate.states)
        return frozenset()

    def lookup(self, cls: type[A], name: str, key: Id, moment: Moment = NOW) -> list[A]:
        """As `Engine.lookup`."""
        return sorted(self.holders(cls, name, key, moment), key=lambda r: (r.id, r.tenant or ""))

    def holders(self, cls: type[A], name: str, key: Id, moment: Moment = NOW) -> list[A]:
        """The records that hold a key, in the order in which they came by it."""
        codec, scope = self._registry[cls], self._call_context.over(cls, query=True)
        if name not in cls.lifecycle.lookups:
            raise unknown(f"claim or index of {codec.name}", name, cls.lifecycle.lookups, Miswired)
        if key == "":
            return []
        moment = log.by_position(self._store, moment)
        wanted, unit = lookup_key(name, id_text(key)), self._call_context.unit()

        def ask(ready: Ready) -> list[A]:
            holders, then = self._lookups.holders(codec, scope, name, wanted, moment), moment
            if ready.reached != CURRENT:
                # Other code has written since, and a record may no longer hold the key.
                bound = CURRENT if moment.position is None else moment.position
                then = moment._replace(position=min(bound, ready.reached))
            versions = log.versions(self._store, holders, then)
            return list(loading.matched(self._store, codec, versions, then).values())

        if unit is not None and moment == NOW:
            with unit.lock:
                found = unit.holders(codec, scope, name, wanted)
        else:
            found = self.read(cls, ask)
        return [record for record in found if scope.sees(record.workspace or "")]


def _states(lifecycle: Lifecycle, state: str | Sequence[str]) -> list[str]:
    """The states that a caller names."""
    given = state if isinstance(state, list | tuple | set | frozenset) else [state]
    names = [checked("a state", name) for name in given]
    for name in names:
        if not lifecycle.open_ended and name not in lifecycle.states:
            raise unknown("state", name, lifecycle.states)
    if len(names) > _MOST_STATES:
        raise LimitExceeded(f"a query may name {_MOST_STATES:,} states")
    return names


def _are_columns(codec: Codec[Any], names: set[str]) -> bool:
    """Whether the present table alone can answer for all of these names."""
    return all(name in TIMES or codec.columns.is_kept(name) for name in names)
