"""The commands that write events."""

import shlex
import shutil
import tempfile
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from erstwhile.cli.options import ActorName, AsSystem, Id, Shared, TypeName, chosen_actor
from erstwhile.cli.output import note, print_json, say
from erstwhile.parsing import parse_event, require_fireable
from erstwhile.presenting.views import record_view


def fire(
    shared: Shared,
    type: TypeName,
    id: Id,
    event: Annotated[str, Argument(metavar="EVENT", help="The event's stored name.")],
    data: Annotated[str, Option(metavar="JSON", help="The event's fields.")] = "{}",
    actor: ActorName = None,
    as_system: AsSystem = False,
    key: Annotated[
        str | None, Option(metavar="TEXT", help="Makes a repeat of this command harmless.")
    ] = None,
    expected_version: Annotated[
        int | None, Option(metavar="N", min=0, help="Only at this version.")
    ] = None,
) -> None:
    """Fire an event, under the lifecycle's guards and roles."""
    with shared.engine() as engine:
        cls = shared.type(engine, type)
        require_fireable(cls)
        fired = parse_event(cls.lifecycle.event(event), data)
        who = chosen_actor(actor, as_system)
        record = engine.fire(cls, id, fired, actor=who, key=key, expected_version=expected_version)
    if shared.tenant is not None and record.tenant is None:
        note(f"note: {type} is not scoped, so every tenant shares this record")
    if shared.json:
        return print_json(record_view(record))
    say(f"{type} {id}: version {record.version}, {record.state}")


def demo(shared: Shared) -> None:
    """Write a small story to a new store of its own, whatever --db says, and show it."""
    # Imported here, so that other commands do not pay for the demo's classes.
    from erstwhile.demo import app, story

    path = str(Path(tempfile.mkdtemp(prefix="erstwhile-demo-"), "demo.db"))
    with app(path) as engine:
        parts = [list(part(engine)) for part in story.PARTS]
    if shared.json:
        return print_json({"db": path, "app": "erstwhile.demo:app"})
    for title, *lines in parts:
        say(title, "bold")
        for line in lines:
            say(f"  {line}")
        say()
    _suggest_commands(path, then=f"{story.day(10):%Y-%m-%d}")


def _suggest_commands(path: str, *, then: str) -> None:
    say("Try next", "bold")
    found = shutil.which("erstwhile")
    program = shlex.quote(found) if found and not Path(found).is_absolute() else "erstwhile"
    for arguments in (
        "history invoice inv-1",
        f"show invoice inv-1 --at {then}",
        "history card 'Acme Ltd+address'",
        "runs list",
        "erasures list",
        "console",
        f"counts invoice --at {then}",
        "list invoice --where 'region = north' --json",
    ):
        say(f"  {program} {arguments} --app erstwhile.demo:app --db {shlex.quote(path)}")
