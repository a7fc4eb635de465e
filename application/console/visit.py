"""One request: its parameters, and what it may see."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from datetime import datetime, tzinfo
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urlencode

from erstwhile.console.cache import ResultCache
from erstwhile.console.hiding import SECRET_FIELDS
from erstwhile.domain.errors import InvalidInput, NotFound, ScopeRequired
from erstwhile.domain.memberships.invitation import Invitation
from erstwhile.domain.memberships.membership import Membership
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.filters import Filter, to_filter
from erstwhile.domain.model.identity import SHARED, Scope, checked
from erstwhile.engine import Engine
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.parsing import in_zone, parse_filter, parse_time
from erstwhile.runtime.registry import RESERVED

T = TypeVar("T")
_FURTHEST = 10**9
_OF_QUESTIONS = {"type", "state", "where", "at", "q", "sort", "paths", "from", "to", "for"}
_BUILT_IN_WITH_A_PAGE = ("case", f"{RESERVED}card")
_TEAMS = (Membership.__stored_name__, Invitation.__stored_name__)


class Page(NamedTuple):
    """The name of a template, and the values that fill it."""

    template: str
    values: dict[str, Any]


class Visit:
    """`scopes` has each type that the visitor may see, with the scope that applies to it.

    A guest is a visitor who shares the records of no tenant with tenants that it may not know of.
    """

    def __init__(
        self,
        engine: Engine,
        *,
        cache: ResultCache,
        zone: tzinfo,
        query: dict[str, str],
        scope: Scope,
    ) -> None:
        self.engine = engine
        self.browser = engine.internals.browser
        self.flows = engine.internals.flows
        self.registry = engine.internals.types
        self.cache = cache
        self.zone = zone
        self.query = {name: value for name, value in query.items() if value}
        self.scope = scope
        self.is_guest = bool(scope.tenant)
        self._remembered: dict[object, Any] = {}
        self.scopes: dict[str, Scope] = {}
        for name, codec in self.registry.by_name.items():
            with suppress(ScopeRequired):
                self.scopes[name] = scope.over(codec.cls, query=True)

    def admitted(self, has_tenants: bool) -> AbstractContextManager[None]:
        """The block for a page. Where there are tenants, a visitor who has none is a guest too."""
        if self.scope != SHARED:
            return nullcontext()
        self.is_guest = has_tenants or self.browser.has_tenants()
        if self.is_guest:
            self.scopes = {name: each for name, each in self.scopes.items() if name not in _TEAMS}
        return self.browser.reading_as(frozenset(() if self.is_guest else [""]))

    def remembered(self, key: object, compute: Callable[[], T]) -> T:
        """A result that is computed once for this request, and less often still if it is slow."""
        if key not in self._remembered:
            self._remembered[key] = self.cache.get((key, self.scope), compute)
        result: T = self._remembered[key]
        return result

    def may_see_team(self, record: Aggregate) -> bool:
        """The members of what all tenants share may belong to another tenant."""
        return not self.is_guest or record.tenant is not None

    def rows(self, size: int) -> range:
        """The rows of the page that the request names, and one more, which tells of a next page."""
        start = min(self.number("skip") or 0, _FURTHEST)
        return range(start, start + size + 1)

    def where(self, cls: type[Aggregate]) -> Filter | None:
        """The request's filter."""
        if "where" not in self.query or not self.query["where"].strip():
            return None
        where = to_filter(parse_filter(self.query["where"]), depth=1)
        return in_zone(where, self.browser.time_fields(cls), self.zone)

    def again(self, page: str, **changes: Any) -> str:
        """A link with this request's parameters, from the first row unless `changes` say more."""
        kept = {name: value for name, value in self.query.items() if name in _OF_QUESTIONS}
        return self.link(page, **kept | changes)

    def types(self) -> list[str]:
        """The application's own types, and cases and cards if there are any."""
        return [name for name in self.scopes if self._is_listed(name)]

    def _is_listed(self, name: str) -> bool:
        if name in _BUILT_IN_WITH_A_PAGE:
            return self.browser.has_records(name, self.scopes[name])
        return not name.startswith(RESERVED)

    def codec(self) -> Codec[Any]:
        """The type that the request names."""
        codec = self.registry.named(self.query.get("type", ""))
        if codec.name in _TEAMS and codec.name not in self.scopes:
            raise NotFound(f"{codec.name.removeprefix(RESERVED)} is shown only within a tenant")
        if (secret := SECRET_FIELDS.get(codec.name)) and self._asks_about(secret):
            raise InvalidInput(f"{secret} may hold a secret, so it cannot be asked about here")
        return codec

    def _asks_about(self, field: str) -> bool:
        return any(field in self.query.get(name, "") for name in ("where", "sort", "by", "of"))

    def text(self, name: str) -> str | None:
        """A parameter that is text such as a store could hold."""
        return checked(name, self.query[name]) if name in self.query else None

    def number(self, name: str) -> int | None:
        """A parameter that is a whole number."""
        text = self.query.get(name)
        if text is None:
            return None
        if not (text.isascii() and text.isdecimal() and len(text) < 19):
            raise InvalidInput(f"{name} must be a whole number, not {text[:40]!r}")
        return int(text)

    def time(self, name: str) -> datetime | None:
        """A parameter that is a time."""
        return parse_time(self.query[name], self.zone) if name in self.query else None

    @contextmanager
    def in_tenant(self) -> Iterator[None]:
        """The scope for one record. Only a visitor who may see every tenant chooses it."""
        tenant = self.query.get("tenant") if self.scope.everything else None
        with self.browser.within(Scope.of(tenant) if tenant else self.scope):
            yield

    def link(self, page: str, **params: Any) -> str:
        """A relative URL, so that it holds wherever the console is mounted."""
        if not self.scope.everything:
            params.pop("tenant", None)
        if params.get("type"):
            params["type"] = self._shortest_name(params["type"])
        given = {name: value for name, value in params.items() if value not in (None, "")}
        return f"{page}?{urlencode(given)}" if given else page

    def _shortest_name(self, type: str) -> str:
        """A built-in type drops its prefix, unless the application has a type of that name."""
        short = type.removeprefix(RESERVED)
        return type if short in self.registry.by_name else short
