"""The `erstwhile` command. Its commands are listed in `commands`."""

import logging
import os
import sys
from collections.abc import Sequence
from functools import cache
from typing import Any, NoReturn

import typer

from erstwhile.cli.commands import build_app
from erstwhile.cli.options import SHARED_FLAGS, SHARED_VALUES
from erstwhile.cli.output import LogHandler, escape_what_cannot_be_shown, note
from erstwhile.domain import errors
from erstwhile.domain.errors import ErstwhileError
from erstwhile.infrastructure.store.base import OldFormat
from erstwhile.infrastructure.store.urls import hide_passwords

__all__ = ["app", "main", "run"]

app = build_app()

# What to do next. The first that fits is given, so a class comes before its base. None is for
# errors whose own messages say it.
_ADVICE: dict[type[Exception], str | None] = {
    errors.RecordErased: "`erstwhile erasures list` says when and why",
    errors.NotFound: "check the id, --tenant and --db, or see "
    "`erstwhile list TYPE` and `erstwhile erasures list`",
    errors.ScopeRequired: "here, pass --tenant, since --all-tenants is only for queries",
    errors.AccessDenied: "pass an --actor who has the role, or --as-system",
    errors.TerminalState: "`erstwhile history TYPE ID` shows how it ended",
    errors.InvalidTransition: "`erstwhile explain TYPE ID` shows what can fire now",
    errors.GuardFailed: "`erstwhile explain TYPE ID` shows what can fire now",
    errors.UnknownEvent: "`erstwhile graph TYPE` shows its events",
    errors.ClaimTaken: "use another value, or change the record that holds it",
    errors.KeyReused: "use a new --key for a new event",
    errors.Conflict: "look at the record again, and then retry",
    errors.UnreadableEvent: "pass the current code with --app; `erstwhile check` lists all such",
    errors.RebuildRequired: "`erstwhile status` shows what is due for `erstwhile rebuild`",
    errors.ProjectionFailed: "mend the projection, or pass the event over with `erstwhile skip`",
    errors.ProjectionBehind: "start `erstwhile worker`",
    OldFormat: "then run `erstwhile migrate`",
    errors.StoreBusy: "try again, or end the transaction that holds the store",
    errors.OutcomeUnknown: None,
    errors.StoreUnavailable: "check the address and that the server is up, and then try again",
    errors.StoreError: "check that --db names the right store, and that you may use it",
    errors.Refused: None,
    errors.DefinitionError: "correct the code that --app names",
    OSError: "check the path and its permissions",
    Exception: "`erstwhile status` shows how the store stands",
}


def main() -> NoReturn:
    """Run the command line."""
    logging.getLogger("erstwhile").addHandler(LogHandler())
    sys.exit(run(sys.argv[1:]))


def run(arguments: Sequence[str]) -> int:
    """Run one command, and return its exit status. A user's mistake gets one line."""
    escape_what_cannot_be_shown()
    try:
        status = _program()(_command_first(arguments), prog_name="erstwhile", standalone_mode=False)
        sys.stdout.flush()
        return status if isinstance(status, int) else 0
    except BrokenPipeError:
        # Python flushes again on exit, and would complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except (ErstwhileError, OSError) as error:
        note(f"error: {_with_advice(error)}")
        return 1
    except typer.TyperException as error:
        message = error.format_message() if hasattr(error, "format_message") else str(error)
        command = getattr(getattr(error, "ctx", None), "command_path", "erstwhile")
        note(f"error: {hide_passwords(message).removesuffix('.')}; see `{command} --help`")
        return 2


@cache
def _program() -> Any:
    """Calling `app` itself would read every command's signature again on each run."""
    return typer.main.get_command(app)


def _with_advice(error: Exception) -> str:
    advice = next(text for kind, text in _ADVICE.items() if isinstance(error, kind))
    return str(error) if advice is None else f"{str(error).removesuffix('.')}; {advice}"


def _command_first(arguments: Sequence[str]) -> list[str]:
    """The shared options may stand before the command as well as after it."""
    if not arguments:
        return ["--help"]
    rest = list(arguments)
    shared = []
    while rest:
        name, equals, _ = rest[0].partition("=")
        if name not in SHARED_VALUES | SHARED_FLAGS:
            break
        value_follows = name in SHARED_VALUES and not equals
        width = 2 if value_follows else 1
        shared += rest[:width]
        rest = rest[width:]
    end = rest.index("--") if "--" in rest else len(rest)
    return [*rest[:end], *shared, *rest[end:]]
