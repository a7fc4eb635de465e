"""Moves the log of an application that was written with `eventsourcing` into an engine."""

import threading
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

from eventsourcing.application import Application, LocalNotificationLog
from eventsourcing.persistence import Notification

from erstwhile.domain.errors import Miswired
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.identity import SYSTEM
from erstwhile.domain.model.times import from_micros
from erstwhile.engine import Engine, require_engine
from erstwhile.infrastructure.codec.fingerprint import digest
from erstwhile.runtime.unit_of_work import UnitOfWork

Translate = Callable[[Any], Iterable[tuple[Any, ...]] | None]
_BATCH = 500
_PAUSE = 0.1
_OPTIONS = {"actor", "metadata", "tenant", "workspace"}


class _Translated(NamedTuple):
    cls: type[Aggregate]
    id: Any
    event: Event
    options: dict[str, Any]


def move_in(
    engine: Engine,
    application: Application[Any],
    translate: Translate,
    *,
    until: threading.Event | None = None,
    timers: bool = False,
) -> int:
    """Fire what `translate` makes of each new event of `application`, and count what was stored.

    It returns once it has caught up, or with `until`, follows the log until that is set.
    """
    require_engine(engine)
    move = _Move(engine, application, translate)
    moved = 0
    with engine.importing(timers=timers):
        while True:
            is_last = until is None or until.is_set()
            moved += move.catch_up()
            if until is None or is_last:
                return moved
            until.wait(_PAUSE)


class _Move:
    """Each event has a key, so none is stored twice. The checkpoint only saves reading again."""

    def __init__(self, engine: Engine, application: Application[Any], translate: Translate) -> None:
        self._engine, self._application, self._translate = engine, application, translate
        self._log = LocalNotificationLog(application.recorder, section_size=_BATCH)
        if engine.internals.call_context.unit() is not None:
            raise Miswired("move_in commits as it goes, so call it outside a transaction")
        self._checkpoint = (
            f"moved {digest(application.name, *engine.internals.call_context.scope())}"
        )

    def catch_up(self) -> int:
        store, moved = self._engine.internals.store, 0
        reached = int(store.setting(self._checkpoint) or 0)
        while notifications := self._log.select(start=reached + 1, limit=_BATCH):
            moved += self._engine.internals.transactions.atomically(
                partial(self._stage, notifications)
            )
            reached = notifications[-1].id
            store.set_setting(self._checkpoint, str(reached))
        return moved

    def _stage(self, notifications: Sequence[Notification], unit: UnitOfWork) -> int:
        before = len(unit.events)
        for notification in notifications:
            try:
                theirs: Any = self._application.mapper.to_domain_event(notification)
                for number, item in enumerate(_listed(self._translate(theirs))):
                    key = f"{self._application.name}:{notification.id}:{number}"
                    self._fire(item, theirs.timestamp, key, unit)
            except Exception as error:
                error.add_note(f"while moving notification {notification.id}, {notification.topic}")
                raise
        return len(unit.events) - before

    def _fire(self, item: _Translated, at: Any, key: str, unit: UnitOfWork) -> None:
        engine, options = self._engine, dict(item.options)
        tenant, workspace = options.pop("tenant", None), options.pop("workspace", None)
        with nullcontext() if tenant is None else engine.scope(tenant, workspace):
            codec, record, _ = engine.internals.reader.address(item.cls, item.id)
            head = unit.head(codec, record)
            if unit.keyed(record, key) or record in unit.erased:
                return
            if head is not None:
                at = max(at, from_micros(head.at))  # Its writers' clocks may have differed.
            if codec.lifecycle.restricted or codec.lifecycle.creator:
                options.setdefault("actor", SYSTEM)
            engine.fire(item.cls, item.id, item.event, at=at, key=key, **options)


def _listed(items: Iterable[Any] | None) -> list[_Translated]:
    translated = []
    for item in items or ():
        match item:
            case (cls, id, Event() as event):
                translated.append(_Translated(cls, id, event, {}))
            case (cls, id, Event() as event, dict() as options) if options.keys() <= _OPTIONS:
                translated.append(_Translated(cls, id, event, options))
            case _:
                raise Miswired(
                    "translate must return or yield items like (Type, id, event), each perhaps "
                    f"with a dict of {', '.join(sorted(_OPTIONS))}"
                )
    return translated
