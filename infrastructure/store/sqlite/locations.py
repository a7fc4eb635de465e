"""What the name of a SQLite store stands for."""

from pathlib import Path
from typing import NamedTuple
from urllib.parse import parse_qs, unquote, urlencode, urlsplit

MEMORY = ":memory:"
SCRATCH = ""  # a private file, which SQLite deletes itself, even after a crash


class Location(NamedTuple):
    """Where a database is."""

    url: str  # as another process, or another engine, would open it
    uri: str  # as SQLite takes it
    file: Path | None = None
    is_shared_memory: bool = False


def of(name: str, *, create: bool) -> Location:
    """For a path, ":memory:", or one of SQLite's own `file:` names."""
    if name in (MEMORY, SCRATCH):
        return Location(name, name)
    options: dict[str, list[str]] = {}
    # A file that really has such a name goes on being the store.
    if name.startswith("file:") and not Path(name).exists():
        parts = urlsplit(name)
        options = parse_qs(parts.query)
        if parts.path == MEMORY or options.get("mode") == ["memory"]:
            return Location(name, name, is_shared_memory=options.get("cache") == ["shared"])
        name = unquote(parts.path)
    # Absolute, so that later connections survive a change of directory.
    file = Path(name).absolute()
    options.pop("cache", None)  # Connections that share one fail where they should wait.
    url = f"{file.as_uri()}?{urlencode(options, doseq=True)}" if options else str(file)
    if options.get("mode", ["rwc"]) == ["rwc"]:
        options["mode"] = ["rwc" if create else "rw"]
    return Location(url, f"{file.as_uri()}?{urlencode(options, doseq=True)}", file)
