"""Card names: their parts, their keys, and what a rename does to them."""

import unicodedata
from functools import lru_cache

from erstwhile.domain.errors import InvalidInput, LimitExceeded
from erstwhile.domain.model.identity import checked
from erstwhile.domain.model.invisible import visible

MAX_LENGTH = 255
_OVERRIDES_OF_DIRECTION = frozenset("\u202d\u202e")
_PLACEHOLDER = "\ufffc"  # It stands for an object that plain text does not have.
_MARKS = ("Mn", "Me")  # the Unicode categories that only add to the character before them
_PUNCTUATION_AND_SPACES = ("P", "Z")  # how the names of their Unicode categories begin


def _is_separator(character: str) -> bool:
    return character in "+|" or unicodedata.category(character).startswith(_PUNCTUATION_AND_SPACES)


@lru_cache(maxsize=8192)
def _part_key(part: str) -> str:
    folded = unicodedata.normalize("NFKC", part).casefold()
    text = unicodedata.normalize("NFKC", folded)  # Folding the case can undo the normal form.
    spaced = "".join(" " if _is_separator(character) else character for character in text)
    return "_".join(spaced.split())


def key(name: str) -> str:
    """Two names with equal keys are the same card."""
    return "+".join(map(_part_key, name.split("+")))


def look(name: str) -> str:
    """The key of what can be seen of a name."""
    return key(visible(name).replace(_PLACEHOLDER, ""))


def require_readable(name: str) -> None:
    """Refuse a new name that would show as blank, or backwards. Stored ones must still resolve."""
    if not all(look(part) and not _is_only_marks(part) for part in name.split("+")):
        raise InvalidInput("is blank, or has a part that is")
    if not _OVERRIDES_OF_DIRECTION.isdisjoint(name):
        raise InvalidInput("has a character that changes the order in which it is shown")


def _is_only_marks(part: str) -> bool:
    shown = "".join(visible(part).replace(_PLACEHOLDER, "").split())
    return all(unicodedata.category(character) in _MARKS for character in shown)


def left_part(name: str) -> str:
    """All but the last part, which is "" unless the name is a compound."""
    left, _, _ = name.rpartition("+")
    return left


def is_below(name: str, other: str) -> bool:
    """Whether a name is the other one with more parts after it."""
    return key(name).startswith(f"{key(other)}+")


def is_among(name: str, others: list[str]) -> bool:
    """Whether one of `others` names the same card."""
    return key(name) in map(key, others)


def clean(name: object, parent: str = "") -> str:
    """A whole, valid name. One that starts with `+` is relative to `parent`."""
    text = checked("a card's name", name, 8 * MAX_LENGTH).strip()
    if text.startswith("+"):
        text = parent + text
    parts = [part.strip() for part in text.split("+")]
    whole = "+".join(parts)
    if len(whole) > MAX_LENGTH:
        raise LimitExceeded(f"a card's name may have {MAX_LENGTH} characters")
    if not all(map(_part_key, parts)):
        raise InvalidInput(f"the name {whole!r} is blank, or has a part that is")
    return whole


def foundations(name: str) -> list[str]:
    """The cards that a name is built on: for A+B+C they are A, B, A+B and C."""
    parts = name.split("+")
    by_key = {}
    for length, part in enumerate(parts, start=1):
        compound = "+".join(parts[:length])
        for foundation in (part, compound):
            if foundation != name:
                by_key[key(foundation)] = foundation
    return list(by_key.values())


def is_too_long_after(name: str, old: str, new: str) -> bool:
    """Whether a name would pass the limit if it followed a rename."""
    return len(_replaced(name, old, new)) > MAX_LENGTH


def would_nest(name: str, old: str, new: str) -> bool:
    """Whether following a rename would put a compound inside a name. It can only start one."""
    _first_part, *later_parts = name.split("+")
    return "+" in new and is_among(old, later_parts)


def can_follow(name: str, old: str, new: str) -> bool:
    """Whether a name stays valid if it follows a rename."""
    return not (is_too_long_after(name, old, new) or would_nest(name, old, new))


def renamed(name: str, old: str, new: str) -> str:
    """`name`, after the card `old` has become `new`. One that cannot follow stays as it is."""
    replaced = _replaced(name, old, new)
    return replaced if replaced == name or can_follow(name, old, new) else name


def _replaced(name: str, old: str, new: str) -> str:
    parts = name.split("+")
    old_key = key(old)
    if "+" not in old:
        return "+".join(new if _part_key(part) == old_key else part for part in parts)
    # A compound can be the foundation of a name only at its start.
    length = len(old.split("+"))
    if key("+".join(parts[:length])) == old_key:
        return "+".join([new, *parts[length:]])
    return name
