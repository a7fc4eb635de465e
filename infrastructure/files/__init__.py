"""Tables as people save them, read as text, and the times and numbers in their columns."""

from erstwhile.infrastructure.files.numbers import NumberColumn
from erstwhile.infrastructure.files.opening import open_table
from erstwhile.infrastructure.files.table_file import TableFile
from erstwhile.infrastructure.files.times import TimeColumn

__all__ = ["NumberColumn", "TableFile", "TimeColumn", "open_table"]
