"""The running transaction, as guards and effects see it."""

from collections.abc import Mapping
from contextvars import ContextVar
from datetime import datetime
from typing import Any, Protocol

from erstwhile.domain.errors import DefinitionError
from erstwhile.domain.model.aggregate import A
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.identity import Actor, Id


class Transaction(Protocol):
    """What `erstwhile.current()` returns. What it reads with `get` is checked at commit."""

    @property
    def actor(self) -> Actor | None:
        """Who is acting."""

    @property
    def context(self) -> Mapping[str, Any]:
        """The data set by `engine.context(...)`."""

    def now(self) -> datetime:
        """The time by the engine's clock."""

    def get(self, cls: type[A], id: Id, /) -> A:
        """A record as this transaction sees it."""

    def lookup(self, cls: type[A], name: str, key: Id, /) -> list[A]:
        """The records that hold `key` under a claim or an index."""

    def fire(self, cls: type[A], id: Id, event: Event, /, **options: Any) -> A:
        """Fire an event in this transaction, with `Engine.fire`'s keywords. Guards may not."""


RUNNING: ContextVar[Transaction | None] = ContextVar("erstwhile.running", default=None)
DERIVING: ContextVar[str | None] = ContextVar("erstwhile.deriving", default=None)
"""Names the application's code that is running, if a replay runs it again. It may not fire."""


class deriving:
    """A block in which such code runs. It is a class, since one is entered for every record."""

    def __init__(self, code: str) -> None:
        self._code = code

    def __enter__(self) -> None:
        self._token = DERIVING.set(self._code)

    def __exit__(self, *_: object) -> None:
        DERIVING.reset(self._token)


def current() -> Transaction:
    """The running transaction: in a guard, an effect or an `engine.transaction()` block."""
    running = RUNNING.get()
    if running is None:
        raise DefinitionError("current() works only in a guard, an effect or a transaction")
    return running
