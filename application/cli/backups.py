"""The `export` and `restore` commands."""

import gzip
import os
import shutil
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from erstwhile.cli.options import Shared
from erstwhile.cli.output import note, print_json, say
from erstwhile.domain.errors import InvalidInput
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
        path = Path(file).resolve()
        if str(path).startswith(os.path.realpath(shared.db)) and path.name.removeprefix(
            Path(shared.db).name
        ) in ("", "-wal", "-shm"):
            raise InvalidInput(f"{file} is the store itself: name another file")
        if path.exists() and not path.is_file():
            with path.open("wb") as device:
                return engine.export(device, secrets=secrets)
        # Beside its place and then renamed, so that a failure leaves an earlier export whole.
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            with Path(folder, "export").open("wb") as plain:
                with ExitStack() as stack:
                    target: Any = plain
                    if file.endswith(".gz"):
                        target = stack.enter_context(gzip.GzipFile("", "wb", 6, plain, mtime=0))
                    engine.export(target, secrets=secrets)
                plain.flush()
                os.fsync(plain.fileno())
            Path(folder, "export").replace(path)
    print_json({"file": file}) if shared.json else say(f"exported to {file}")


def restore(
    shared: Shared, file: Annotated[str, Argument(metavar="FILE", help="An export; - for stdin.")]
) -> None:
    """Fill an empty store from an export."""
    with ExitStack() as stack:
        source: Any = sys.stdin.buffer if file == "-" else stack.enter_context(open(file, "rb"))
        if file == "-" or not source.seekable():
            piped, source = source, stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(piped, source)
        exports.check(source)  # Before a store is created for it.
        done = stack.enter_context(shared.engine(create=True)).restore(source)
    if done.unknown:
        note(f"note: run `erstwhile rebuild --app ...` for these types: {', '.join(done.unknown)}")
    print_json(done._asdict()) if shared.json else say(f"restored {done.events:,} events")
