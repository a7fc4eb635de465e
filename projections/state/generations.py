"""Each type's state for this code: ready for a reader, current for a writer."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

from erstwhile.domain.built_in import BUILT_IN
from erstwhile.domain.errors import DefinitionError, RebuildRequired, StoreBusy, StoreError
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.codec.marks import declared
from erstwhile.infrastructure.store import generations, log, marks, rewriting
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.batch import Behind
from erstwhile.infrastructure.store.database import NoSuchTable, NotPermitted
from erstwhile.infrastructure.store.generations import Ready, readers_lock
from erstwhile.infrastructure.store.rows import CURRENT, STATE_KIND, UNBUILT, Generation
from erstwhile.projections.rebuild.builder import Builder
from erstwhile.projections.rebuild.publishing import HEARTBEAT_EVERY
from erstwhile.projections.state.building import StateDerivation

T = TypeVar("T")

_ON_TRIAL = ContextVar("erstwhile.on_trial", default=False)


@contextmanager
def on_trial() -> Iterator[None]:
    """A block whose code may never be deployed, so that opening a store leaves no marks there."""
    token = _ON_TRIAL.set(True)
    try:
        yield
    finally:
        _ON_TRIAL.reset(token)


class StateGenerations:
    """A commit writes its own generation's rows, and what other code wrote is folded in here."""

    def __init__(
        self,
        store: Store,
        codecs: Mapping[str, Codec[Any]],
        clock: Callable[[], int],
        timeout: float,
    ) -> None:
        self._store, self._codecs, self._clock = store, codecs, clock
        self._builders = {
            codec: Builder(store, StateDerivation(codec, store, store), clock, timeout)
            for codec in codecs.values()
        }
        self._refreshed_at: dict[str, int] = {}
        # What each type's last commit used. It is a guess, which the next commit checks.
        self._last_used: dict[Codec[Any], int] = {}
        self._marks = {
            codec: declared(codec) for codec in self._builders if codec.cls not in BUILT_IN
        }
        self._declared: set[Codec[Any]] = set()
        self._guarded = frozenset(
            codec for codec in codecs.values() if codec.lifecycle.guards_teams
        )
        self._declared_guarded = frozenset[Codec[Any]]()

    def builder(self, codec: Codec[Any]) -> Builder:
        """What builds one type's rows."""
        return self._builders[codec]

    def note_use(self, codec: Codec[Any], now: int | None = None) -> None:
        """Keep a type's generation from being dropped."""
        self._builders[codec].note_use(self._clock() if now is None else now)

    def declare(self, codec: Codec[Any]) -> None:
        """Have the store know a type's personal fields, before this code writes any."""
        if self._marks.get(codec) and codec not in self._declared:
            with self._store.apart_if_possible(), self._store.about():
                marks.remember(self._store, self._marks[codec])
                if not self._store.in_transaction():  # which might yet be rolled back
                    self._declared.add(codec)

    def guard(self, codec: Codec[Any]) -> None:
        """Note that roles restrict a type whose lifecycle does not say so."""
        self._guarded |= {codec}

    def declare_guarded(self) -> None:
        """Have the store know whose roles restrict something, before this code writes anything."""
        if (guarded := self._guarded) != self._declared_guarded:
            types = {codec.name for codec in guarded} | {"" for codec in guarded if codec.scoped}
            with self._store.apart_if_possible(), self._store.about():
                marks.remember_guarded(self._store, types)
                if not self._store.in_transaction():
                    self._declared_guarded = guarded

    def _declare_if_possible(self, codecs: Collection[Codec[Any]]) -> None:
        """The store may be another by now, as after a restore."""
        self._declared.difference_update(codecs)
        self._declared_guarded = frozenset()
        with suppress(StoreError), self._store.briefly():
            self.declare_guarded()
            for codec in codecs:
                self.declare(codec)

    # Each type's view

    def create_views(self, codecs: Collection[Codec[Any]]) -> None:
        """Give each type that the store has never seen its view, where the role may."""
        if not _ON_TRIAL.get():
            self._declare_if_possible(codecs)
        known = {each.name for each in generations.every(self._store) if each.kind == STATE_KIND}
        new = [codec for codec in codecs if codec.name not in known]
        used = log.with_events(self._store, [codec.name for codec in new]) if new else set()
        with suppress(StoreError), self._store.briefly():
            for codec in new:
                if codec.name not in used:
                    self._builders[codec].generation()
                    self._builders[codec].publisher.publish_if_free()

    def refresh(self, type: str, now: int) -> None:
        """Code that writes or works keeps a type's view, or takes it when its turn has come."""
        refreshed_at = self._refreshed_at.get(type)
        if refreshed_at is None or abs(now - refreshed_at) >= HEARTBEAT_EVERY:
            self._refreshed_at[type] = now
            codec = self._codecs[type]
            self._declare_if_possible([codec])
            builder = self._builders[codec]
            with suppress(StoreError):
                builder.publisher.refresh(builder.all())

    def close(self) -> None:
        """Let other code take the views at once."""
        for builder in self._builders.values():
            builder.publisher.close()

    # Readers

    def read_present(self, codec: Codec[Any], ask: Callable[[Ready], T]) -> T:
        """As `read`, and quicker, for a question that reads the present table alone."""
        store = self._store

        def without_snapshot() -> T:
            ready = generations.own_state(store, codec.name, codec.fingerprint)
            if ready.reached != CURRENT:
                raise Behind
            return ask(ready)

        if store.drops_at_once and not store.in_transaction():
            self.note_use(codec)
            with suppress(Behind, NoSuchTable):
                return rewriting.undisturbed(store, without_snapshot)
        return self.read([codec], lambda found: ask(found[codec.name]))

    def read(self, codecs: Sequence[Codec[Any]], ask: Callable[[dict[str, Ready]], T]) -> T:
        """Call `ask` inside `reading`. A host's transaction has no snapshot to hide an erasure."""

        def asked() -> T:
            with self.reading(*codecs) as found:
                return ask(found)

        if self._store.is_joined():
            return rewriting.undisturbed(self._store, asked, catches_up=True)
        return asked()

    @contextmanager
    def reading(self, *codecs: Codec[Any]) -> Iterator[dict[str, Ready]]:
        """A block whose reads see one moment, with every commit that came before the call.

        Nothing can be caught up inside such a block, so the outermost must name every type.
        """
        store = self._store
        needed = dict.fromkeys(codecs, 0 if store.in_snapshot() else CURRENT)
        for codec in codecs:
            self.note_use(codec)
            store.share(readers_lock(STATE_KIND, codec.name))
        missed: set[int] = set()
        types = [codec.name for codec in codecs]
        while True:
            with store.about(types=types), store.consistent():
                owners = [(codec.name, codec.fingerprint) for codec in codecs]
                found = dict(zip(codecs, generations.own_states(store, owners), strict=True))
                lacking = [codec for codec in codecs if found[codec].reached < needed[codec]]
                dropped = {each.id for each in found.values() if each.id and not each.has_tables}
                # A rebuild may have just replaced one. If it is still there next time, it has not.
                if not lacking and dropped <= missed:
                    yield {codec.name: ready for codec, ready in found.items()}
                    return
            missed |= dropped
            for codec in lacking:
                needed[codec] = self.catch_up(codec)

    def catch_up(self, codec: Codec[Any]) -> int:
        """Fold in every event so far, and return the position of the last."""
        store = self._store
        if store.in_snapshot():
            raise RebuildRequired(f"the state of {codec.name} is still being built for this code")
        with store.apart_if_possible():
            upto = log.position(store)
            self._builders[codec].reach(upto)
            # This only spares the next reader some work, so it does not wait for a busy log.
            if not store.is_joined():
                with suppress(StoreBusy, NotPermitted), store.briefly():
                    self.make_current_if_near(codec)
            self._builders[codec].publisher.publish_if_free()
        # If it could be done apart, the host has written only commits that still wait, and flushing
        # them catches its types up.
        return upto

    def catch_up_if_near(self, codec: Codec[Any]) -> None:
        """Fold in the last few events, where the role may write and that is all that is missing."""
        generation = self._builders[codec].own()
        if generation is not None and generation.checkpoint is not None:
            with suppress(StoreError, RebuildRequired):
                upto = log.position(self._store)
                if self._builders[codec].is_near(generation, upto):
                    # First by itself, so that a role which may not write does not wait.
                    self._builders[codec].step(generation, upto)
                    self.catch_up(codec)

    # Writers

    def guess(self, codecs: Collection[Codec[Any]]) -> dict[str, int] | None:
        """The generations that were current at the last commit, if each type has had one."""
        try:
            return {codec.name: self._last_used[codec] for codec in codecs}
        except KeyError:
            return None

    def prepare(self, codec: Codec[Any], *, required: bool) -> bool:
        """Before a commit takes the log's lock, say whether the generation is worth catching up.

        One that is far behind is `required` only to check a claim. Otherwise the commit leaves its
        derived rows to whoever builds the rest.
        """
        self._last_used.pop(codec, None)
        self._refreshed_at.pop(codec.name, None)
        builder = self._builders[codec]
        if required:
            builder.reach(log.position(self._store))
            return True
        return builder.is_near(builder.help_a_little(), log.position(self._store))

    def make_current(self, codec: Codec[Any]) -> int:
        """Under the log's lock, fold in the last events, and return the generation."""
        generation = self._builders[codec].reach(log.position(self._store))
        if generation.checkpoint is not None:
            with self._store.locked(self._builders[codec].lock):
                generations.update(self._store, generation, checkpoint=None)
        self._last_used[codec] = generation.id
        self._store.last_generations[codec.name, codec.fingerprint] = generation.id
        return generation.id

    def make_current_if_near(self, codec: Codec[Any]) -> None:
        """The same, if little is missing."""
        with self._store.locked():
            generation = self._builders[codec].own()
            if generation and self._builders[codec].is_near(generation, log.position(self._store)):
                self.make_current(codec)

    # The worker

    def step(self, upto: int) -> bool:
        """Do one batch for each type that is behind, and say whether there may be more."""
        more, now = False, self._clock()
        for codec, generation in self.own().items():
            builder = self._builders[codec]
            builder.note_use(now)
            generation = generation or builder.generation()
            if generation.reached < upto:
                # A type whose `scoped` would hide records is refused, and holds up no other.
                with suppress(DefinitionError):
                    builder.step(generation, upto)
                    more = True
            elif generation.checkpoint is not None:
                with suppress(StoreBusy), self._store.briefly():
                    self.make_current_if_near(codec)
                self._refreshed_at.pop(codec.name, None)
            if generation.reached >= upto:
                self.refresh(codec.name, now)
        return more

    def own(self) -> dict[Codec[Any], Generation | None]:
        """This code's generation of each type that has one, or has events and so needs one."""
        found = generations.every(self._store)
        own = {codec: self._builders[codec].own(found) for codec in self._codecs.values()}
        missing = [codec.name for codec, generation in own.items() if generation is None]
        needed = log.with_events(self._store, missing) if missing else set()
        return {codec: each for codec, each in own.items() if each or codec.name in needed}

    def stale(self) -> list[str]:
        """The types whose first build for this code has not ended."""
        own = self.own().items()
        return [codec.name for codec, each in own if each is None or each.reached == UNBUILT]
