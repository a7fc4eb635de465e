"""Telling Windows-1252 from other code pages, nearly all of whose bytes it also decodes.

Statistical detectors need more accented text than most tables hold, and always name a winner.
This only looks for a reason to ask.
"""

import re

# Icelandic is left out: its letters are what Turkish ones turn into.
_ALPHABETS = [
    frozenset(letters)
    for letters in (
        "àâæçéèêëîïôœùûüÿ",
        "äöüßé",
        "áéíóúüñ",
        "áàâãçéêíóôõú",
        "àèéìòóù",
        "àçèéíïòóúü",
        "åæøé",
        "åäöéšž",
    )
]
_LETTER = "A-Za-zÀ-ÖØ-öø-ÿŠšŽžŒœŸ"
_WORD = re.compile(f"[{_LETTER}]+")
# Apostrophes, dashes, dots and spaces do stand between letters; other signs do not.
_SIGN = r"[ƒ\u201a„†‡\u02c6\u2030\u02dc\xa1-\xa8\xaa-\xac\xaf\xb1\xb3\xb6\xb8-\xbf]"
_SIGN_IN_WORD = re.compile(rf"[{_LETTER}]{{1,20}}{_SIGN}+[{_LETTER}]+|[^\x00-\x7f\xa0]{{4,}}")
_STRAY_CAPITAL = re.compile("[a-z][À-ÖØ-ÞŠŽŒŸ]|[A-Z][À-ÖØ-ÞŠŽŒŸ][a-z]")


def implausible_word(text: str) -> str | None:
    """The first word that no Western European language would spell so."""
    if match := _SIGN_IN_WORD.search(text):
        return match.group()
    for match in _WORD.finditer(text):
        word = match.group()
        if word.isascii():
            continue
        accented = [letter for letter in word.lower() if not letter.isascii()]
        if (
            len(accented) == len(word) > 1
            or _STRAY_CAPITAL.search(word)
            or not any(alphabet.issuperset(accented) for alphabet in _ALPHABETS)
        ):
            return word
    return None
