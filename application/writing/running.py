"""What `erstwhile.current()` and `engine.transaction()` hand out."""

from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Any, TypeVar

from erstwhile.domain.errors import DefinitionError
from erstwhile.domain.model.aggregate import A
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.fields import signature_of
from erstwhile.domain.model.identity import Actor, Id
from erstwhile.domain.model.times import from_micros
from erstwhile.reading.finder import Finder
from erstwhile.reading.reader import Reader
from erstwhile.runtime.call_context import CallContext
from erstwhile.writing.writer import Writer

T = TypeVar("T")


class RunningTransaction:
    """The domain's `Transaction`. It finds the running one through the context."""

    def __init__(
        self, call_context: CallContext, reader: Reader, finder: Finder, writer: Writer
    ) -> None:
        self._call_context, self._reader, self._finder, self._writer = (
            call_context,
            reader,
            finder,
            writer,
        )

    @property
    def actor(self) -> Actor | None:
        return self._call_context.actor()

    @property
    def context(self) -> Mapping[str, Any]:
        return self._call_context.frame().data()

    def now(self) -> datetime:
        return from_micros(self._call_context.now())

    def get(self, cls: type[A], id: Id, /) -> A:
        return self._reader.get(cls, id)

    def lookup(self, cls: type[A], name: str, key: Id, /) -> list[A]:
        return self._finder.lookup(cls, name, key)

    def fire(self, cls: type[A], id: Id, event: Event, /, **options: Any) -> A:
        return self._writer.fire(cls, id, event, **options)


def called(block: Callable[..., T], transaction: object) -> T:
    """Call the function that `transact` was given, with the transaction if it takes one."""
    if not callable(block):
        raise DefinitionError(f"transact takes a function, not {block!r}")
    try:
        signature_of(block).bind()
    except TypeError:
        return block(transaction)
    return block()
