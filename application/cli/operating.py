"""The commands for operators."""

import signal
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from datetime import tzinfo
from typing import Annotated, Any

from typer import Argument, Option

from erstwhile.cli.options import ActorName, PublicKey, Shared, flag, key_in, text_of
from erstwhile.cli.output import bars, note, print_json, print_table, say, when
from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.sealing.proofs import Checkpoint
from erstwhile.engine import Engine
from erstwhile.infrastructure.store import outbox
from erstwhile.infrastructure.store.migrations import current_format
from erstwhile.infrastructure.store.opening import open_store
from erstwhile.infrastructure.store.urls import is_postgres
from erstwhile.operations.status import GenerationStatus, OutboxStatus
from erstwhile.projections.read_models.running import ProjectionStatus


def status(shared: Shared) -> None:
    """Show the log's position, the outbox, and how each projection and generation stands."""
    with shared.engine() as engine:
        found = engine.status()
    if shared.json:
        return print_json(found)
    say(f"position {found.position}")
    _print_outbox(found.outbox, shared.zone())
    for failure in found.failing_jobs:
        say(f"failing since {when(failure.since, shared.zone())}: {failure.job}: {failure.error}")
    for projection in found.projections:
        for each in projection.skipped:
            who = f" by {each.actor}" if each.actor else ""
            say(f"skipped: position {each.position} in {projection.name}{who}: {each.reason}")
    if found.sealed:
        say(f"sealed up to position {found.sealed}")
    for erasure in found.unfinished_erasures:
        say(f"unfinished erasure: {erasure}, which the worker goes on with")
    if found.needs_resampling:
        say("the planner's statistics may still quote erased data, until a worker has renewed them")
    if found.needs_compacting:
        say("the database's files may still hold erased bytes: run `erstwhile compact`")
    if found.stale:
        say(f"due for rebuild: state, of {', '.join(found.stale)}")
    for claim in found.duplicate_claims:
        say(f"duplicate claim: {claim}")
    for problem in found.unreadable:
        say(f"unreadable: {problem}")
    if found.projections:
        columns = ["projection", "version", "runs", "position", "lag", "problem"]
        print_table(columns, map(_projection_row, found.projections))
    if found.generations:
        columns = ["generation of", "code", "stage", "position", "last used", "note"]
        print_table(columns, (_generation_row(each, shared.zone()) for each in found.generations))


def _print_outbox(outbox: OutboxStatus, zone: tzinfo) -> None:
    oldest = f", the oldest from {when(outbox.oldest, zone)}" if outbox.oldest else ""
    say(f"outbox: {outbox.depth} waiting{oldest}; {outbox.dead_letters} dead letters")
    for chain in outbox.runaways:
        say(
            f"runaway: {chain.handler} at position {chain.position} continues a chain of at least "
            f"{chain.length} events, of {', '.join(chain.events)}"
        )
    for work in outbox.untaken:
        say(f"untaken: {work.count:,} of {work.handler} for {work.type}: {work.reason}")


def _projection_row(projection: ProjectionStatus) -> list[object]:
    return [
        projection.name,
        projection.version,
        "inline" if projection.inline else "worker",
        projection.position,
        projection.lag,
        projection.error or ("due for rebuild" if projection.due else None),
    ]


def _generation_row(generation: GenerationStatus, zone: tzinfo) -> list[object]:
    notes = []
    if generation.events_built is not None:
        notes.append(f"{generation.events_built:,} events built")
    if generation.unreadable:
        notes.append(f"{generation.unreadable:,} unreadable records")
    if generation.table:
        notes.append(f"in {generation.table}")
    if generation.error:
        notes.append(generation.error)
    return [
        f"{generation.kind} {generation.name}",
        f"{generation.fingerprint} (this code)" if generation.ours else generation.fingerprint,
        generation.stage,
        generation.position,
        when(generation.last_used, zone),
        "; ".join(notes),
    ]


