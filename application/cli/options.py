"""The options that every command takes, and those that several do."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import datetime, tzinfo
from typing import Annotated, Any, NamedTuple

import typer
from typer import Option

from erstwhile.domain.cases import Case
from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.engine import Engine
from erstwhile.infrastructure.store.base import NoStore
from erstwhile.infrastructure.store.opening import open_store
from erstwhile.infrastructure.store.sqlite.locations import MEMORY
from erstwhile.operations.apps import open_app
from erstwhile.parsing import parse_time, parse_zone
from erstwhile.projections.read_models.time_in_state import TimeInState

SHARED_VALUES = {"--db", "--app", "--tenant", "--workspace", "--tz"}
SHARED_FLAGS = {"--json", "--all-tenants"}

TypeName = Annotated[str, typer.Argument(metavar="TYPE", help="The type's stored name.")]
Id = Annotated[str, typer.Argument(metavar="ID", help="The record's id.")]
At = Annotated[str | None, Option(metavar="TIME", help="As it was at this time.")]
KnownAt = Annotated[str | None, Option(metavar="TIME", help="As the store knew it at this time.")]
Position = Annotated[int | None, Option(min=0, help="As it was at this position in the log.")]
Limit = Annotated[int | None, Option(min=0, help="At most this many.")]
States = Annotated[list[str] | None, Option(help="In this state; may be repeated.")]
Filters = Annotated[
    list[str] | None, Option(metavar="FILTER", help="Such as 'age > 30'; may be repeated.")
]
Csv = Annotated[bool, Option("--csv", help="Print CSV that is safe to open in a spreadsheet.")]


def as_system_option(*, verb: str) -> Any:
    """The `--as-system` flag, whose help starts with `verb`."""
    return Option("--as-system", help=f"{verb} as SYSTEM, which needs no role.")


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

    db: Annotated[str, _shared(envvar="ERSTWHILE_DB", help="A file or a postgresql:// URL.")] = (
        "erstwhile.db"
    )
    app: Annotated[
        str | None, _shared(envvar="ERSTWHILE_APP", help="Your code, as module:attribute.")
    ] = None
    tenant: Annotated[str | None, _shared(help="Work in this tenant.")] = None
    workspace: Annotated[str | None, _shared(help="Work in this workspace of the tenant.")] = None
    all_tenants: Annotated[bool, _shared("--all-tenants", help="Query every tenant.")] = False
    tz: Annotated[str, _shared(help="The zone of times that have no offset.")] = "UTC"
    json: Annotated[bool, _shared("--json", help="Print JSON alone.")] = False

    def __post_init__(self) -> None:
        if hosted := HOSTED.get():
            self.db, self.app = hosted.engine._store.url, hosted.app

    @contextmanager
    def engine(self, *, create: bool = False, or_empty: bool = False) -> Iterator[Engine]:
        """The application's engine, inside the chosen scope.

        A missing store is an error, unless `create` makes it or `or_empty` stands in for it.
        """
        if self.tenant is None and self.workspace is not None:
            raise InvalidInput("--workspace needs --tenant")
        if self.tenant is not None and self.all_tenants:
            raise InvalidInput("give --tenant or --all-tenants, not both")
        with self._opened(create, or_empty) as engine, ExitStack() as stack:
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
            cls: type[Aggregate] = engine._types.named(name).cls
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
