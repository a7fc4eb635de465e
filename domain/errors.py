"""Every error that Erstwhile raises."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import Any

from pydantic import ValidationError

from erstwhile.domain.redaction import redacted


class ErstwhileError(Exception):
    """The base of all our errors."""

    def __reduce__(self) -> tuple[Any, ...]:
        # Subclasses take their own arguments, and must still cross a process boundary.
        return type(self).__new__, (type(self), *self.args), self.__dict__


class DefinitionError(ErstwhileError, TypeError):
    """The application's code is at fault: a bad lifecycle, a guard with no verdict."""


class NotFound(ErstwhileError, LookupError):
    """There is no such record, or there was none at that moment."""


class RecordErased(NotFound):
    """The record was wholly erased. Its id cannot be used again."""

    def __init__(self, record: str) -> None:
        super().__init__(f"{record} has been erased, and its id cannot be used again")


class ScopeRequired(ErstwhileError):
    """A scoped type was used outside `engine.scope(...)`."""


class Refused(ErstwhileError):
    """A rule said no, and nothing was stored."""


class InvalidInput(Refused, ValueError):
    """An argument or a file is malformed, or would not read back exactly."""


class Miswired(InvalidInput, DefinitionError):
    """An argument is wrong in a way that only the application's code can have caused."""


class LimitExceeded(InvalidInput):
    """The input is past a stated limit."""


class InvalidValue(InvalidInput):
    """`errors` maps every faulty field to its reasons."""

    def __init__(self, errors: dict[str, list[str]], subject: str = "") -> None:
        faults = "; ".join(f"{name}: {', '.join(reasons)}" for name, reasons in errors.items())
        super().__init__(f"{subject} is refused: {faults}" if subject else faults)
        self.errors = errors


class InvalidCard(InvalidValue):
    """`errors` has the main card's faults by field, and each subcard's under its relative name."""


class WrongStage(Refused):
    """A handler did something that cannot work in its stage."""


class FieldInUse(Refused):
    """A field cannot be deleted or changed while it has values, or is being converted."""


class TransactionFull(LimitExceeded):
    """It is the transaction that is too large, and not the event in hand."""


class EffectLoop(LimitExceeded):
    """Effects fired events whose effects fired events, too many levels deep."""


class UnknownEvent(Refused):
    """The type's lifecycle has no transition for this event."""

    def __init__(self, type: str, event: str, known: Sequence[str]) -> None:
        super().__init__(f"{type} has no event {event}; its events are {', '.join(known)}")
        self.event, self.known = event, tuple(known)


class AccessDenied(Refused):
    """The actor, or the current workspace, may not do this."""


class TerminalState(Refused):
    """The record has reached a terminal state and takes no more events."""

    def __init__(self, record: str, event: str, state: str) -> None:
        super().__init__(f"{record} is in the terminal state {state!r}, so {event} cannot fire")
        self.state = state


class InvalidTransition(Refused):
    """The event cannot fire from the record's state."""

    def __init__(self, record: str, event: str, state: str, sources: Sequence[str]) -> None:
        rule = f"fires from {', '.join(map(repr, sources))}" if sources else "creates a new record"
        super().__init__(f"{record} is in state {state!r}, and {event} only {rule}")
        self.state, self.sources = state, tuple(sources)


class GuardFailed(Refused):
    """A guard refused: `guard` is its name and `reason` what it said."""

    def __init__(self, record: str, event: str, guard: str, reason: str) -> None:
        super().__init__(f"{event} on {record} was refused by {guard}: {reason}")
        self.guard, self.reason = guard, reason


class ClaimTaken(Refused):
    """Another record holds this unique key."""

    def __init__(self, type: str, claim: str, key: str) -> None:
        super().__init__(f"another {type} already has the {claim} {key!r}")
        self.claim, self.key = claim, key


class InvitationRefused(Refused):
    """`reason` says why. It is one of unknown, used, declined, revoked, expired, not_permitted,
    other_address, other_target and other_tenant.
    """

    def __init__(self, reason: str, said: str | None = None) -> None:
        words = {"used": "already used", "not_permitted": "from someone who may not give its role"}
        said = said or words.get(reason, reason.replace("other_", "for another "))
        super().__init__(f"this invitation is {said}")
        self.reason = reason


