"""A cursor that reads and writes the same values on any connection.

A host may register its own adapters, even for the whole process, and a session's settings change
how times and floats are spelt. So this has adapters of its own, and results come in binary.
"""

from datetime import UTC, datetime, timedelta
from typing import Any

import psycopg
from psycopg import postgres
from psycopg.abc import Buffer
from psycopg.adapt import AdaptersMap, Loader
from psycopg.pq import Format
from psycopg.rows import tuple_row
from psycopg.types.array import register_all_arrays
from psycopg.types.numeric import Int8BinaryDumper

from erstwhile.infrastructure.store.rows import Row

_EPOCH = datetime(2000, 1, 1, tzinfo=UTC)


class _UtcLoader(Loader):
    """psycopg's own goes by way of the session's time zone, which overflows near the year 9999."""

    format = Format.BINARY

    def load(self, data: Buffer) -> datetime:
        return _EPOCH + timedelta(microseconds=int.from_bytes(data, signed=True))


def _adapters() -> AdaptersMap:
    adapters = AdaptersMap(types=postgres.types)
    postgres.register_default_adapters(adapters)
    register_all_arrays(adapters)
    adapters.register_loader("timestamptz", _UtcLoader)
    # One integer type, so that each statement is prepared once.
    adapters.register_dumper(int, Int8BinaryDumper)
    return adapters


ADAPTERS = _adapters()


class Cursor(psycopg.RawCursor[Row]):
    """It takes numbered parameters, and gives tuples."""

    def __init__(self, connection: psycopg.Connection[Any], **_: Any) -> None:
        super().__init__(connection, row_factory=tuple_row)

    @property
    def adapters(self) -> AdaptersMap:
        return ADAPTERS
