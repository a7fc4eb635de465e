"""What a web framework sends: a result as plain JSON data, or an error with its HTTP status."""

import dataclasses
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

from pydantic import TypeAdapter
from pydantic_core import to_jsonable_python

from erstwhile.domain import errors
from erstwhile.domain.model.snapshots import Snapshots

SERVER_FAULT = 500
# The first that fits counts. Those at the top are refusals that only the code can have caused.
_STATUSES: tuple[tuple[type[Exception], int], ...] = (
    (errors.DefinitionError, SERVER_FAULT),
    (errors.UnknownEvent, SERVER_FAULT),
    (errors.EffectLoop, SERVER_FAULT),
    (errors.WrongStage, SERVER_FAULT),
    (errors.AccessDenied, 403),
    (errors.NotFound, 404),
    (errors.Conflict, 409),
    (errors.Refused, 422),
    (errors.StoreBusy, 503),
    (errors.StoreUnavailable, 503),
    (errors.RebuildRequired, 503),
    (errors.ProjectionBehind, 503),
)


def status_of(error: Exception) -> int:
    """500 for any error that is not the client's to mend, nor likely to pass."""
    return next((status for cls, status in _STATUSES if isinstance(error, cls)), SERVER_FAULT)


def body_of(error: Exception) -> dict[str, Any]:
    """What a client may be told. The store's own messages name servers and files."""
    if status_of(error) >= SERVER_FAULT:
        return {"detail": "The service is busy. Try again soon.", "error": "Unavailable"}
    ours = next(cls for cls in type(error).__mro__ if cls.__module__ == errors.__name__)
    # A client's text may hold a lone surrogate, which JSON in UTF-8 cannot.
    body: dict[str, Any] = {"detail": _encodable(str(error)), "error": ours.__name__}
    if isinstance(error, errors.InvalidValue):
        body["errors"] = {
            _encodable(name): list(map(_encodable, reasons))
            for name, reasons in error.errors.items()
        }
    return body


def _encodable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()


def to_json_data(result: object) -> Any:
    """Whatever a call has returned, as the dicts, lists and scalars that FastAPI would send."""
    if dataclasses.is_dataclass(result) or isinstance(result, Snapshots):
        cls: type = type(result)
        return _adapter(cls).dump_python(result, mode="json")
    if isinstance(result, Mapping):
        return to_jsonable_python({key: to_json_data(held) for key, held in result.items()})
    if isinstance(result, list | tuple | Iterator):
        return list(map(to_json_data, result))
    return to_jsonable_python(result, bytes_mode="base64")


@cache
def _adapter(cls: type) -> TypeAdapter[Any]:
    return TypeAdapter(cls)
