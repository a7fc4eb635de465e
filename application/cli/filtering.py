"""Turns the `--where` options into one filter."""

from erstwhile.cli.options import Shared
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.filters import Filter, Group, to_filter
from erstwhile.engine import Engine
from erstwhile.parsing import parse_filter
from erstwhile.parsing.zones import in_zone


def filter_of(
    shared: Shared, engine: Engine, cls: type[Aggregate], texts: list[str] | None
) -> Filter | None:
    """What a record must match, or None. A time without an offset is in the zone of `--tz`."""
    parts = [parse_filter(text) for text in texts or () if text.strip()]
    if not parts:
        return None
    where = Group("and", (to_filter(part, depth=1) for part in parts))
    return in_zone(where, engine._browser.time_fields(cls), shared.zone())
