"""Reads the files among a caller's values."""

import os
from collections.abc import Mapping
from typing import Any

from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.values.types.files import MAX_FILE_BYTES, Upload


def with_files_read(values: Mapping[str, Any]) -> Mapping[str, Any]:
    """Values with an `Upload` for each file. A write may be retried, and a file reads only once."""
    if not isinstance(values, Mapping):
        raise InvalidInput(f"values must be a mapping of field names, not {type(values).__name__}")
    for name in values:
        if not isinstance(name, str):
            raise InvalidInput(f"a field's name must be a string, not {type(name).__name__}")
    uploads = {
        name: _read(raw)
        for name, raw in values.items()
        if hasattr(raw, "__fspath__") or callable(getattr(raw, "read", None))
    }
    return {**values, **uploads} if uploads else values


def _read(source: Any) -> Upload | OSError:
    try:
        if isinstance(source, os.PathLike):
            with open(source, "rb") as file:
                return _read(file)
        name = getattr(source, "name", None)
        filename = os.path.basename(name) if isinstance(name, str) else None
        return Upload(source.read(MAX_FILE_BYTES + 1), filename)
    except OSError as error:
        return error  # It becomes that field's fault.
