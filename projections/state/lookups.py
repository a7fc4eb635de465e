"""Claims and indexes: which records held a key, and when."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from erstwhile.domain.errors import RebuildRequired
from erstwhile.domain.model.scope import Scope
from erstwhile.domain.model.times import NOW, Moment
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.database import packed
from erstwhile.infrastructure.store.rows import Key, named
from erstwhile.infrastructure.store.schema import EVENTS, LOOKUPS, OUTBOX


def held(moment: Moment, table: str = "") -> str:
    """SQL for the look-up rows that hold at `moment`, whose bounds are its parameters."""
    if moment == NOW:
        return f"{table}closed = 0"
    begun = " AND ".join(f"{table}since_{name} <= :{name}" for name in moment.bounds())
    not_ended = " OR ".join(f"{table}until_{name} > :{name}" for name in moment.bounds())
    return f"{table}closed IN (0, 1) AND {begun} AND ({table}closed = 0 OR {not_ended})"


def since(store: Store, type: str, name: str) -> dict[Key, int]:
    """Every record that holds a key of one index, and from which position."""
    rows = store.read(
        f"SELECT type, tenant, id, since_position FROM {LOOKUPS} "
        "WHERE type = :type AND name = :name AND closed = 0",
        {"type": type, "name": name},
    )
    return {Key(type, tenant, id): position for type, tenant, id, position in rows}


def is_open(store: Store, record: Key, name: str, key: str) -> bool:
    """Whether a record holds a key, going by the stored rows."""
    where = f"{log.OF_RECORD} AND name = :name AND closed = 0 AND key = :key"
    params = log.params(record, name=name, key=key)
    return bool(store.read(f"SELECT 1 FROM {LOOKUPS} WHERE {where}", params))


class DueTimer(NamedTuple):
    """A timer whose time has come. `position` is that of the event which started it."""

    position: int
    handler: str
    type: str
    tenant: str
    workspace: str


def due(store: Store, timers: Sequence[tuple[str, str]], now: str) -> list[DueTimer]:
    """Some due timers that the outbox lacks."""
    handler = "'timer ' || l.name || ' ' || l.key"
    sql = store.for_each(
        {"type": "text", "name": "text"},
        f"l.since_position, {handler}, l.type, l.tenant, "
        f"(SELECT workspace FROM {EVENTS} WHERE position = l.since_position)",
        f"{LOOKUPS} l",
        "l.type = w.type AND l.name = w.name AND l.closed = 0 AND l.key <= :now AND (SELECT 1 "
        f"FROM {OUTBOX} o WHERE o.position = l.since_position AND o.handler = {handler}) IS NULL",
    )
    return named(DueTimer, store.read(f"{sql} LIMIT 200", {"wanted": packed(timers), "now": now}))


def setting(codec: Codec[Any]) -> str:
    """The name under which the store notes which code wrote a type's look-ups."""
    return f"lookups {codec.name}"


class Lookups:
    """Reads look-ups, provided that they were written by the code that is now running."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._readable: set[str] = set()
        self._announced: set[str] = set()

    def holders(
        self, codec: Codec[Any], scope: Scope, name: str, key: str, moment: Moment = NOW
    ) -> list[Key]:
        """The records of the scope's tenant that hold `key`, longest first."""
        self.require(codec)
        rows = self._store.read(
            f"SELECT type, tenant, id FROM {LOOKUPS} WHERE type = :type AND name = :name "
            f"AND {held(moment)} AND key = :key {'AND tenant = :tenant' * (not scope.everything)} "
            "ORDER BY since_position",
            {"type": codec.name, "name": name, "key": key, "tenant": scope.tenant}
            | moment.bounds(),
        )
        return named(Key, rows)

    def are_current(self, codec: Codec[Any]) -> bool:
        """Whether the stored look-ups of this type are what its code would derive."""
        # In this order, because the first writer makes the note before its first event.
        if not log.has_events(self._store, codec.name):
            return True
        if self._store.setting(setting(codec)) != codec.lookup_fingerprint:
            return False
        if not self._store.is_joined():
            self._readable.add(codec.name)
        return True

    def require(self, codec: Codec[Any]) -> None:
        """Refuse to answer from look-ups that other code wrote."""
        if codec.name not in self._readable and not self.are_current(codec):
            raise RebuildRequired(
                f"the claims and indexes of {codec.name} have changed: run `erstwhile rebuild` "
                "or engine.rebuild()"
            )

    def announce(self, codec: Codec[Any]) -> None:
        """Before this engine's first write of a type, note which code its look-ups follow."""
        if codec.name not in self._announced:
            store, name = self._store, setting(codec)
            if store.setting(name) != codec.lookup_fingerprint:
                with store.locked():
                    if store.setting(name) != codec.lookup_fingerprint:
                        # Rows from two versions of the code are right for neither.
                        mixed = log.has_events(store, codec.name)
                        store.set_setting(name, None if mixed else codec.lookup_fingerprint)
            if not store.is_joined():  # The host may yet roll the note back.
                self._announced.add(codec.name)
