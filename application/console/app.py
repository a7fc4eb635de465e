"""The ASGI application: its routes, each behind the authorisation callback."""

import inspect
from collections.abc import Awaitable, Callable
from datetime import UTC, tzinfo
from typing import Any

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from erstwhile.console.access import Authorize
from erstwhile.console.grants import REFUSAL, scope_of
from erstwhile.console.site import HEADERS, PATHS, Site
from erstwhile.domain.errors import DefinitionError
from erstwhile.engine import Engine

Endpoint = Callable[[Request], Awaitable[Response]]


def console(engine: Engine, *, authorize: Authorize, zone: tzinfo = UTC) -> Starlette:
    """The console, to mount in your application.

    `authorize(request)`, plain or async, returns a tenant, a (tenant, workspace), `ALL_TENANTS`,
    True for what belongs to no tenant, or anything false to refuse.
    """
    if not callable(authorize):
        raise DefinitionError("a mounted console needs an authorize callback")
    site = Site(engine, zone)

    def guarded(path: str) -> Endpoint:
        async def endpoint(request: Request) -> Response:
            access: Any = await run_in_threadpool(authorize, request)
            if inspect.isawaitable(access):
                access = await access
            if (scope := scope_of(access)) is None:
                raise HTTPException(403, REFUSAL)
            reply = await run_in_threadpool(site.respond, path, dict(request.query_params), scope)
            return Response(reply.content, reply.status, HEADERS, reply.media_type)

        return endpoint

    routes = [Route(f"/{path}", guarded(path)) for path in PATHS]
    return Starlette(routes=routes, exception_handlers={HTTPException: _refusal})


def _refusal(request: Request, error: Exception) -> Response:
    assert isinstance(error, HTTPException)
    headers = {**HEADERS, **(error.headers or {})}
    return Response(error.detail, error.status_code, headers=headers, media_type="text/plain")
