"""The ASGI application: routes, authorisation, headers and errors."""

import inspect
from collections.abc import Awaitable, Callable
from datetime import UTC, tzinfo
from functools import partial
from importlib.resources import files
from typing import Any

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from erstwhile.console import lists, overview, record
from erstwhile.console.access import Authorize, scope_of
from erstwhile.console.visit import Page, Site, Visit
from erstwhile.domain.errors import DefinitionError, ErstwhileError, NotFound, StoreError
from erstwhile.domain.model.scope import Scope
from erstwhile.engine import Engine

_HEADERS = {
    "content-security-policy": (
        "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; "
        "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "x-content-type-options": "nosniff",
    "referrer-policy": "no-referrer",
    "cache-control": "no-store",
}
_STATIC = {"console.css": "text/css", "console.js": "text/javascript", "icon.svg": "image/svg+xml"}
_PAGES: dict[str, Callable[[Visit], Page]] = {
    "/": overview.overview,
    "/chart.svg": overview.chart,
    "/record": record.record,
    "/type": lists.of_type,
    "/runs": lists.runs,
    "/run": lists.run,
    "/log": lists.whole_log,
}
Endpoint = Callable[[Request], Awaitable[Response]]


def console(engine: Engine, *, authorize: Authorize, zone: tzinfo = UTC) -> Starlette:
    """The console, to mount in your application.

    `authorize(request)`, plain or async, returns a tenant, a (tenant, workspace), `ALL_TENANTS`,
    True for what belongs to no tenant, or anything false to refuse.
    """
    if not callable(authorize):
        raise DefinitionError("a mounted console needs an authorize callback")
    site = Site(engine, zone)

    def render(page: Callable[[Visit], Page], request: Request, scope: Scope) -> Response:
        visit, status = Visit(site, dict(request.query_params), scope), 200
        with site.browser.visiting(scope):
            try:
                template, values = page(visit)
            except ErstwhileError as error:
                status = (
                    404
                    if isinstance(error, NotFound)
                    else 503
                    if isinstance(error, StoreError)
                    else 400
                )
                told = (
                    "The store cannot be read just now."
                    if status == 503 and not scope.everything
                    else str(error)
                )
                template, values = "error.html", {"message": told, "status": status}
            kind = "image/svg+xml" if template.endswith(".svg") else "text/html"
            return Response(
                visit.render(template, values).encode(errors="replace"), status, _HEADERS, kind
            )

    def guarded(respond: Callable[[Request, Scope], Response]) -> Endpoint:
        async def endpoint(request: Request) -> Response:
            verdict: Any = await run_in_threadpool(authorize, request)
            scope = scope_of(await verdict if inspect.isawaitable(verdict) else verdict)
            return await run_in_threadpool(respond, request, scope)

        return endpoint

    def static(name: str, request: Request, scope: Scope) -> Response:
        return Response(
            files(__package__).joinpath("static", name).read_bytes(), 200, _HEADERS, _STATIC[name]
        )

    def refused(request: Request, error: Exception) -> Response:
        assert isinstance(error, HTTPException)
        return Response(
            error.detail, error.status_code, {**_HEADERS, **(error.headers or {})}, "text/plain"
        )

    routes = [Route(path, guarded(partial(render, page))) for path, page in _PAGES.items()]
    routes += [Route(f"/{name}", guarded(partial(static, name))) for name in _STATIC]
    return Starlette(routes=routes, exception_handlers={HTTPException: refused})
