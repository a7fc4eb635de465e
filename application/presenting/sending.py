"""Results as plain JSON data, for a framework that does not know pydantic."""

import dataclasses
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

from pydantic import TypeAdapter
from pydantic_core import to_jsonable_python

from erstwhile.domain.model.snapshots import Snapshots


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
