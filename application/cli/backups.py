"""The `export` and `restore` commands."""

import gzip
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Annotated, Any, BinaryIO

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
        if _is_part_of_store(path, shared.db):
            raise InvalidInput(f"{file} is the store itself: name another file")
        is_device = path.exists() and not path.is_file()
        with path.open("wb") if is_device else _replacing(path) as target:
            if file.endswith(".gz"):
                with gzip.GzipFile("", "wb", compresslevel=6, fileobj=target, mtime=0) as packed:
                    stream: Any = packed
                    engine.export(stream, secrets=secrets)
            else:
                engine.export(target, secrets=secrets)
    if shared.json:
        return print_json({"file": file})
    say(f"exported to {file}")


def _is_part_of_store(path: Path, db: str) -> bool:
    suffix = path.name.removeprefix(Path(db).name)
    return str(path).startswith(os.path.realpath(db)) and suffix in ("", "-wal", "-shm")


@contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    """Write beside `path` and then rename, so that a failure leaves an earlier export whole."""
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder, "export")
        with draft.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)


def restore(
    shared: Shared, file: Annotated[str, Argument(metavar="FILE", help="An export; - for stdin.")]
) -> None:
    """Fill an empty store from an export."""
    with ExitStack() as stack:
        source: Any = sys.stdin.buffer if file == "-" else stack.enter_context(open(file, "rb"))
        if file == "-" or not source.seekable():
            copy = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(source, copy)
            source = copy
        exports.check(source)  # Before a store is created for it.
        engine = stack.enter_context(shared.engine(create=True))
        done = engine.restore(source)
    if done.unknown:
        note(f"note: their own code builds the state of these types: {', '.join(done.unknown)}")
    if shared.json:
        return print_json(done._asdict())
    say(f"restored {done.events:,} events")
