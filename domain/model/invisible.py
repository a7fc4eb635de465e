"""Characters that show as nothing, and so can make two different texts look the same."""

import re
import unicodedata

# Fillers, joiners and variation selectors that Unicode counts as letters, marks or symbols.
_BLANK_GLYPHS = re.compile(
    "[\u034f\u115f\u1160\u17b4\u17b5\u180b-\u180f\u2800\u3164\ufe00-\ufe0f\uffa0"
    "\U000e0100-\U000e01ef]"
)
_JOINERS = "\u200c\u200d"
_SCRIPTS_THAT_JOIN = range(0x0600, 0x0E00)  # from Arabic to Sinhala
_BLACK_FLAG = "\U0001f3f4"
_TAGS = range(0xE0020, 0xE0080)


def visible(text: str) -> str:
    """`text` without them. White space stays, and so does what changes how its neighbours look."""
    if text.isascii() and text.isprintable():
        return text
    text = _BLANK_GLYPHS.sub("", text)
    return "".join(each for index, each in enumerate(text) if _shows(text, index))


def _shows(text: str, index: int) -> bool:
    character = text[index]
    if character in _JOINERS:
        neighbours = text[index - 1 : index + 2 : 2] if index else ""
        return len(neighbours) == 2 and all(map(_can_join, neighbours))
    if ord(character) in _TAGS:
        return _BLACK_FLAG in text[:index]  # They say which region's flag it is.
    return character.isspace() or unicodedata.category(character) not in ("Cc", "Cf")


def _can_join(character: str) -> bool:
    return ord(character) in _SCRIPTS_THAT_JOIN or unicodedata.category(character) in ("So", "Sk")
