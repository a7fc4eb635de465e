from contextlib import ExitStack
from uuid import uuid4

import psycopg
import pytest


@pytest.fixture
def new_role(url, sql):
    """Makes a role that may use the store's schema, and returns its name and its URL."""

    def drop(name):
        with psycopg.connect(url, autocommit=True) as connection:
            connection.execute(f"DROP OWNED BY {name} CASCADE; DROP ROLE {name}")

    with ExitStack() as stack:

        def make(rights="USAGE"):
            name, [(schema,)] = f"role_{uuid4().hex}", sql("SELECT current_schema()")
            sql(f"CREATE ROLE {name}; GRANT {rights} ON SCHEMA {schema} TO {name}")
            stack.callback(drop, name)
            return name, f"{url}%20-crole%3D{name}"

        yield make
