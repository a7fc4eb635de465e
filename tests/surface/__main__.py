"""`python -m tests.surface N` records what the docs show of today's surface, as release N."""

import argparse
import json
import logging
import re
import tempfile
from pathlib import Path

from tests.fixtures.released import FIXTURES
from tests.support.processes import ROOT
from tests.surface import PARTS

_WIDTH = 120
_SERVICES = {"memberships", "fields", "values", "cards", "runs", "outbox", "webhooks"}
# What the guides promise, or AsyncEngine mirrors, beyond the sections of docs/api.md.
_ALSO_PUBLIC = {
    "Act": {"id"},
    "AsyncEngine": {"sync"},
    "Clock": {"now"},
    "Engine": _SERVICES,
    "FieldType": {"operators"},
    "Team": {"target"},
    "Work": {"run"},
}


def documented():
    """The members that docs/api.md lists for each class."""
    page = (ROOT / "docs/api.md").read_text()
    found = {}
    for name, text in re.findall(r"^### (\w+)\n(.*?)(?=^#|\Z)", page, re.M | re.S):
        fields = "".join(re.findall(r"Fields: .*", text))
        listed = re.findall(r"`(\w+)`", fields) + re.findall(r"^\| `(\w+)[`(]", text, re.M)
        found[name] = set(listed) - {name}
    del found["Errors"]
    return found


def only_public(objects):
    """Objects also have members for the engine's own use, which are no promise."""
    promised = documented()
    if unseen := set(promised) - set(objects):
        raise SystemExit(f"add these to tests/surface/library.py: {', '.join(sorted(unseen))}")
    for name, found in objects.items():
        public = set()
        for heading in (name, name.removeprefix("Async")):
            public |= promised.get(heading, set()) | _ALSO_PUBLIC.get(heading, set())
        if unseen := public - {*found["methods"], *found["attributes"]}:
            raise SystemExit(f"{name} lacks these documented members: {', '.join(sorted(unseen))}")
        found["methods"] = {key: each for key, each in found["methods"].items() if key in public}
        found["attributes"] = [key for key in found["attributes"] if key in public]
    return {name: _without_blanks(found) for name, found in sorted(objects.items())}


def _without_blanks(found):
    return {key: value for key, value in found.items() if value}


class Code:
    """What some pages of the docs set as code."""

    def __init__(self, *pages):
        text = "".join(page.read_text() for page in pages)
        self.text = " ".join(re.findall(r"```.*?```|`[^`]+`", text, re.S))
        self._words = set(re.findall(r"\w+", self.text))

    def shows(self, name):
        """`name` may also be a path into JSON, such as `[].data.id`."""
        return set(re.findall(r"\w+", name)) <= self._words

    def only(self, found):
        if isinstance(found, dict):
            return {name: each for name, each in found.items() if self.shows(name)}
        return list(filter(self.shows, found))


def keep_what_is_shown(surface, docs):
    """Take out the names, constructors and keys that the pages in `docs` do not show."""
    anywhere = Code(*docs.glob("*.md"))
    for path, names in surface["names"].items():
        surface["names"][path] = names = anywhere.only(names)
        for name, found in names.items():
            if not re.search(rf"(?<!\w){name}\(", anywhere.text):
                found.pop("signature", None)
    surface["errors"] = {name: anywhere.only(each) for name, each in surface["errors"].items()}

    page = Code(docs / "command-line.md")
    for found in surface["command lines"].values():
        for key in found.keys() & {"prints", "columns"}:
            found[key] = page.only(found[key])

    page = Code(docs / "agents.md")
    for found in surface["tools"].values():
        for key in found.keys() & {"arguments", "answer"}:
            found[key] = page.only(found[key])

    webhooks = surface["webhooks"]
    webhooks["payload"] = Code(docs / "webhooks.md").only(webhooks["payload"])

    page = Code(docs / "format.md")
    surface["exports"] = {kind: page.only(keys) for kind, keys in surface["exports"].items()}

    page, telemetry = Code(docs / "telemetry.md"), surface["telemetry"]
    telemetry["spans"] = {name: page.only(keys) for name, keys in telemetry["spans"].items()}
    for metric in telemetry["metrics"].values():
        metric["labels"] = page.only(metric["labels"])


def laid_out(value, indent=""):
    """JSON in which whatever fits on a line has one."""
    whole = json.dumps(value)
    if not isinstance(value, dict) or len(indent + whole) <= _WIDTH or list(value) == ["signature"]:
        return whole
    inner = indent + "  "
    lines = [f"{inner}{json.dumps(key)}: {laid_out(each, inner)}" for key, each in value.items()]
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def record(path):
    surface = {}
    for name, find in PARTS.items():
        with tempfile.TemporaryDirectory() as folder:
            surface[name] = find(Path(folder))
    surface["objects"] = only_public(surface["objects"])
    keep_what_is_shown(surface, ROOT / "docs")
    path.write_text(laid_out(surface) + "\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m tests.surface", description=__doc__)
    parser.add_argument("release", type=int)
    # The shop's delivery fails on purpose.
    logging.getLogger("erstwhile").setLevel(logging.ERROR)
    record(FIXTURES / f"api-{parser.parse_args().release}.json")
