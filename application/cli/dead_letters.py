"""Commands for dead letters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

from typer import Argument, Option

from erstwhile.cli.options import Shared
from erstwhile.cli.output import print_json, print_table, say
from erstwhile.domain.errors import InvalidInput
from erstwhile.engine import Engine

Ids = Annotated[list[str] | None, Argument(metavar="[ID]...", help="Delivery ids, from `list`.")]
All = Annotated[bool, Option("--all", help="Every dead letter.")]


@dataclass
class Matching:
    """The options that choose dead letters."""

    untaken: Annotated[bool, Option("--untaken", help="Those that wait for other code.")] = False
    handler: Annotated[str | None, Option(help="A kind, a name or a webhook's id.")] = None
    type: Annotated[str | None, Option(help="For records of this type.")] = None
    record: Annotated[str | None, Option(metavar="ID", help="For this record.")] = None
    error: Annotated[str | None, Option(metavar="TEXT", help="With this in the error.")] = None
    since: Annotated[str | None, Option(metavar="TIME", help="For events from then on.")] = None
    until: Annotated[str | None, Option(metavar="TIME", help="For events up to then.")] = None

    def keywords(self, shared: Shared) -> dict[str, Any]:
        """The filter, as the engine's calls take it."""
        given = dict(vars(self))
        given["record_id"] = given.pop("record")
        return given | {"since": shared.time(self.since), "until": shared.time(self.until)}


def list_letters(shared: Shared, matching: Matching) -> None:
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


def retry(shared: Shared, matching: Matching, ids: Ids = None, every: All = False) -> None:
    """Give dead letters a new round of attempts: by id, by filter, or all."""
    _require_one_choice(ids, matching, every)
    with shared.engine() as engine:
        outbox = engine.outbox
        done = _by_id(engine, outbox.retry, ids) or outbox.retry_all(**matching.keywords(shared))
    _report(shared, "retried", done)


def discard(shared: Shared, matching: Matching, ids: Ids = None, every: All = False) -> None:
    """Give up on dead letters: by id, by filter, or all."""
    _require_one_choice(ids, matching, every)
    with shared.engine() as engine:
        outbox = engine.outbox
        done = _by_id(engine, outbox.discard, ids) or outbox.discard_all(
            **matching.keywords(shared)
        )
    _report(shared, "discarded", done)


def _require_one_choice(ids: list[str] | None, matching: Matching, every: bool) -> None:
    if bool(ids) == (every or matching != Matching()):
        raise InvalidInput("give either ids, or a filter such as --handler, or --all")


def _by_id(engine: Engine, action: Callable[[str], None], ids: list[str] | None) -> list[str]:
    engine.outbox._all_or_none(action, ids or ())
    return ids or []


def _report(shared: Shared, done: str, ids: list[str]) -> None:
    if shared.json:
        return print_json({done: ids})
    say(f"{done} {len(ids)}")
