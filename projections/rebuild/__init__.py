"""Building derived rows from the log, and comparing them with it."""
