import psycopg
import pytest
import sqlalchemy
from psycopg.conninfo import conninfo_to_dict


@pytest.fixture
def orders(engine, sql):
    """Makes a table of the host's own, and gives a function that lists its ids."""
    sql("CREATE TABLE orders (id integer PRIMARY KEY)")
    return lambda: sorted(id for (id,) in sql("SELECT id FROM orders"))


@pytest.fixture
def alchemy(kind, url):
    """A SQLAlchemy engine on the store's database."""
    if kind == "postgres":
        made = sqlalchemy.create_engine(
            "postgresql+psycopg://", creator=lambda: psycopg.connect(url)
        )
    else:
        made = sqlalchemy.create_engine(f"sqlite:///{url}")
    yield made
    made.dispose()


def for_asyncpg(url):
    """The keywords with which asyncpg reaches the same schema."""
    given = conninfo_to_dict(url)
    return {
        "host": given["host"],
        "port": int(given.get("port", 5432)),
        "user": given["user"],
        "password": given.get("password"),
        "database": given["dbname"],
        "server_settings": {"search_path": given["options"].partition("search_path=")[2]},
    }
