"""Commands for dead letters."""

from typing import Annotated

from typer import Argument, Option

from erstwhile.cli.options import Shared
from erstwhile.cli.output import print_json, print_table, say

Ids = Annotated[list[str], Argument(metavar="ID...", help="Delivery ids, from `list`.")]


def list_letters(
    shared: Shared,
    untaken: Annotated[
        bool, Option("--untaken", help="List those that wait for other code.")
    ] = False,
) -> None:
    """List the deliveries that kept failing."""
    with shared.engine() as engine:
        letters = engine.outbox.dead_letters(untaken=untaken)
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


def retry(shared: Shared, ids: Ids) -> None:
    """Give dead letters a new round of attempts."""
    with shared.engine() as engine:
        engine.outbox._all_or_none(engine.outbox.retry, ids)
    _report(shared, "retried", ids)


def discard(shared: Shared, ids: Ids) -> None:
    """Give up on dead letters."""
    with shared.engine() as engine:
        engine.outbox._all_or_none(engine.outbox.discard, ids)
    _report(shared, "discarded", ids)


def _report(shared: Shared, done: str, ids: list[str]) -> None:
    if shared.json:
        return print_json({done: ids})
    say(f"{done} {len(ids)}")
