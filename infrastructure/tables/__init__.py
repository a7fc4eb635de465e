"""Tables as people save them, read as text, and the times and numbers in their columns."""

from erstwhile.infrastructure.tables.numbers import NumberColumn
from erstwhile.infrastructure.tables.opening import open_table
from erstwhile.infrastructure.tables.table import Table
from erstwhile.infrastructure.tables.times import TimeColumn

__all__ = ["NumberColumn", "Table", "TimeColumn", "open_table"]
