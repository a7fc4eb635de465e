"""An application with personal data, and a search for it in all that a store keeps."""

import subprocess
from datetime import date
from io import BytesIO
from pathlib import Path
from typing import Annotated

from psycopg.conninfo import conninfo_to_dict
from pydantic import BaseModel

from erstwhile import (
    Aggregate,
    Event,
    Lifecycle,
    Personal,
    Projection,
    Transition,
    snapshots,
)
from tests.support.postgres import programs

SECRET = "zq7marker"
NOBODY = "erased@example.invalid"


class Address(BaseModel):
    street: Annotated[str, Personal("erased")]
    country: str


class Registered(Event):
    email: Annotated[str, Personal(NOBODY)]
    handle: str
    addresses: list[Address] = []
    born: Annotated[date | None, Personal(date(1900, 1, 1))] = None


class Moved(Event):
    email: Annotated[str, Personal(NOBODY)]


class Bought(Event):
    amount: int = 1


def greet(customer, record):
    raise RuntimeError(f"no mailbox {customer.email}")


class Customer(Aggregate, scoped="optional", indexed=["email"]):
    email: str = ""
    handle: str = ""
    addresses: list[Address] = []
    spent: int = 0
    lifecycle = Lifecycle(
        Transition(Registered, to="active"),
        Transition(Moved, source="active", deferred=[greet]),
        Transition(Bought, source="active"),
        claims={"email": lambda it: it.email.lower(), "handle": lambda it: it.handle},
        indexes={"street": lambda it: [each.street for each in it.addresses]},
        snapshots=[snapshots.Every()],
    )

    def apply(self, event):
        match event:
            case Registered():
                self.email, self.handle, self.addresses = event.email, event.handle, event.addresses
            case Moved():
                self.email = event.email
            case Bought():
                self.spent += event.amount


class Tally(BaseModel):
    total: int = 0
    last: str = ""


class ByEmail(Projection[Tally]):
    """Its keys are personal."""

    name, row, types, needs_state = "by_email", Tally, (Customer,), True

    def keys(self, record):
        return [record.aggregate.email]

    def fold(self, key, row, record):
        return Tally(total=(row or Tally()).total + 1, last=record.actor or "")


class Newsletter(Projection[Tally]):
    """Its one row gathers from everybody, in order."""

    name, row, types, inline = "newsletter", Tally, (Customer,), True

    def keys(self, record):
        return ["all"] if hasattr(record.event, "email") else []

    def fold(self, key, row, record):
        row = row or Tally()
        return Tally(total=row.total + 1, last=f"{row.last} {record.event.email}".strip())


TYPES = [Customer, ByEmail, Newsletter]


def register(engine, id, name=None, **options):
    name = name or id
    home = Address(street=f"{name} street", country="NZ")
    event = Registered(email=f"{name}@example.com", handle=id, addresses=[home])
    return engine.fire(Customer, id, event, **options)


def everything(engine, url):
    """The bytes of an export, and of SQLite's files or a dump. They are read by other processes."""
    engine.export(export := BytesIO(), secrets=True)
    if url.startswith("postgres"):
        schema = conninfo_to_dict(url)["options"].partition("search_path=")[2]
        command = [programs() / "pg_dump", "--schema", schema, url]
    else:
        # Closing a file that SQLite has open in this process would drop its locks.
        command = ["cat", *Path(url).parent.glob(f"{Path(url).name}*")]
    return export.getvalue() + subprocess.run(command, capture_output=True, check=True).stdout


def holds(engine, url, text=SECRET):
    kept = everything(engine, url).lower()
    return text.encode() in kept or text.encode().hex().encode() in kept
