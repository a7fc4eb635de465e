"""When two addresses are the same."""

import unicodedata
from contextlib import suppress

from erstwhile.domain.model.invisible import visible

_SIGMA = "\N{GREEK SMALL LETTER SIGMA}"
_FINAL_SIGMA = "\N{GREEK SMALL LETTER FINAL SIGMA}"


def identity(address: str) -> str:
    """It ignores case and Unicode form. It keeps ß apart from ss, as the domain system does."""
    local, at, domain = visible(address).strip().rpartition("@")
    # `lower` gives a capital sigma another form at the end of a word. A domain may mean that form.
    local = local.lower().replace(_FINAL_SIGMA, _SIGMA)
    domain = unicodedata.normalize("NFKC", domain).replace(_SIGMA.upper(), _SIGMA).lower()
    return unicodedata.normalize("NFC", local + at + ".".join(map(_spelt_out, domain.split("."))))


def _spelt_out(label: str) -> str:
    if label.startswith("xn--"):
        with suppress(UnicodeError):
            spelt = label.removeprefix("xn--").encode("ascii").decode("punycode")
            if spelt.isprintable() and not spelt.isascii():
                return spelt
    return label
