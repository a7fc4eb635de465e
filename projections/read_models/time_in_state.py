"""A shipped projection: how long each record has spent in each state."""

from datetime import datetime, timedelta

from pydantic import BaseModel

from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Record
from erstwhile.domain.model.identity import fitted
from erstwhile.projections.read_models.projection import Projection


class Stay(BaseModel):
    """One record in one state. `spent` covers ended visits; `since` dates the present one."""

    id: str
    state: str
    visits: int = 0
    spent: timedelta = timedelta(0)
    since: datetime | None = None


class TimeInState(Projection[Stay]):
    """A row for each record of one type and each state that it has been in."""

    row = Stay
    indexes = ("id", ("state", "since"))

    def __init__(self, cls: type[Aggregate]) -> None:
        self.types = [cls]
        plain = "".join(c if c.isalnum() else "_" for c in cls.__stored_name__.lower())
        self.name = f"time_in_state_{plain}"[:48]

    def keys(self, record: Record) -> list[str]:
        if record.source == record.target:
            return []
        return [_key(record, state) for state in (record.source, record.target) if state]

    def fold(self, key: str, row: Stay | None, record: Record) -> Stay:
        row = row or Stay(id=record.id, state=record.target)
        if row.since is None:
            row.visits, row.since = row.visits + 1, record.at
        else:
            row.spent, row.since = row.spent + (record.at - row.since), None
        return row


def _key(record: Record, state: str) -> str:
    return fitted(f"{len(record.id)}:{record.id}:{state}")
