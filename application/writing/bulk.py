"""`fire_many`: any number of events of one type, in one commit."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

from erstwhile.domain.errors import InvalidInput, Miswired
from erstwhile.domain.model.actors import AnyActor
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.running import DERIVING
from erstwhile.domain.model.scope import SHARED, Scope
from erstwhile.domain.model.text import Id, checked_id
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store.rows import Key, make_row
from erstwhile.runtime.ambient import Ambient
from erstwhile.runtime.registry import Registry
from erstwhile.runtime.unit_of_work import UnitOfWork, for_one_commit
from erstwhile.writing import sweeping
from erstwhile.writing.transactions import Transactions
from erstwhile.writing.writer import MAX_DEPTH, Writer

Item = tuple[Id, Event] | tuple[Id, Event, Mapping[str, Any]]
"""A record's id, an event, and perhaps options as `fire` takes them."""

_OPTIONS = ("actor", "at", "metadata", "key", "expected_version", "snapshot", "observations")


class Bulk:
    """Loads the records together. Where nothing needs each state, it sweeps through the events."""

    def __init__(
        self, registry: Registry, ambient: Ambient, transactions: Transactions, writer: Writer
    ) -> None:
        self._registry, self._ambient = registry, ambient
        self._transactions, self._writer = transactions, writer

    def fire_many(
        self,
        cls: type[Aggregate],
        events: Iterable[Item],
        actor: AnyActor | None = None,
        metadata: Mapping[str, Any] | None = None,
    ) -> None:
        """As `Engine.fire_many`."""
        ambient, codec = self._ambient, self._registry[cls]
        scope = ambient.scope().over(cls) if codec.scoped else SHARED
        items = _listed(events)
        records = _records(codec, scope, items)
        frame = ambient.frame()
        context = frame.context if metadata is None else frame.merged(metadata, "metadata")
        if items:
            with ambient.using(actor=ambient.actor(actor), context=context):
                self._transactions.atomically(partial(self._stage, codec, scope, items, records))

    def _stage(
        self,
        codec: Codec[Any],
        scope: Scope,
        items: list[Any],
        records: list[Key],
        unit: UnitOfWork,
    ) -> None:
        frame = self._ambient.frame()
        unit.load_to_write(codec, dict.fromkeys(records))
        is_in_place = not (frame.judging or frame.depth > MAX_DEPTH or DERIVING.get())
        is_open = not scope.workspace and codec.cls not in self._registry.doors
        if is_in_place and is_open:
            now = self._ambient.now()
            is_noted = not scope.tenant and (frame.actor or frame.context)
            fired_in = self._ambient.tenant() if is_noted else ""
            if sweeping.stage(codec, records, items, frame, unit, now, fired_in):
                return
        unit.load_keyed(_keys(records, items))
        for index, (id, event, *options) in enumerate(items):
            try:
                self._writer.fire(codec.cls, id, event, **options[0] if options else {})
            except Exception as error:
                error.add_note(_at(index))
                raise


def _listed(events: Iterable[Item]) -> list[Any]:
    if isinstance(events, Mapping | str) or not isinstance(events, Iterable):
        raise Miswired(f"fire_many takes a list of (id, event), not {type(events).__name__}")
    return for_one_commit(events)


def _records(codec: Codec[Any], scope: Scope, items: list[Any]) -> list[Key]:
    """Each item's record. It checks the items' form too."""
    by_id: dict[str, Key] = {}
    records: list[Key] = []
    try:
        for item in items:
            if type(item) is not tuple or len(item) != 2:
                _require_form(item)
            given = item[0]
            record = by_id.get(given) if type(given) is str else None
            if record is None:
                id = checked_id("an id", given, codec.id_bytes)
                record = by_id[id] = make_row(Key, (codec.name, scope.tenant, id))
            records.append(record)
    except (InvalidInput, Miswired) as error:
        error.add_note(_at(len(records)))
        raise
    return records


def _require_form(item: object) -> None:
    match item:
        case (_, _):
            pass
        case (_, _, Mapping() as options):
            if unknown := [name for name in options if name not in _OPTIONS]:
                raise Miswired(f"fire has no option {unknown[0]!r}; it has {', '.join(_OPTIONS)}")
        case _:
            raise Miswired("each item of fire_many is (id, event) or (id, event, options)")


def _keys(records: list[Key], items: list[Any]) -> list[tuple[Key, str]]:
    """The idempotency keys, so that they too are read in one statement."""
    keys = []
    for index, (record, (_, _, *options)) in enumerate(zip(records, items, strict=True)):
        if options and (key := options[0].get("key")) is not None:
            try:
                keys.append((record, checked_id("a key", key)))
            except (InvalidInput, Miswired) as error:
                error.add_note(_at(index))
                raise
    return keys


def _at(index: int) -> str:
    return f"at item {index} of fire_many"
