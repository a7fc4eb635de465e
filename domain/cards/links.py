"""The `[[links]]` and `{{nests}}` in a card's content. Both are called links here."""

import re
from collections.abc import Callable, Iterator
from functools import cache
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


_SECTION = re.compile(r"(?<!\s)#(?!\s*\+)[^#]*[^#\s]\s*$")  # `C#+x` is a compound of `C#`.

Find = Callable[[str], str | None]
"""From a name to the name of the card that it leads to, if there is one."""


class _Link(NamedTuple):
    name: str  # the whole name of the card that it leads to
    written: str
    start: int
    end: int


def _readings(content: str, owner: str) -> Iterator[list[_Link | None]]:
    """Each link as it is written, and then without its `#section` if it may have one."""
    for match in _LINK.finditer(content):
        group = "link" if match["link"] else "nest"
        written = match[group]
        if "://" not in written:
            texts = dict.fromkeys([written, _SECTION.sub("", written)])
            yield [_link(text, owner, match.start(group)) for text in texts]


def _link(written: str, owner: str, start: int) -> _Link | None:
    try:
        return _Link(names.clean(written, owner), written, start, start + len(written))
    except InvalidInput:
        return None  # Content is free text, so what is no valid name is no link.


def _links(content: str, owner: str, find: Find) -> Iterator[_Link]:
    """A name may have a # of its own, so the cards that exist decide what is a section."""
    for whole, *others in _readings(content, owner):
        link = whole
        for short in others:
            found = (find(whole.name) or find(_up_to_hash(whole.name))) if whole else None
            is_name = found is not None and ("#" in found or not (short and find(short.name)))
            link = whole if is_name else short
        if link is not None:
            yield link


def _up_to_hash(name: str) -> str:
    """A name without the parts that follow its last #."""
    start, hash, rest = name.rpartition("#")
    return start + hash + rest.partition("+")[0]


def maybe_linked(content: str, owner: str) -> list[str]:
    """The names that the content of the card `owner` could link to, whichever cards exist."""
    return [link.name for each in _readings(content, owner) for link in each if link]


def linked(content: str, owner: str, find: Find) -> list[str]:
    """Those that it does link to."""
    return [link.name for link in _links(content, owner, find)]


def relinked(content: str, *, owner: str, old: str, new: str, find: Find) -> str:
    """The content of the card `owner`, after `old` has become `new`."""

    @cache
    def find_before(name: str) -> str | None:
        return old if names.is_among(name, [old]) else find(name)

    new_owner = names.renamed(owner, old, new)
    pieces = []
    copied_to = 0
    for link in _links(content, owner, find_before):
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
