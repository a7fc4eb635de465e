"""A built-in type has rules that its lifecycle cannot hold, so only its service fires at it."""

from collections.abc import Collection
from typing import Protocol

from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event

RESERVED = "erstwhile."
SERVICE = object()
"""What the engine's own services show to `Writer.fire`."""


class ServiceHandler(Protocol):
    """A service that takes events from `fire` too, and puts them through its rules."""

    def fire(self, id: str, event: Event, expected_version: int | None) -> Aggregate:
        """Do what the event asks for, as the current actor."""

    def require(self, id: str, event: type[Event]) -> None:
        """In a transaction, refuse a current actor who lacks a role for it."""

    def roles(self, event: type[Event]) -> Collection[str]:
        """The roles that may fire it, or none if anyone may."""

    def creator(self) -> tuple[str, ...]:
        """The roles that a record's creator gets."""


def built_in_refusal(cls: type[Aggregate]) -> InvalidInput:
    """The error for an event that would go round a built-in type's service."""
    name = cls.__stored_name__.removeprefix(RESERVED)
    return InvalidInput(f"{name} is built in: change it through its own calls on the engine")
