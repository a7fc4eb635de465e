"""Current state for types whose code is not at hand."""

from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.schema import EVENTS, STATE


def fill(db: Database, type: str) -> None:
    """Rows with no data, which count as stale: queries by state are right, and reads replay."""
    same = f"FROM {EVENTS} x WHERE x.type = e.type AND x.tenant = e.tenant AND x.id = e.id"
    db.write(
        f"INSERT INTO {STATE} SELECT type, tenant, id, version, target, workspace, at, "
        f"(SELECT max(x.at) {same} AND x.source <> x.target), 0, 0, '', '', '', 0 FROM {EVENTS} e "
        f"WHERE type = :type AND version = (SELECT max(x.version) {same})",
        {"type": type},
    )
