"""The options that every command takes, those that several do, and what they stand for."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import datetime, tzinfo
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from typer import Argument, Option

from erstwhile.domain.cases import Case
from erstwhile.domain.errors import InvalidInput, LimitExceeded
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.filters import Filter, Group, to_filter
from erstwhile.domain.model.identity import SYSTEM, Actor
from erstwhile.engine import Engine
from erstwhile.infrastructure.store.base import NoStore
from erstwhile.infrastructure.store.opening import open_store
from erstwhile.infrastructure.store.sqlite.connecting import MEMORY
from erstwhile.operations.apps import open_app
from erstwhile.parsing import in_zone, parse_filter, parse_time, parse_zone
from erstwhile.projections.read_models.time_in_state import TimeInState
from erstwhile.projections.state.generations import on_trial

_LARGEST = 2**28

SHARED_VALUES = {"--db", "--app", "--tenant", "--workspace", "--tz"}
SHARED_FLAGS = {"--json", "--all-tenants"}


def flag(name: str, **settings: Any) -> Any:
    """An option that takes no value, so that --help shows none."""
    return Option(name, metavar="", **settings)


TypeName = Annotated[str, Argument(metavar="TYPE", help="The type's stored name.")]
Id = Annotated[str, Argument(metavar="ID", help="The record's id.")]
At = Annotated[str | None, Option(metavar="TIME", help="As it was at this time.")]
KnownAt = Annotated[str | None, Option(metavar="TIME", help="As the store knew it at this time.")]
Position = Annotated[
    int | None, Option(metavar="N", min=0, help="As it was at this position in the log.")
]
Limit = Annotated[int | None, Option(metavar="N", min=0, help="At most this many.")]
States = Annotated[list[str] | None, Option(metavar="NAME", help="In this state; may be repeated.")]
Filters = Annotated[
    list[str] | None, Option(metavar="FILTER", help="Such as 'age > 30'; may be repeated.")
]
Csv = Annotated[bool, flag("--csv", help="Print CSV that is safe to open in a spreadsheet.")]


ActorName = Annotated[str | None, Option(metavar="NAME", help="Who is acting.")]
AsSystem = Annotated[bool, flag("--as-system", help="Act as SYSTEM, which needs no role.")]
PublicKey = Annotated[
    str | None, Option(metavar="FILE", help="The checkpoint must be signed by this key, in PEM.")
]


def _shared(*names: str, **settings: Any) -> Any:
    return Option(*names, rich_help_panel="Shared options", **settings)


class Hosted(NamedTuple):
    """A framework's engine, and the `--app` with which another process opens its like."""

    engine: Engine
    app: str


HOSTED: ContextVar[Hosted | None] = ContextVar("erstwhile.hosted", default=None)


