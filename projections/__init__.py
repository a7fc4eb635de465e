"""Everything derived from the log, and the queries over it."""
