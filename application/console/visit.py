"""One request: its parameters, what it may see, and how things are shown."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta, tzinfo
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urlencode

from jinja2 import Environment, PackageLoader, StrictUndefined

from erstwhile.domain.cases import ActivityRecorded
from erstwhile.domain.errors import InvalidInput, ScopeRequired
from erstwhile.domain.model.actors import kind_of
from erstwhile.domain.model.events import Record
from erstwhile.domain.model.scope import Scope
from erstwhile.domain.model.text import checked
from erstwhile.engine import Engine, require_engine
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.parsing import typed_time
from erstwhile.presenting.views import flattened
from erstwhile.runtime.registry import RESERVED

T = TypeVar("T")
Page = tuple[str, dict[str, Any]]
_SLOW = 0.05


def _span(length: timedelta) -> str:
    seconds = length.total_seconds()
    units = (("day", 86400), ("hour", 3600), ("minute", 60))
    unit, size = next((pair for pair in units if seconds >= pair[1]), ("second", 1))
    return f"{int(seconds // size):,} {unit}{'s' * (seconds // size != 1)}"


def _shown(value: Any, most: int = 2000) -> str:
    if isinstance(value, list | tuple):
        text = ", ".join(_shown(each, most) for each in value[:200])
    elif isinstance(value, Mapping):
        text = ", ".join(f"{key}: {_shown(each, most)}" for key, each in value.items())
    else:
        text = "\N{EM DASH}" if value is None else str(value)
    return text if len(text) <= most else text[: most - 1] + "\N{HORIZONTAL ELLIPSIS}"


class Site:
    """What requests share."""

    def __init__(self, engine: Engine, zone: tzinfo) -> None:
        require_engine(engine)
        self.engine, self.zone = engine, zone
        self.browser, self.registry = engine._browser, engine._types
        self.templates = Environment(
            loader=PackageLoader(__package__),
            autoescape=True,
            undefined=StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        self.templates.filters |= {
            "when": self._when,
            "span": _span,
            "shown": _shown,
            "kind": kind_of,
            "short": lambda name: name.removeprefix(RESERVED),
            "number": "{:,}".format,
        }
        self._kept: dict[object, tuple[int, float, Any]] = {}

    def _when(self, moment: datetime) -> str:
        with suppress(OverflowError):
            moment = moment.astimezone(self.zone)
        return moment.replace(tzinfo=None).isoformat(" ", "seconds")

    def kept(self, key: object, compute: Callable[[], T]) -> T:
        """A slow result is used again while the log has not grown, or for half a minute."""
        position, now = self.engine.position(), time.monotonic()
        kept = self._kept.get(key)
        if kept and (kept[0] == position or now < kept[1]):
            result: T = kept[2]
            return result
        result = compute()
        if time.monotonic() - now > _SLOW:
            if len(self._kept) > 500:
                self._kept.clear()
            self._kept[key] = position, now + 30, result
        return result


class Line(NamedTuple):
    """An event in a list. `record` is None if this code cannot read it."""

    position: int
    record: Record | None
    data: dict[str, Any]
    title: str = ""


def line(record: Record) -> Line:
    """An event with its data laid flat. A case's goes by its activity."""
    if isinstance(event := record.event, ActivityRecorded):
        return Line(record.position, record, dict(event.attributes), event.activity)
    data = event.model_dump(mode="json", exclude={"token_hash"}, exclude_none=True)
    for name in ("act", "at", "key") if record.type.startswith(RESERVED) else ():
        data.pop(name, None)  # Bookkeeping, which would crowd out the rest.
    return Line(
        record.position,
        record,
        flattened({k: v for k, v in data.items() if v not in ({}, [])}),
        record.name,
    )


class Visit:
    """`scopes` has each type that the visitor may see, with the scope that applies to it."""

    def __init__(self, site: Site, query: dict[str, str], scope: Scope) -> None:
        self.site, self.engine, self.scope = site, site.engine, scope
        self.browser, self.registry = site.browser, site.registry
        self.query = {name: value for name, value in query.items() if value}
        self.scopes: dict[str, Scope] = {}
        for name, codec in self.registry.by_name.items():
            with suppress(ScopeRequired):
                self.scopes[name] = scope.over(codec.cls, query=True)

    def types(self) -> list[str]:
        """The application's own types, and the built-in ones for people that have records."""
        used = {name for name in ("case", f"{RESERVED}card") if self._has_records(name)}
        return [n for n in self.scopes if n in used or not (n.startswith(RESERVED) or n == "case")]

    def _has_records(self, name: str) -> bool:
        return name in self.scopes and self.browser.has_records(name, self.scopes[name])

    def codec(self) -> Codec[Any]:
        """The type that the request names."""
        return self.registry.named(self.query.get("type", ""))

    def number(self, name: str) -> int | None:
        """A parameter that is a whole number."""
        text = self.query.get(name)
        if text is not None and not (text.isascii() and text.isdecimal() and len(text) < 19):
            raise InvalidInput(f"{name} must be a whole number, not {text[:40]!r}")
        return None if text is None else int(text)

    def time(self, name: str) -> datetime | None:
        """A parameter that is a time."""
        return typed_time(self.query[name], self.site.zone) if name in self.query else None

    @contextmanager
    def in_tenant(self) -> Iterator[None]:
        """The scope for one record. Only a visitor who may see every tenant chooses it."""
        tenant = self.query.get("tenant") if self.scope.everything else None
        with self.browser.within(Scope.of(tenant) if tenant else self.scope):
            yield

    def events(self, limit: int, type: str | None = None) -> tuple[list[Line], int]:
        """The latest events that match the request's filters, and where the earlier ones end."""
        before = min(self.number("before") or 2**62, self.engine.position() + 1)
        scopes = {name: scope for name, scope in self.scopes.items() if type in (None, name)}
        event, actor = (
            self.query.get(name) and checked(name, self.query[name]) for name in ("event", "actor")
        )
        found, reached = self.browser.latest(scopes, before, limit, event, actor)
        lines = [
            line(each)
            if isinstance(each, Record)
            else Line(each.position, None, {"problem": each.problem})
            for each in found
        ]
        return lines, reached

    def link(self, page: str, **params: Any) -> str:
        """A relative URL, so that it holds wherever the console is mounted."""
        if not self.scope.everything:
            params.pop("tenant", None)
        if params.get("type"):
            params["type"] = (
                params["type"].removeprefix(RESERVED)
                if self._is_short(params["type"])
                else params["type"]
            )
        query = urlencode(
            {name: value for name, value in params.items() if value not in (None, "")}
        )
        return f"{page}?{query}" if query else page

    def _is_short(self, type: str) -> bool:
        return type.removeprefix(RESERVED) not in self.registry.by_name

    def render(self, template: str, values: dict[str, Any]) -> str:
        """A page."""
        types = [] if template in ("error.html", "chart.svg") else self.types()
        common = {
            "link": self.link,
            "query": self.query,
            "scope": self.scope,
            "zone": self.site.zone,
        }
        return self.site.templates.get_template(template).render(
            common | {"types": types, "here": None} | values
        )