@dataclass
class Shared:
    """Where the store is, whose code reads it, and how to print."""

    db: Annotated[
        str, _shared(metavar="URL", envvar="ERSTWHILE_DB", help="A file or a postgresql:// URL.")
    ] = "erstwhile.db"
    app: Annotated[
        str | None,
        _shared(metavar="CODE", envvar="ERSTWHILE_APP", help="Your code, as module:attribute."),
    ] = None
    tenant: Annotated[str | None, _shared(metavar="NAME", help="Work in this tenant.")] = None
    workspace: Annotated[
        str | None, _shared(metavar="NAME", help="Work in this workspace of the tenant.")
    ] = None
    all_tenants: Annotated[
        bool, _shared("--all-tenants", metavar="", help="Query every tenant.")
    ] = False
    tz: Annotated[str, _shared(metavar="ZONE", help="The zone of times that have no offset.")] = (
        "UTC"
    )
    json: Annotated[bool, _shared("--json", metavar="", help="Print JSON alone.")] = False

    def __post_init__(self) -> None:
        if hosted := HOSTED.get():
            self.db, self.app = hosted.engine.internals.store.url, hosted.app

    @contextmanager
    def engine(self, *, create: bool = False, or_empty: bool = False) -> Iterator[Engine]:
        """The application's engine, inside the chosen scope.

        A missing store is an error, unless `create` makes it or `or_empty` stands in for it.
        """
        if self.tenant is None and self.workspace is not None:
            raise InvalidInput("--workspace needs --tenant")
        if self.tenant is not None and self.all_tenants:
            raise InvalidInput("give --tenant or --all-tenants, not both")
        with on_trial(), self._opened(create, or_empty) as engine, ExitStack() as stack:
            if self.tenant is not None:
                stack.enter_context(engine.scope(self.tenant, self.workspace))
            if self.all_tenants:
                stack.enter_context(engine.unscoped())
            yield engine

    def _opened(self, create: bool, or_empty: bool) -> AbstractContextManager[Engine]:
        if hosted := HOSTED.get():
            return nullcontext(hosted.engine)
        url = self.db
        try:
            # An engine would migrate an old store, for good. Only `erstwhile migrate` does that.
            open_store(url, create=False).close()
        except NoStore:
            if not (create or or_empty):
                raise
            url = url if create else MEMORY
        return open_app(Engine, self.app or [TimeInState(Case)], url)

    def type(self, engine: Engine, name: str) -> type[Aggregate]:
        """The class stored as `name`."""
        try:
            cls: type[Aggregate] = engine.internals.types.named(name).cls
        except InvalidInput as error:
            hint = "" if self.app else "; name your own types with --app module:attribute"
            raise InvalidInput(f"{error}{hint}") from None
        return cls

    def zone(self) -> tzinfo:
        """The zone that `--tz` names."""
        return parse_zone("--tz", self.tz)

    def time(self, text: str | None) -> datetime | None:
        """The time that an option gives, in the zone of `--tz`."""
        zone = self.zone()
        return None if text is None else parse_time(text, zone)


@dataclass
class Past:
    """The options that choose a moment to read. With none of them it is the present."""

    at: At = None
    position: Position = None
    known_at: KnownAt = None

    def keywords(self, shared: Shared) -> dict[str, Any]:
        """The moment, as the engine's calls take it."""
        return {
            "at": shared.time(self.at),
            "position": self.position,
            "known_at": shared.time(self.known_at),
        }


def filter_of(
    shared: Shared, engine: Engine, cls: type[Aggregate], texts: list[str] | None
) -> Filter | None:
    """What a record must match, or None. A time without an offset is in the zone of `--tz`."""
    parts = [parse_filter(text) for text in texts or () if text.strip()]
    if not parts:
        return None
    where = Group("and", (to_filter(part, depth=1) for part in parts))
    return in_zone(where, engine.internals.browser.time_fields(cls), shared.zone())


def bytes_of(file: str) -> bytes:
    """A file's content, or for - that of standard input."""
    with sys.stdin.buffer if file == "-" else Path(file).open("rb") as stream:
        content = stream.read(_LARGEST + 1)
    if len(content) > _LARGEST:
        raise LimitExceeded(f"{file} is over the limit of {_LARGEST // 2**20} MiB")
    return content


def text_of(file: str) -> str:
    """The same as text, with or without a byte-order mark."""
    try:
        return bytes_of(file).decode("utf-8-sig")
    except UnicodeError:
        raise InvalidInput(
            f"{file} is not UTF-8 text; save it as UTF-8 (Windows PowerShell's > writes UTF-16)"
        ) from None


def key_in(file: str | None) -> bytes | None:
    """The key that an option names."""
    return None if file is None else bytes_of(file)


def chosen_actor(actor: str | None, as_system: bool) -> Actor | None:
    """The actor that `--actor` and `--as-system` name."""
    if as_system and actor is not None:
        raise InvalidInput("give --actor or --as-system, not both")
    return SYSTEM if as_system else actor
