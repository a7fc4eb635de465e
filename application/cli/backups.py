"""The `export` and `restore` commands."""

import sys
from contextlib import ExitStack
from typing import Annotated

from typer import Argument, Option

from erstwhile.cli.options import Shared
from erstwhile.cli.output import note, print_json, say
from erstwhile.infrastructure.files import exports


def export(
    shared: Shared,
    file: Annotated[str, Argument(metavar="[FILE]", help="Gzipped if it ends in .gz.")] = "-",
    secrets: Annotated[bool, Option("--secrets", help="Include webhooks' secrets.")] = False,
) -> None:
    """Write the store, or with --tenant one tenant, as JSON Lines."""
    with shared.engine() as engine:
        if file == "-":
            return engine.export(sys.stdout.buffer, secrets=secrets)
        engine.export(file, secrets=secrets)
    if shared.json:
        return print_json({"file": file})
    say(f"exported to {file}")


def restore(
    shared: Shared, file: Annotated[str, Argument(metavar="FILE", help="An export; - for stdin.")]
) -> None:
    """Fill an empty store from an export."""
    with ExitStack() as stack:
        given = sys.stdin.buffer if file == "-" else stack.enter_context(open(file, "rb"))
        source = stack.enter_context(exports.rereadable(given))
        exports.check(source)  # Before a store is created for it.
        engine = stack.enter_context(shared.engine(create=True))
        done = engine.restore(source)
    if done.unknown:
        note(f"note: their own code builds the state of these types: {', '.join(done.unknown)}")
    if shared.json:
        return print_json(done._asdict())
    say(f"restored {done.events:,} events")
