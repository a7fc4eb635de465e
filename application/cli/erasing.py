"""The commands that erase, and those that seal the log and prove records."""

import sys
from dataclasses import dataclass
from typing import Annotated, Any

import orjson
from typer import Argument, Option

from erstwhile.cli.options import (
    ActorName,
    Id,
    PublicKey,
    Shared,
    TypeName,
    flag,
    key_in,
    text_of,
)
from erstwhile.cli.output import note, print_json, print_table, say, when
from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.sealing import proofs
from erstwhile.operations.erasing.edits import ErasureReport

ContextKeys = Annotated[
    list[str] | None,
    Option("--context", metavar="KEY", help="Also this context key; may be repeated."),
]


@dataclass
class ErasureOptions:
    """What every erasure takes."""

    reason: Annotated[
        str, Option(metavar="TEXT", help="Why. It is kept, so put nothing personal in it.")
    ]
    actor: ActorName = None
    dry_run: Annotated[bool, flag("--dry-run", help="Say what would change.")] = False


def erase(
    shared: Shared,
    type: TypeName,
    id: Id,
    why: ErasureOptions,
    whole: Annotated[bool, flag("--whole", help="Leave only tombstones.")] = False,
    field: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Also this custom field or attribute; may be repeated."),
    ] = None,
    context: ContextKeys = None,
) -> None:
    """Erase a record's personal data, or the whole record. It cannot be undone."""
    with shared.engine() as engine:
        more: dict[str, Any] = {"whole": whole, "fields": field or (), "context": context or ()}
        report = engine.erase(shared.type(engine, type), id, **more, **vars(why))
    _print_erased(shared, report, why.dry_run)


def erase_person(
    shared: Shared,
    why: ErasureOptions,
    person: Annotated[str | None, Argument(metavar="PERSON", help="Their id as an actor.")] = None,
    address: Annotated[
        list[str] | None, Option(metavar="TEXT", help="One of theirs; may be repeated.")
    ] = None,
    context: ContextKeys = None,
) -> None:
    """Turn a person into a pseudonym with no roles. It cannot be undone."""
    with shared.engine() as engine:
        report = engine.erase_person(
            person, addresses=address or (), context=context or (), **vars(why)
        )
    _print_erased(shared, report, why.dry_run)


def erase_tenant(
    shared: Shared,
    name: Annotated[str, Argument(metavar="TENANT", help="The tenant.")],
    why: ErasureOptions,
) -> None:
    """Erase all that a tenant has. It cannot be undone."""
    with shared.engine() as engine:
        report = engine.erase_tenant(name, **vars(why))
    _print_erased(shared, report, why.dry_run)


def list_erasures(
    shared: Shared,
    after: Annotated[int, Option(metavar="N", min=0, help="Only past this position.")] = 0,
) -> None:
    """List the erasures. Keep the JSON, to apply them again after a restore."""
    with shared.engine() as engine:
        found = engine.erasures(after=after)
    if shared.json:
        return print_json([each.model_dump(mode="json") for each in found])
    rows = [
        [
            each.position,
            when(each.at, shared.zone()),
            each.actor,
            each.tenant,
            each.pseudonym or " ".join(filter(None, (each.kind, each.type, each.id))),
            each.events if each.finished else f"{each.events}, unfinished",
            each.reason,
        ]
        for each in found
    ]
    print_table(["position", "at", "actor", "tenant", "erased", "events", "reason"], rows)


def erase_again(
    shared: Shared,
    file: Annotated[str, Argument(metavar="FILE", help="From `erasures list --json`.")],
    actor: ActorName = None,
) -> None:
    """After a restore, carry out the erasures of a list that the store lacks."""
    try:
        listed = orjson.loads(text_of(file))
    except ValueError as error:
        raise InvalidInput(f"{file} is not what `erasures list --json` prints: {error}") from None
    with shared.engine() as engine:
        report = engine.erase_again(listed, actor=actor)
    _print_erased(shared, report, dry_run=False)


def compact(shared: Shared) -> None:
    """Write the database's files anew, so that they hold no erased bytes. Others wait for it."""
    with shared.engine() as engine:
        engine.compact()
    if shared.json:
        return print_json({"compacted": True})
    say("compacted")


def _print_erased(shared: Shared, report: ErasureReport, dry_run: bool) -> None:
    if report.in_shared_records:
        note("note: records that belong to no tenant know the person too. Leave out --tenant")
    if shared.json:
        return print_json(report)
    counts = f"{len(report.positions):,} events of {report.records:,} records"
    attachments = f", and {report.attachments:,} attachments" if report.attachments else ""
    say(f"{'would erase' if dry_run else 'erased'} from {counts}{attachments}")
    if report.pseudonym:
        say(f"the person is now {report.pseudonym}")
    if report.needs_resampling:
        note("note: the planner's statistics may still quote the data, until a worker renews them")
    if report.needs_compacting:
        note("note: the database's files may still hold the bytes: run `erstwhile compact`")


SigningKey = Annotated[
    str | None, Option(metavar="FILE", help="Sign with this Ed25519 private key, in PEM.")
]


def seal(shared: Shared, key: SigningKey = None) -> None:
    """Seal the log, and print a checkpoint to keep outside the database."""
    with shared.engine() as engine:
        checkpoint = engine.seal(key=key_in(key))
    if shared.json:
        return print_json({"checkpoint": checkpoint})
    if stream := getattr(sys.stdout, "buffer", None):
        stream.write(checkpoint.encode())  # Its form is UTF-8, whatever the terminal's is.
    else:
        sys.stdout.write(checkpoint)


def prove(
    shared: Shared,
    type: TypeName,
    id: Id,
    checkpoint: Annotated[
        str | None, Option(metavar="FILE", help="For this checkpoint, and not a new one.")
    ] = None,
    key: SigningKey = None,
) -> None:
    """Print a record's history as JSON, with proof that the sealed log holds each event."""
    text = None if checkpoint is None else text_of(checkpoint)
    with shared.engine() as engine:
        proof = engine.prove(shared.type(engine, type), id, checkpoint=text, key=key_in(key))
    print_json(proof.model_dump())


def check_proof(
    shared: Shared,
    file: Annotated[str, Argument(metavar="FILE", help="From `prove`.")],
    checkpoint: Annotated[
        str | None, Option(metavar="FILE", help="The checkpoint that you trust.")
    ] = None,
    key: PublicKey = None,
) -> int:
    """Check a proof by a checkpoint, or by the key that signed its own. It needs no store."""
    if checkpoint is None and key is None:
        raise InvalidInput(
            "anyone can make up a proof: give the --checkpoint or --key that you trust"
        )
    try:
        proof = orjson.loads(text_of(file))
        text = proof["checkpoint"] if checkpoint is None else None
    except (ValueError, TypeError, KeyError):
        raise InvalidInput(f"{file} is not what `prove` prints") from None
    problems = proofs.check_proof(proof, text or text_of(checkpoint or ""), key=key_in(key))
    if shared.json:
        print_json({"ok": not problems, "problems": problems})
    else:
        for line in problems or [f"the sealed log holds these {len(proof['events']):,} events"]:
            say(line)
    if problems:
        note("error: the proof does not hold")
    return 1 if problems else 0