class LastHolder(Refused):
    """A protected role would be left with no holder."""


class KeyReused(Refused):
    """An idempotency key came back with another event or other data."""


class Conflict(ErstwhileError):
    """A record is not at the version that the caller expected or read. Version 0 is absence."""

    def __init__(self, type: str, id: str, expected: int, actual: int, changed: str = "") -> None:
        problem = f"is at version {actual}, not the expected version {expected}"
        advice = "read it again and retry"
        if changed:
            problem = f"has had its {changed!r} changed since"
            advice = "undo that change first, or overwrite it with `revert` or `restore`"
        elif actual == expected:
            problem = (
                f"has another version {actual} than was read, since it was erased from or the log "
                "has gone back"
            )
        super().__init__(f"{type} {id!r} {problem}: {advice}")
        self.type, self.id, self.expected, self.actual = type, id, expected, actual


class UnreadableEvent(ErstwhileError):
    """The log holds an event that this code cannot decode, or cannot apply."""


class RebuildRequired(ErstwhileError):
    """The rows that this code derives were not ready within `catch_up_timeout`."""


class ProjectionFailed(ErstwhileError):
    """A projection raised at the event at `position`, and has stopped there."""

    def __init__(self, name: str, position: int, event: str, cause: Exception) -> None:
        super().__init__(
            f"projection {name} failed at position {position}, {event}: {described(cause)}"
        )
        self.name, self.position = name, position


class ProjectionBehind(ErstwhileError, TimeoutError):
    """A projection did not reach a position in time."""


class StoreError(ErstwhileError):
    """The database failed or cannot be used."""


class StoreBusy(StoreError):
    """A lock or a connection did not come free within `lock_timeout`. Nothing was stored."""


class StoreUnavailable(StoreError):
    """The server cannot be reached, or the connection to it broke."""


class OutcomeUnknown(StoreError):
    """The store failed during or after a commit, so what the call wrote may be stored."""


TRANSIENT = (StoreBusy, StoreUnavailable, OutcomeUnknown)
"""The errors that background work outlasts by trying again."""


class LogRewound(StoreError):
    """The log has gone back, as after a fail-over or a restore, and lost events that were read.

    It is known to be unchanged up to `position`.
    """

    def __init__(self, reached: int, position: int) -> None:
        super().__init__(
            f"the log has gone back: it no longer has the event that was read at position "
            f"{reached}, so what came after position {position} may be lost or different"
        )
        self.position = position


def stored_in_part(
    what: str,
    error: Exception,
    then: str = "the worker finishes it, and `status` shows how it stands",
) -> OutcomeUnknown:
    """The error for a call that makes several commits, and has failed after its first."""
    return OutcomeUnknown(f"{what} has begun, and was cut short: {then} ({described(error)})")


def described(error: BaseException | str, *, with_notes: bool = True) -> str:
    """An error as one line that a store can keep, without the secrets in it."""
    name = "" if type(error) in (ErstwhileError, str) else f"{type(error).__name__}: "
    notes = "".join(f" ({note})" for note in getattr(error, "__notes__", ()) if with_notes)
    text = " ".join(redacted(f"{name}{error}{notes}"[:8000])[:2000].replace("\0", " ").split())
    return text.encode(errors="backslashreplace").decode()


def why(error: ValueError) -> str:
    """A pydantic error on one line."""
    if isinstance(error, ValidationError):
        return "; ".join(
            f"{'.'.join(map(str, item['loc']))}: {item['msg']}".removeprefix(": ")
            for item in error.errors()[:5]
        )
    if "invalid utf-8" in str(error):
        return f"{error}; a nested model needs ser_json_bytes and val_json_bytes set to 'base64'"
    return str(error)


def unknown(
    what: str, name: object, known: Iterable[str], error: type[InvalidInput] = InvalidInput
) -> InvalidInput:
    """The error for a name that does not exist, with the nearest one that does."""
    names = sorted(known)
    nearest = get_close_matches(str(name), names, n=1)
    hint = f" (did you mean {nearest[0]!r}?)" if nearest else ""
    listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    return error(f"unknown {what} {name!r}{hint}; known: {listed or 'none'}")
