"""Damages a store behind the engine's back."""

import sqlite3
from contextlib import closing


def tamper(url, statement):
    with closing(sqlite3.connect(url, isolation_level=None)) as connection:
        connection.execute(statement)
