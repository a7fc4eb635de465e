"""Commands for dead letters."""

from typing import Annotated

from typer import Argument

from erstwhile.cli.options import Shared
from erstwhile.cli.output import print_json, print_table, say

Ids = Annotated[list[str], Argument(metavar="ID...", help="Delivery ids, from `list`.")]


def list_letters(shared: Shared) -> None:
    """List the deliveries that kept failing."""
    with shared.engine() as engine:
        letters = engine.outbox.dead_letters()
    if shared.json:
        return print_json(letters)
    print_table(
        ["id", "handler", "record", "attempts", "error"],
        ((d.id, d.handler, f"{d.type} {d.record_id}", d.attempts, d.error) for d in letters),
    )


def retry(shared: Shared, ids: Ids) -> None:
    """Give dead letters a new round of attempts."""
    _each(shared, ids, "retry", "retried")


def discard(shared: Shared, ids: Ids) -> None:
    """Give up on dead letters."""
    _each(shared, ids, "discard", "discarded")


def _each(shared: Shared, ids: list[str], action: str, done: str) -> None:
    with shared.engine() as engine:
        engine.outbox._all_or_none(getattr(engine.outbox, action), ids)
    print_json({done: ids}) if shared.json else say(f"{done} {len(ids)}")
