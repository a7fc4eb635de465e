"""The `status` command."""

from datetime import tzinfo

from erstwhile.cli.options import Shared
from erstwhile.cli.output import print_json, print_table, say, when
from erstwhile.operations.status import GenerationStatus, OutboxStatus
from erstwhile.projections.read_models.live import ProjectionStatus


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
