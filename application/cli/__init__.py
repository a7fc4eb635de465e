"""The `erstwhile` command."""

import logging
import os
import sys
from collections.abc import Callable, Sequence
from typing import NoReturn

import typer

from erstwhile.cli import (
    backups,
    demo,
    fields,
    files,
    firing,
    members,
    operations,
    outbox,
    records,
    runs,
    viewing,
)
from erstwhile.cli.options import SHARED_FLAGS, SHARED_VALUES, command
from erstwhile.cli.output import LogHandler, note
from erstwhile.domain.errors import ErstwhileError
from erstwhile.infrastructure.store.urls import hide_passwords

app = typer.Typer(
    help="Read and run an Erstwhile store.", add_completion=False, pretty_exceptions_enable=False
)
command(app, "show", records.show)
command(app, "history", records.history)
command(app, "counts", records.counts)
command(app, "list", records.list_records)
command(app, "fire", firing.fire)
command(app, "explain", firing.explain)
command(app, "import-log", files.import_log)
command(app, "import-values", files.import_values)
command(app, "export", backups.export)
command(app, "restore", backups.restore)
command(app, "stuck", records.stuck)
command(app, "status", operations.status)
command(app, "worker", operations.worker)
command(app, "rebuild", operations.rebuild)
command(app, "check", operations.check)
command(app, "verify", operations.verify)
command(app, "graph", viewing.graph)
command(app, "console", viewing.console)
command(app, "demo", demo.demo)


def _group(name: str, help: str, **commands: Callable[..., object]) -> None:
    group = typer.Typer(help=help)
    for word, function in commands.items():
        command(group, word.replace("_", "-"), function)
    app.add_typer(group, name=name)


_group(
    "fields",
    "Custom fields.",
    list=fields.list_fields,
    define=fields.define,
    export=fields.export,
    **{"import": fields.load},
)
_group("runs", "Operation runs.", list=runs.list_runs, show=runs.show, reconcile=runs.reconcile)
_group(
    "members",
    "Memberships and invitations.",
    list=members.list_members,
    pending=members.pending,
    targets=members.targets,
    who_can=members.who_can,
)
_group(
    "dead-letters",
    "Deliveries that kept failing.",
    list=outbox.list_letters,
    retry=outbox.retry,
    discard=outbox.discard,
)


def main() -> NoReturn:
    """Run the command line."""
    logging.getLogger("erstwhile").addHandler(LogHandler())
    sys.exit(run(sys.argv[1:]))


def run(arguments: Sequence[str]) -> int:
    """Run one command, and return its exit status. A user's mistake gets one line."""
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
        note(f"error: {error}")
        return 1
    except typer.TyperException as error:
        note(f"error: {hide_passwords(getattr(error, 'format_message', error.__str__)())}")
        return 2


def _command_first(arguments: Sequence[str]) -> list[str]:
    """The shared options may stand before the command as well as after it."""
    rest, shared = list(arguments), []
    while rest and rest[0].partition("=")[0] in SHARED_VALUES | SHARED_FLAGS:
        width = 2 if rest[0] in SHARED_VALUES else 1
        shared += rest[:width]
        rest = rest[width:]
    end = rest.index("--") if "--" in rest else len(rest)
    return [*rest[:end], *shared, *rest[end:]] if arguments else ["--help"]
