"""Gives each request its actor and tenant, and turns our errors into responses."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import AbstractContextManager
from contextvars import copy_context
from functools import partial
from typing import Any

from asgiref.sync import iscoroutinefunction, markcoroutinefunction
from django.conf import settings
from django.core.exceptions import PermissionDenied
from django.http import FileResponse, Http404, HttpRequest, HttpResponse, JsonResponse
from django.urls import get_resolver

from erstwhile.django import config, singleton
from erstwhile.presenting.sending import SERVER_FAULT, body_of, status_of
from erstwhile.runtime.call_context import WebRequest

Serving = Callable[[], AbstractContextManager[None]]


def user_id(request: HttpRequest) -> Any:
    """The primary key of the user who is logged in, or None."""
    user = getattr(request, "user", None)
    return user.pk if user is not None and user.is_authenticated else None


class Middleware:
    """Takes the actor from `request.user`, and the tenant from the callback in the settings."""

    sync_capable = async_capable = True

    def __init__(self, get_response: Callable[[HttpRequest], Any]) -> None:
        self._get_response = get_response
        self._is_async = iscoroutinefunction(get_response)
        if self._is_async:
            markcoroutinefunction(self)

    def __call__(self, request: HttpRequest) -> Any:
        # Django imports the views at its first request. What they make then is of no tenant.
        if hasattr(settings, "ROOT_URLCONF"):
            _ = get_resolver().url_patterns
        actor, tenant = config.callback("ACTOR") or user_id, config.callback("TENANT")
        asked = WebRequest(partial(actor, request), partial(tenant, request) if tenant else None)
        serving = partial(singleton.get().internals.call_context.using, request=asked)
        if self._is_async:
            return _awaited(partial(self._get_response, request), serving)
        with serving():
            return _streamed(self._get_response(request), serving)

    def process_exception(self, request: HttpRequest, error: Exception) -> HttpResponse | None:
        """Answer an error that the view has not caught, unless it is the server's own fault."""
        status = status_of(error)
        if status == SERVER_FAULT:
            return None
        body = body_of(error)
        if "text/html" not in request.headers.get("accept", ""):
            return JsonResponse(body, status=status)
        if status in (403, 404):
            # Django then shows the project's own page for that status.
            raise (PermissionDenied if status == 403 else Http404)(body["detail"]) from error
        return HttpResponse(body["detail"], "text/plain; charset=utf-8", status)


async def _awaited(get_response: Callable[[], Awaitable[Any]], serving: Serving) -> Any:
    with serving():
        return _streamed(await get_response(), serving)


def _streamed(response: Any, serving: Serving) -> Any:
    """A streamed response goes on using the engine after the view has returned."""
    if response.streaming and not isinstance(response, FileResponse):
        each = _async_chunks if response.is_async else _chunks
        response.streaming_content = each(response.streaming_content, serving)
    return response


def _chunks(chunks: Iterator[bytes], serving: Serving) -> Iterator[bytes]:
    with serving():
        context = copy_context()
    while (chunk := context.run(next, chunks, None)) is not None:
        yield chunk


async def _async_chunks(chunks: AsyncIterator[bytes], serving: Serving) -> AsyncIterator[bytes]:
    with serving():
        async for chunk in chunks:
            yield chunk
