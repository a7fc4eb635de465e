"""Card names, and the links to them in content."""

import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache

from erstwhile.domain.errors import InvalidInput, LimitExceeded
from erstwhile.domain.model.text import checked

MAX_LENGTH = 255
_LINK = re.compile(
    r"(\[\[)([^\[\]|]{1,300})((?:\|[^\[\]]{0,2000})?\]\])|(\{\{)([^{}|]{1,300})((?:\|[^{}]{0,2000})?\}\})"
)

_SYNTAX = re.compile(r"[\[\]{}|]|(?<=:)//")  # A link cannot hold these, and a key ignores them.


@lru_cache(maxsize=8192)
def _part_key(part: str) -> str:
    text = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", part).casefold())
    kept = (" " if c in "+|" or unicodedata.category(c)[0] in "PZ" else c for c in text)
    return "_".join("".join(kept).split())


def key(name: str) -> str:
    """Two names with equal keys are the same card."""
    return "+".join(map(_part_key, name.split("+")))


def clean(name: object, parent: str = "") -> str:
    """A whole, valid name. One that starts with `+` is relative to `parent`."""
    text = checked("a card's name", name, 8 * MAX_LENGTH).strip()
    parts = [part.strip() for part in (parent + text if text.startswith("+") else text).split("+")]
    if len(whole := "+".join(parts)) > MAX_LENGTH:
        raise LimitExceeded(f"a card's name may have {MAX_LENGTH} characters")
    if not all(map(_part_key, parts)):
        raise InvalidInput(f"the name {whole!r} is blank, or has a part that is")
    return whole


def foundations(name: str) -> list[str]:
    """The cards that a name is built on: for A+B+C they are A, B, A+B and C."""
    parts = name.split("+")
    found = [each for n, part in enumerate(parts, 1) for each in (part, "+".join(parts[:n]))]
    return list({key(each): each for each in found if each != name}.values())


def renamed(name: str, old: str, new: str) -> str:
    """`name`, after the card `old` has become `new`."""
    parts, width, was = name.split("+"), old.count("+") + 1, key(old)
    if width == 1:
        return "+".join(new if _part_key(part) == was else part for part in parts)
    return "+".join([new, *parts[width:]]) if key("+".join(parts[:width])) == was else name


def _targets(content: str, owner: str) -> Iterator[tuple[re.Match[str], str]]:
    for match in _LINK.finditer(content):
        if "://" not in (written := match[2] or match[5]):
            with suppress(InvalidInput):
                yield match, clean(written, owner)


def links(content: str, owner: str) -> list[str]:
    """The names in `[[links]]` and `{{nests}}`."""
    return [name for _, name in _targets(content, owner)]


def relinked(content: str, owner: str, old: str, new: str) -> str:
    """The content of the card `owner`, after `old` has become `new`."""
    pieces, done, stem = [], 0, renamed(owner, old, new)
    for match, name in _targets(content, owner):
        group = 2 if match[2] else 5
        if (target := renamed(name, old, new)) != name:
            if match[group].strip().startswith("+") and target.startswith(f"{stem}+"):
                target = target[len(stem) :]
            pieces += [content[done : match.start(group)], _SYNTAX.sub("_", target)]
            done = match.end(group)
    return "".join([*pieces, content[done:]])
