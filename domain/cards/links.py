"""The `[[links]]` and `{{nests}}` in a card's content. Both are called links here."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from erstwhile.domain.cards import names
from erstwhile.domain.errors import InvalidInput

_LINK = re.compile(
    r"""
      \[\[ (?P<link> [^\[\]|]{1,300} ) (?: \| [^\[\]]{0,2000} )? \]\]
    | \{\{ (?P<nest> [^{}|]{1,300} )   (?: \| [^{}]{0,2000} )?   \}\}
    """,
    re.VERBOSE,
)
_SYNTAX = re.compile(r"[\[\]{}|]|(?<=:)//")  # A link cannot hold these, and a key ignores them.


class _Link(NamedTuple):
    name: str  # the whole name of the card that it leads to
    written: str
    start: int
    end: int


def _find(content: str, owner: str) -> Iterator[_Link]:
    for match in _LINK.finditer(content):
        group = "link" if match["link"] else "nest"
        written = match[group]
        if "://" in written:
            continue
        try:
            name = names.clean(written, owner)
        except InvalidInput:
            continue  # Content is free text, so what is no valid name is no link.
        yield _Link(name, written, start=match.start(group), end=match.end(group))


def linked_names(content: str, owner: str) -> list[str]:
    """The names that the content of the card `owner` links to."""
    return [link.name for link in _find(content, owner)]


def relinked(content: str, *, owner: str, old: str, new: str) -> str:
    """The content of the card `owner`, after `old` has become `new`."""
    new_owner = names.renamed(owner, old, new)
    pieces = []
    copied_to = 0
    for link in _find(content, owner):
        target = names.renamed(link.name, old, new)
        if target == link.name:
            continue
        was_relative = link.written.strip().startswith("+")
        if was_relative and target.startswith(f"{new_owner}+"):
            target = target.removeprefix(new_owner)
        pieces.append(content[copied_to : link.start])
        pieces.append(_SYNTAX.sub("_", target))
        copied_to = link.end
    pieces.append(content[copied_to:])
    return "".join(pieces)
