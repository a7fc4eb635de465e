"""The ASGI application: its routes, each behind the authorisation callback."""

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

from erstwhile.console.access import Authorize, scope_of
from erstwhile.console.pages import chart, log, overview, record, record_type, runs
from erstwhile.console.site import HEADERS, Site
from erstwhile.console.visit import Page, Visit
from erstwhile.domain.errors import DefinitionError
from erstwhile.domain.model.scope import Scope
from erstwhile.engine import Engine

_STATIC = {"console.css": "text/css", "console.js": "text/javascript", "icon.svg": "image/svg+xml"}
_PAGES: dict[str, Callable[[Visit], Page]] = {
    "/": overview.overview,
    "/chart.svg": chart.chart,
    "/record": record.record,
    "/type": record_type.record_type,
    "/runs": runs.runs,
    "/run": runs.run,
    "/log": log.log,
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

    def guarded(respond: Callable[[Request, Scope], Response]) -> Endpoint:
        async def endpoint(request: Request) -> Response:
            access: Any = await run_in_threadpool(authorize, request)
            if inspect.isawaitable(access):
                access = await access
            return await run_in_threadpool(respond, request, scope_of(access))

        return endpoint

    routes = [Route(path, guarded(partial(site.respond, page))) for path, page in _PAGES.items()]
    routes += [Route(f"/{name}", guarded(partial(_static_file, name))) for name in _STATIC]
    return Starlette(routes=routes, exception_handlers={HTTPException: _refusal})


def _static_file(name: str, request: Request, scope: Scope) -> Response:
    content = files(__package__).joinpath("static", name).read_bytes()
    return Response(content, headers=HEADERS, media_type=_STATIC[name])


def _refusal(request: Request, error: Exception) -> Response:
    assert isinstance(error, HTTPException)
    headers = {**HEADERS, **(error.headers or {})}
    return Response(error.detail, error.status_code, headers=headers, media_type="text/plain")
