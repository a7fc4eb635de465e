"""Each type's state for this code: ready for a reader, current for a writer."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from erstwhile.domain.errors import RebuildRequired, StoreBusy, StoreError
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store import generations, log
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.rows import CURRENT, STATE_KIND, UNBUILT, Generation
from erstwhile.projections.rebuild.builder import Builder, readers_lock
from erstwhile.projections.rebuild.catching_up import CatchingUp
from erstwhile.projections.state.derivation import StateDerivation

_OWN = f"SELECT coalesce({generations.OWN_STATE}, 0), {generations.OWN_STATE_REACHED}"


class Ready(NamedTuple):
    """A generation that may be read, and the position up to which it is complete."""

    id: int
    reached: int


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
        self._types = {
            codec: CatchingUp(
                Builder(store, StateDerivation(codec, store, store), clock), clock, timeout
            )
            for codec in codecs.values()
        }
        # What each type's last commit used. It is a guess, which the next commit checks.
        self._last_used: dict[Codec[Any], int] = {}

    def builder(self, codec: Codec[Any]) -> Builder:
        """What builds one type's rows."""
        return self._types[codec].builder

    def note_use(self, codec: Codec[Any], now: int | None = None) -> None:
        """Keep a type's generation from being dropped."""
        self._types[codec].note_use(self._clock() if now is None else now)

    # Readers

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
        while True:
            with store.consistent():
                found = {codec: self._ready(codec) for codec in codecs}
                lacking = [codec for codec in codecs if found[codec].reached < needed[codec]]
                if not lacking:
                    yield {codec.name: ready for codec, ready in found.items()}
                    return
            for codec in lacking:
                needed[codec] = self.catch_up(codec)

    def _ready(self, codec: Codec[Any]) -> Ready:
        [row] = self._store.read(_OWN, {"type": codec.name, "fingerprint": codec.fingerprint})
        return Ready(*row)

    def catch_up(self, codec: Codec[Any]) -> int:
        """Fold in every event so far, and return the position of the last."""
        store = self._store
        if store.in_snapshot():
            raise RebuildRequired(f"the state of {codec.name} is still being built for this code")
        upto = log.position(store)
        self._types[codec].reach(upto)
        # This only spares the next reader some work, so it does not wait for a busy log.
        with suppress(StoreBusy), store.apart_if_possible(), store.briefly():
            if not store.is_joined():
                self._make_current_if_near(codec)
        return upto

    def catch_up_if_near(self, codec: Codec[Any]) -> None:
        """Fold in the last few events, where the role may write and that is all that is missing."""
        generation = self.builder(codec).own()
        if generation is not None and generation.checkpoint is not None:
            with suppress(StoreError, RebuildRequired):
                if self._types[codec].is_near(generation, log.position(self._store)):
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
        catching_up = self._types[codec]
        if required:
            catching_up.reach(log.position(self._store))
            return True
        return catching_up.is_near(catching_up.help(), log.position(self._store))

    def make_current(self, codec: Codec[Any]) -> int:
        """Under the log's lock, fold in the last events, and return the generation."""
        generation = self._types[codec].reach(log.position(self._store))
        if generation.checkpoint is not None:
            with self._store.locked(self.builder(codec).lock):
                generations.update(self._store, generation, checkpoint=None)
        self._last_used[codec] = generation.id
        return generation.id

    def _make_current_if_near(self, codec: Codec[Any]) -> None:
        with self._store.locked():
            generation = self.builder(codec).own()
            if generation and self._types[codec].is_near(generation, log.position(self._store)):
                self.make_current(codec)

    # The worker

    def step(self, upto: int) -> bool:
        """Do one batch for each type that is behind, and say whether there may be more."""
        more, now = False, self._clock()
        for codec, generation in self.own().items():
            catching_up = self._types[codec]
            catching_up.note_use(now)
            generation = generation or catching_up.generation()
            if generation.reached < upto:
                catching_up.builder.step(generation, upto)
                more = True
            elif generation.checkpoint is not None:
                with suppress(StoreBusy), self._store.briefly():
                    self._make_current_if_near(codec)
        return more

    def own(self) -> dict[Codec[Any], Generation | None]:
        """This code's generation of each type that has one, or has events and so needs one."""
        found = generations.every(self._store)
        own = {codec: self.builder(codec).own(found) for codec in self._codecs.values()}
        missing = [codec.name for codec, generation in own.items() if generation is None]
        needed = log.with_events(self._store, missing) if missing else set()
        return {codec: each for codec, each in own.items() if each or codec.name in needed}

    def stale(self) -> list[str]:
        """The types whose first build for this code has not ended."""
        own = self.own().items()
        return [codec.name for codec, each in own if each is None or each.reached == UNBUILT]
