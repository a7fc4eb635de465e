"""Events, and the record of one in the log."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict

from erstwhile.domain.text import stored_name

STORED = ConfigDict(
    extra="forbid", ser_json_bytes="base64", val_json_bytes="base64", validate_by_name=True
)


class Event(BaseModel):
    """Something that happened. Subclass it, with a field for each fact."""

    model_config = STORED | ConfigDict(frozen=True)

    __stored_name__: ClassVar[str]

    def __init_subclass__(cls, *, name: str | None = None, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls.__stored_name__ = stored_name(cls.__name__.partition("[")[0], name)


@dataclass(frozen=True, slots=True)
class Record:
    """One event as the log holds it.

    `position`, `transaction` and `cause` are positions in the log. They, and `recorded_at`,
    are settled by the commit: until then the first two are 0.
    """

    type: str
    id: str
    tenant: str | None
    workspace: str | None
    version: int
    position: int
    name: str
    event: Event
    source: str | None
    target: str
    actor: str | None
    at: datetime
    recorded_at: datetime
    metadata: Mapping[str, Any]
    key: str | None
    transaction: int
    cause: int | None
    aggregate: Any = None  # the state after the event, for a projection that `needs_state`
