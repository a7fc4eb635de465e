"""Reads events that were stored under an earlier name or version."""

import json
from collections.abc import Callable
from functools import partial

from pydantic_core import to_json

from erstwhile.domain.model.events import Event, topic

Decoder = Callable[[str], Event]


def decoders(event: type[Event], current: Decoder) -> dict[str, Decoder]:
    """A decoder for everything that the log may call this event."""
    return {
        topic(name, version): (
            current if version == event.__version__ else partial(_upcast, event, version, current)
        )
        for name in (*event.__aliases__, event.__stored_name__)
        for version in range(1, event.__version__ + 1)
    }


def _upcast(event: type[Event], stored: int, current: Decoder, text: str) -> Event:
    data = json.loads(text)
    for version in range(stored, event.__version__):
        try:
            data = event.__upcasters__[version](data)
        except Exception as error:
            raise ValueError(f"the upcaster from version {version} raised {error!r}") from error
    return current(to_json(data, bytes_mode="base64").decode())
