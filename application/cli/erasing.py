"""The commands that erase."""

from dataclasses import dataclass
from typing import Annotated, Any

import orjson
from typer import Argument, Option

from erstwhile.cli.options import Id, Shared, TypeName
from erstwhile.cli.output import note, print_json, print_table, say, when
from erstwhile.cli.reading_files import text_of
from erstwhile.domain.errors import InvalidInput
from erstwhile.operations.erasing.reports import ErasureReport

ContextKeys = Annotated[
    list[str] | None,
    Option("--context", metavar="KEY", help="Also this context key; may be repeated."),
]
Actor = Annotated[str | None, Option(help="Who erases.")]


@dataclass
class Why:
    """What every erasure takes."""

    reason: Annotated[str, Option(help="Why. It is kept, so put nothing personal in it.")]
    actor: Actor = None
    dry_run: Annotated[bool, Option("--dry-run", help="Say what would change.")] = False


def erase(
    shared: Shared,
    type: TypeName,
    id: Id,
    why: Why,
    whole: Annotated[bool, Option("--whole", help="Leave only tombstones.")] = False,
    field: Annotated[
        list[str] | None, Option(help="Also this custom field or attribute; may be repeated.")
    ] = None,
    context: ContextKeys = None,
) -> None:
    """Erase a record's personal data, or the whole record. It cannot be undone."""
    with shared.engine() as engine:
        more: dict[str, Any] = {"whole": whole, "fields": field or (), "context": context or ()}
        report = engine.erase(shared.type(engine, type), id, **more, **vars(why))
    _print(shared, report, why.dry_run)


def erase_person(
    shared: Shared,
    why: Why,
    person: Annotated[
        str | None, Argument(metavar="[PERSON]", help="Their id as an actor.")
    ] = None,
    address: Annotated[list[str] | None, Option(help="One of theirs; may be repeated.")] = None,
    context: ContextKeys = None,
) -> None:
    """Turn a person into a pseudonym with no roles. It cannot be undone."""
    with shared.engine() as engine:
        report = engine.erase_person(
            person, addresses=address or (), context=context or (), **vars(why)
        )
    _print(shared, report, why.dry_run)


def erase_tenant(
    shared: Shared, name: Annotated[str, Argument(metavar="TENANT", help="The tenant.")], why: Why
) -> None:
    """Erase all that a tenant has. It cannot be undone."""
    with shared.engine() as engine:
        report = engine.erase_tenant(name, **vars(why))
    _print(shared, report, why.dry_run)


def list_erasures(
    shared: Shared, after: Annotated[int, Option(min=0, help="Only past this position.")] = 0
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
    actor: Actor = None,
) -> None:
    """After a restore, carry out the erasures of a list that the store lacks."""
    try:
        listed = orjson.loads(text_of(file))
    except ValueError as error:
        raise InvalidInput(f"{file} is not what `erasures list --json` prints: {error}") from None
    with shared.engine() as engine:
        report = engine.erase_again(listed, actor=actor)
    _print(shared, report, dry_run=False)


def compact(shared: Shared) -> None:
    """Write the database's files anew, so that they hold no erased bytes. Others wait for it."""
    with shared.engine() as engine:
        engine.compact()
    if shared.json:
        return print_json({"compacted": True})
    say("compacted")


def _print(shared: Shared, report: ErasureReport, dry_run: bool) -> None:
    if report.in_shared_records:
        note("note: records that belong to no tenant know the person too. Leave out --tenant")
    if shared.json:
        return print_json(report)
    counts = f"{len(report.positions):,} events of {report.records:,} records"
    attachments = f", and {report.attachments:,} attachments" if report.attachments else ""
    say(f"{'would erase' if dry_run else 'erased'} from {counts}{attachments}")
    if report.pseudonym:
        say(f"the person is now {report.pseudonym}")
    if report.needs_compacting:
        note("note: the database's files may still hold the bytes: run `erstwhile compact`")