def rebuild(
    shared: Shared,
    names: Annotated[
        list[str] | None, Argument(metavar="NAME", help="Projections, or `state`.")
    ] = None,
    workers: Annotated[
        int | None, Option(metavar="N", min=1, help="Run in this many parts.")
    ] = None,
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
        if others := engine.internals.browser.unknown_types():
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
    once: Annotated[bool, flag("--once", help="Do what is due, and exit.")] = False,
    concurrency: Annotated[
        int, Option(metavar="N", min=1, help="Run this many deliveries at once.")
    ] = 1,
) -> int:
    """Do the work that follows commits. Several may run at once."""
    with shared.engine(create=not once) as engine:
        if once:
            errors = engine.work(concurrency=concurrency)
            if shared.json:
                print_json({"errors": list(map(str, errors))})
            return 1 if errors else 0
        watch = engine.internals.worker.watch()
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: watch.stopped.set())
        note(f"working on {engine.internals.browser.label}")
        engine.internals.worker.run(watch, concurrency)
    return 0


def skip(
    shared: Shared,
    projection: Annotated[str, Argument(metavar="PROJECTION", help="Its name.")],
    position: Annotated[int, Argument(metavar="POSITION", help="The event's, from `status`.")],
    reason: Annotated[str, Option(metavar="TEXT", help="Why, for the log.")],
    actor: ActorName = None,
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
    limit: Annotated[int, Option(metavar="N", min=1, help="Stop after this many.")] = 1000,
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


LetterIds = Annotated[list[str] | None, Argument(metavar="ID", help="Delivery ids, from `list`.")]
AllLetters = Annotated[bool, flag("--all", help="Every dead letter.")]


@dataclass
class LetterFilter:
    """The options that choose dead letters."""

    untaken: Annotated[bool, flag("--untaken", help="Those that wait for other code.")] = False
    handler: Annotated[
        str | None, Option(metavar="NAME", help="A kind, a name or a webhook's id.")
    ] = None
    type: Annotated[str | None, Option(metavar="NAME", help="For records of this type.")] = None
    record: Annotated[str | None, Option(metavar="ID", help="For this record.")] = None
    error: Annotated[str | None, Option(metavar="TEXT", help="With this in the error.")] = None
    since: Annotated[str | None, Option(metavar="TIME", help="For events from then on.")] = None
    until: Annotated[str | None, Option(metavar="TIME", help="For events up to then.")] = None

    def keywords(self, shared: Shared) -> dict[str, Any]:
        """The filter, as the engine's calls take it."""
        given = dict(vars(self))
        given["record_id"] = given.pop("record")
        return given | {"since": shared.time(self.since), "until": shared.time(self.until)}


def list_letters(shared: Shared, matching: LetterFilter) -> None:
    """List the deliveries that kept failing."""
    with shared.engine() as engine:
        letters = engine.outbox.dead_letters(**matching.keywords(shared))
    if shared.json:
        return print_json(letters)
    rows = [
        (
            letter.id,
            letter.handler,
            f"{letter.type} {letter.record_id}",
            letter.attempts,
            letter.error,
        )
        for letter in letters
    ]
    print_table(["id", "handler", "record", "attempts", "error"], rows)


def retry_letters(
    shared: Shared, matching: LetterFilter, ids: LetterIds = None, every: AllLetters = False
) -> None:
    """Give dead letters a new round of attempts: by id, by filter, or all."""
    _require_one_choice(ids, matching, every)
    with shared.engine() as engine:
        outbox = engine.outbox
        done = _by_id(engine, outbox.retry, ids) or outbox.retry_all(**matching.keywords(shared))
    _report_letters(shared, "retried", done)


def discard_letters(
    shared: Shared, matching: LetterFilter, ids: LetterIds = None, every: AllLetters = False
) -> None:
    """Give up on dead letters: by id, by filter, or all."""
    _require_one_choice(ids, matching, every)
    with shared.engine() as engine:
        outbox = engine.outbox
        done = _by_id(engine, outbox.discard, ids) or outbox.discard_all(
            **matching.keywords(shared)
        )
    _report_letters(shared, "discarded", done)


def _require_one_choice(ids: list[str] | None, matching: LetterFilter, every: bool) -> None:
    if bool(ids) == (every or matching != LetterFilter()):
        raise InvalidInput("give either ids, or a filter such as --handler, or --all")


def _by_id(engine: Engine, action: Callable[[str], None], ids: list[str] | None) -> list[str]:
    with engine.internals.store.locked(outbox.LOCK):  # All or none.
        for id in ids or ():
            action(id)
    return ids or []


def _report_letters(shared: Shared, done: str, ids: list[str]) -> None:
    if shared.json:
        return print_json({done: ids})
    say(f"{done} {len(ids)}")
