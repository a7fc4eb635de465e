"""The `demo` command."""

import shlex
import shutil
import tempfile
from pathlib import Path

from erstwhile.cli.options import Shared
from erstwhile.cli.output import print_json, say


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
