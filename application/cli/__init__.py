"""The `erstwhile` command. Its commands are listed in `commands`."""

import logging
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

import typer

from erstwhile.cli.advice import with_advice
from erstwhile.cli.commands import app
from erstwhile.cli.options import SHARED_FLAGS, SHARED_VALUES
from erstwhile.cli.output import LogHandler, escape_what_cannot_be_shown, note
from erstwhile.domain.errors import ErstwhileError
from erstwhile.infrastructure.store.urls import hide_passwords

__all__ = ["app", "main", "run"]


def main() -> NoReturn:
    """Run the command line."""
    logging.getLogger("erstwhile").addHandler(LogHandler())
    sys.exit(run(sys.argv[1:]))


def run(arguments: Sequence[str]) -> int:
    """Run one command, and return its exit status. A user's mistake gets one line."""
    escape_what_cannot_be_shown()
    try:
        status = app(_command_first(arguments), prog_name="erstwhile", standalone_mode=False)
        sys.stdout.flush()
        return status if isinstance(status, int) else 0
    except BrokenPipeError:
        # Python flushes again on exit, and would complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except (ErstwhileError, OSError) as error:
        note(f"error: {with_advice(error)}")
        return 1
    except typer.TyperException as error:
        message = error.format_message() if hasattr(error, "format_message") else str(error)
        command = getattr(getattr(error, "ctx", None), "command_path", "erstwhile")
        note(f"error: {hide_passwords(message).removesuffix('.')}; see `{command} --help`")
        return 2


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
