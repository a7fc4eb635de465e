"""The console's pages and files, for any web framework to serve."""

from collections.abc import Callable
from datetime import tzinfo
from importlib.resources import files
from typing import NamedTuple

from erstwhile.console.cache import ResultCache
from erstwhile.console.pages import (
    chart,
    log,
    overview,
    questions,
    record,
    record_type,
    runs,
    store,
    stuck,
)
from erstwhile.console.templating import load_templates
from erstwhile.console.visit import Page, Visit
from erstwhile.domain.errors import ErstwhileError, NotFound, StoreError
from erstwhile.domain.model.identity import Scope
from erstwhile.engine import Engine, require_engine

HEADERS = {
    "content-security-policy": (
        "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; "
        "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "x-content-type-options": "nosniff",
    "referrer-policy": "no-referrer",
    "cache-control": "no-store",
}
_WITHOUT_TYPE_MENU = ("error.html", "chart.svg", "records.csv")
_MEDIA_TYPES = {"chart.svg": "image/svg+xml", "records.csv": "text/csv"}
_STATIC = {"console.css": "text/css", "console.js": "text/javascript", "icon.svg": "image/svg+xml"}
_PAGES: dict[str, Callable[[Visit], Page]] = {
    "": overview.overview,
    "chart.svg": chart.chart,
    "record": record.record,
    "type": record_type.record_type,
    "records.csv": record_type.records_csv,
    "summary": questions.summary,
    "times": questions.times,
    "changes": questions.changes,
    "moved": questions.moved,
    "stuck": stuck.stuck,
    "store": store.store,
    "runs": runs.runs,
    "run": runs.run,
    "log": log.log,
}
PATHS = (*_PAGES, *_STATIC)


class Reply(NamedTuple):
    """A response, which is to be sent with `HEADERS`."""

    content: bytes
    status: int
    media_type: str


class Site:
    """What requests share. `has_tenants` says so where the store may not show it yet."""

    def __init__(self, engine: Engine, zone: tzinfo, *, has_tenants: bool = False) -> None:
        require_engine(engine)
        self._engine = engine
        self._zone = zone
        self._has_tenants = has_tenants
        self._templates = load_templates(zone)
        self._cache = ResultCache(engine.position, engine.internals.browser.last_erasure)

    def respond(self, path: str, query: dict[str, str], scope: Scope) -> Reply:
        """One of `PATHS`, for a visitor who may see `scope`."""
        if path in _STATIC:
            content = files(__package__).joinpath("static", path).read_bytes()
            return Reply(content, 200, _STATIC[path])
        while True:
            seen = self._cache.erasure
            reply = self._page(path, query, scope)
            # A record that the page had found may have been erased before it was shown.
            if reply.status != 404 or self._cache.note_erasures() == seen:
                return reply

    def _page(self, path: str, query: dict[str, str], scope: Scope) -> Reply:
        visit = Visit(self._engine, cache=self._cache, zone=self._zone, query=query, scope=scope)
        with visit.browser.visiting(scope):
            try:
                with visit.admitted(self._has_tenants):
                    page = _PAGES[path](visit)
                status = 200
            except ErstwhileError as error:
                status = _status(error)
                page = Page("error.html", {"message": _message(error, scope), "status": status})
            content = self._render(visit, page).encode(errors="replace")
        media_type = _MEDIA_TYPES.get(page.template, "text/html")
        return Reply(content, status, media_type)

    def _render(self, visit: Visit, page: Page) -> str:
        common = {
            "link": visit.link,
            "again": visit.again,
            "query": visit.query,
            "scope": visit.scope,
            "zone": self._zone,
            "types": [] if page.template in _WITHOUT_TYPE_MENU else visit.types(),
            "here": None,
        }
        return self._templates.get_template(page.template).render(common | page.values)


def _status(error: ErstwhileError) -> int:
    if isinstance(error, NotFound):
        return 404
    if isinstance(error, StoreError):
        return 503
    return 400


def _message(error: ErstwhileError, scope: Scope) -> str:
    if _status(error) == 503 and not scope.everything:
        return "The store cannot be read just now."
    return str(error)
