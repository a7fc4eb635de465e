"""The SQLite and PostgreSQL stores, the codec and the file readers."""
