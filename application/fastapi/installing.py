"""Gives each request its actor and scope, and turns our errors into responses."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from inspect import Parameter, iscoroutinefunction
from typing import Any

from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.requests import HTTPConnection, Request
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send

from erstwhile.aio.engine import AsyncEngine
from erstwhile.domain.errors import DefinitionError, ErstwhileError
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.fields import signature_of
from erstwhile.engine import Engine
from erstwhile.presenting.sending import SERVER_FAULT, body_of, status_of
from erstwhile.runtime.call_context import WebRequest

Callback = Callable[[Request], Any]


def install(
    app: Starlette,
    engine: Engine | AsyncEngine,
    *,
    actor: Callback | None = None,
    scope: Callback | None = None,
) -> None:
    """Set the actor and the scope for every route, and answer our errors with HTTP statuses.

    Each callback takes the request. `scope` returns a tenant, a (tenant, workspace) or None.
    """
    if not isinstance(engine, Engine | AsyncEngine):
        raise DefinitionError(f"install takes an Engine or an AsyncEngine, not {engine!r}")
    if app.middleware_stack is not None:
        raise DefinitionError("call install before the application starts, and not in its lifespan")
    _require_callback("actor", actor)
    _require_callback("scope", scope)
    # Last, and so innermost: the callbacks see what the other middleware has found out.
    app.user_middleware.append(Middleware(_InRequest, engine, actor, scope))
    app.add_exception_handler(ErstwhileError, _respond)
    _teach_encoder()


def _teach_encoder() -> None:
    """For an `Explanation`'s class and error, where a route has no return type."""
    with suppress(ImportError):
        from fastapi.encoders import ENCODERS_BY_TYPE, encoders_by_class_tuples

        ENCODERS_BY_TYPE.setdefault(type(Event), lambda cls: getattr(cls, "__stored_name__", None))
        encoders_by_class_tuples[str] += (ErstwhileError,)


def _require_callback(name: str, callback: Callback | None) -> None:
    if callback is None:
        return
    parameters = list(signature_of(callback).parameters.values()) if callable(callback) else []
    defaults = [each.default for each in parameters]
    is_dependency = any(type(each).__module__.startswith("fastapi") for each in defaults) or any(
        hasattr(each.annotation, "__metadata__") for each in parameters
    )
    if not parameters or is_dependency or Parameter.empty in defaults[1:]:
        raise DefinitionError(
            f"{name} must be a function of the request alone, such as "
            f"`lambda request: request.state.{name}`, and not {callback!r}"
        )


class _InRequest:
    def __init__(
        self,
        app: ASGIApp,
        engine: Engine | AsyncEngine,
        actor: Callback | None,
        scope: Callback | None,
    ) -> None:
        self._app, self._engine, self._callbacks = app, engine, (actor, scope)

    async def __call__(self, asgi: Scope, receive: Receive, send: Send) -> None:
        if asgi["type"] == "lifespan":
            return await self._app(asgi, receive, send)
        request = Request(asgi) if asgi["type"] == "http" else HTTPConnection(asgi)
        answers = [await _answer(callback, request) for callback in self._callbacks]
        engine = self._engine
        blocking = (await engine.__aenter__()).sync if isinstance(engine, AsyncEngine) else engine
        with blocking.internals.call_context.using(request=WebRequest(*answers)):
            await self._app(asgi, receive, send)


async def _answer(callback: Callback | None, request: Any) -> Callable[[], Any] | None:
    """An async callback is awaited now, since the calls that need its answer cannot wait."""
    if callback is None:
        return None
    if not iscoroutinefunction(callback) and not iscoroutinefunction(type(callback).__call__):
        return partial(callback, request)
    try:
        answer = await callback(request)
    except Exception as error:
        return partial(_raise, error)  # Only for a route that uses the engine.
    return lambda: answer


def _raise(error: Exception) -> None:
    raise error


async def _respond(request: Request, error: Exception) -> Response:
    status = status_of(error)
    if status == SERVER_FAULT or request.scope["type"] != "http":
        raise error  # So that it is logged, like any other bug.
    headers = {"retry-after": "1"} if status > SERVER_FAULT else None
    return JSONResponse(body_of(error), status, headers)
