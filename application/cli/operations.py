"""Commands for operators."""

import signal
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, closing, contextmanager
from typing import Annotated, Any

from typer import Argument, Option

from erstwhile.cli.options import Shared
from erstwhile.cli.output import bars, note, print_json, say
from erstwhile.cli.reading_files import text_of
from erstwhile.cli.sealing import PublicKey, key_in
from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.sealing.proofs import Checkpoint
from erstwhile.infrastructure.store.migrations import current_format
from erstwhile.infrastructure.store.opening import open_store
from erstwhile.infrastructure.store.urls import is_postgres


def rebuild(
    shared: Shared,
    names: Annotated[
        list[str] | None, Argument(metavar="[NAME]...", help="Projections, or `state`.")
    ] = None,
    workers: Annotated[int | None, Option(min=1, help="Run in this many parts.")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on Dask.")] = None,
) -> None:
    """Rebuild what is derived from the log, while the store stays in use."""
    if scheduler and not is_postgres(shared.db):
        raise InvalidInput("--scheduler needs PostgreSQL; on SQLite use --workers")
    with shared.engine() as engine, ExitStack() as stack:
        executor = None
        if scheduler:
            executor, cluster_size = stack.enter_context(_dask(scheduler))
            workers = workers or cluster_size
        done = engine.rebuild(
            *names or (),
            workers=workers or 1,
            executor=executor,
            app=shared.app,
            progress=stack.enter_context(bars(hidden=shared.json)),
        )
        if others := engine._browser.unknown_types():
            note(f"note: left as they were, since --app does not have them: {', '.join(others)}")
    if shared.json:
        return print_json({"rebuilt": done})
    say(f"rebuilt {', '.join(done)}")


@contextmanager
def _dask(address: str) -> Iterator[tuple[Executor, int]]:
    try:
        from distributed import Client
    except ImportError:
        raise InvalidInput("--scheduler needs the extra `cluster`, which installs Dask") from None
    connect: Any = Client
    try:
        client = connect(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InvalidInput(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        if not (size := len(client.nthreads())):
            raise InvalidInput(f"the Dask scheduler at {address} has no workers")
        yield client.get_executor(pure=False), size


def worker(
    shared: Shared,
    once: Annotated[bool, Option("--once", help="Do what is due, and exit.")] = False,
    concurrency: Annotated[int, Option(min=1, help="Run this many deliveries at once.")] = 1,
) -> int:
    """Do the work that follows commits. Several may run at once."""
    with shared.engine(create=not once) as engine:
        if once:
            errors = engine.work(concurrency=concurrency)
            if shared.json:
                print_json({"errors": list(map(str, errors))})
            return 1 if errors else 0
        watch = engine._worker.watch()
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: watch.stopped.set())
        note(f"working on {engine._browser.label}")
        engine._worker.run(watch, concurrency)
    return 0


def skip(
    shared: Shared,
    projection: Annotated[str, Argument(metavar="PROJECTION", help="Its name.")],
    position: Annotated[int, Argument(metavar="POSITION", help="The event's, from `status`.")],
    reason: Annotated[str, Option(help="Why, for the log.")],
    actor: Annotated[str | None, Option(help="Who has decided it.")] = None,
) -> None:
    """Let a projection go on without the event that has stopped it."""
    with shared.engine() as engine:
        engine.skip(projection, position, reason=reason, actor=actor)
    if shared.json:
        return print_json({"projection": projection, "skipped": position})
    say(f"{projection} skips position {position}")


def migrate(shared: Shared) -> None:
    """Create the store, or bring it up to this release's format, as its owner."""
    with closing(open_store(shared.db)) as store:
        before, now = store.migrated_from, current_format()
    if shared.json:
        return print_json({"format": now, "migrated_from": before})
    say(
        f"the store has format {now}"
        if before is None
        else f"migrated from format {before} to {now}"
    )


def verify(
    shared: Shared,
    limit: Annotated[int, Option(min=1, help="Stop after this many.")] = 1000,
    checkpoint: Annotated[
        str | None, Option(metavar="FILE", help="Also check the log itself against this.")
    ] = None,
    key: PublicKey = None,
) -> int:
    """Replay the log, and name each stored row that differs."""
    text = None if checkpoint is None else text_of(checkpoint)
    with shared.engine() as engine:
        found = engine.verify(limit=limit, checkpoint=text, key=key_in(key))
        since = engine.erasures(after=Checkpoint.parse(text).size) if text and not found else []
    for each in since:
        what = " ".join(filter(None, (each.kind, each.tenant, each.type, each.id, each.pseudonym)))
        who = f" by {each.actor}" if each.actor else ""
        note(
            f"note: erased since the checkpoint{who}: {each.events:,} events: {each.reason} "
            f"({what}, at {each.at:%Y-%m-%d %H:%M} UTC)"
        )
    if shared.json:
        differences = [each._asdict() for each in found]
        erasures = {"erasures": since} if text else {}
        print_json({"ok": not found, "differences": differences, **erasures})
    else:
        for line in list(map(str, found)) or ["everything agrees with the log"]:
            say(line)
    if found:
        note(f"error: {len(found)}{' or more' * (len(found) == limit)} differences from the log")
    return 1 if found else 0


def check(shared: Shared) -> int:
    """Replay the log with this code, and name what it cannot read, store or deliver."""
    with shared.engine() as engine:
        found = engine.check()
    if shared.json:
        print_json({"ok": not found.problems, **vars(found)})
    else:
        for line in found.problems or ["this code can read everything in the store"]:
            say(line)
        if found.due:
            say(f"due for rebuild: {', '.join(found.due)}")
    if found.problems:
        note(f"error: this code would meet {len(found.problems):,} problems in the store")
    return 1 if found.problems else 0
