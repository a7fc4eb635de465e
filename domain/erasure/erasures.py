"""What the log keeps of an erasure: who, when, why and which positions, and never the values."""

from base64 import b64decode, b64encode
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

from pydantic import BaseModel

from erstwhile.domain.erasure.personal import Path
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.lifecycle import Lifecycle, Transition

ERASURE = "erstwhile.erasure"
TOMBSTONE = "erstwhile.tombstone"
_HASH_BYTES = 32


class Tombstone(Event, name=TOMBSTONE):
    """What is left in the place of each event of a record that was wholly erased."""


class Trace(BaseModel, frozen=True):
    """The first event that had a person's name or address, so that a backup can be asked for it."""

    position: int
    recorded_at: int
    place: Literal["actor", "member", "address", "context"]
    path: tuple[str | int, ...] = ()  # where in the context


class KnownMark(BaseModel, frozen=True):
    """A `Personal` mark that some version of the code has declared, as the store remembers it."""

    type: str
    event: str  # or "" for the record's own fields
    version: int
    path: Path  # With `within` and `key`, it is as in `JsonPlace`.
    within: str
    key: str
    replacement: str  # as JSON
    default: str  # as JSON

    def __str__(self) -> str:
        steps = ("*" if step is None else str(step) for step in self.path)
        return ".".join((self.event or self.type, *steps))


class ErasureRequest(BaseModel, frozen=True):
    """What was to be erased. It holds nothing personal, so it can be kept anywhere."""

    erasure: str
    kind: Literal["fields", "record", "person", "tenant"]
    reason: str
    tenant: str | None = None
    type: str | None = None
    id: str | None = None
    fields: tuple[str, ...] = ()
    field_ids: tuple[str, ...] = ()  # A backup may have them under other names, or unmarked.
    context: tuple[str, ...] = ()
    pseudonym: str | None = None
    traces: tuple[Trace, ...] = ()
    marks: tuple[KnownMark, ...] = ()  # A backup may be older than some of them.


class Rewriting(NamedTuple):
    """The salted hashes of one event's erasable columns, before an erasure and after it."""

    position: int
    before: bytes
    after: bytes


class Erased(Event, name="erased"):
    """The events at `positions`, of these records of one type, were rewritten.

    A large erasure has many such events, and the last is `finished`.
    """

    request: ErasureRequest
    type: str
    ids: tuple[str, ...]
    positions: tuple[int, ...]
    hashes: str
    finished: bool

    def __for_others__(self) -> Event:
        return self.model_copy(update={"request": self.request.model_copy(update={"reason": ""})})

    def rewritings(self) -> Iterator[Rewriting]:
        """What it commits to."""
        hashes = b64decode(self.hashes)
        for number, position in enumerate(self.positions):
            pair = hashes[2 * _HASH_BYTES * number : 2 * _HASH_BYTES * (number + 1)]
            yield Rewriting(position, pair[:_HASH_BYTES], pair[_HASH_BYTES:])


def packed_hashes(rewritings: Iterable[Rewriting]) -> str:
    """The `hashes` of an `Erased`."""
    return b64encode(b"".join(each.before + each.after for each in rewritings)).decode()


class Erasure(Aggregate, name=ERASURE, scoped="optional"):
    """One part of an erasure. It lies in the scope of the records that it has rewritten."""

    lifecycle = Lifecycle(Transition(Erased, to="done"), terminal=["done"], snapshots=[])


def erasure_id(erasure: str, position: int, type: str) -> str:
    """The id of one part."""
    return f"{erasure}/{position}/{type}"


def type_erased(erasure_id: str) -> str:
    """The type whose records a part has rewritten."""
    return erasure_id.rpartition("/")[2]
