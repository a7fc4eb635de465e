"""The database: the log, its schema and migrations, and the rows that lie beside it."""
