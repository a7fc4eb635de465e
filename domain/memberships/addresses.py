"""When two addresses are the same."""

import unicodedata
from contextlib import suppress

from erstwhile.domain.model.invisible import visible


def identity(address: str) -> str:
    """It ignores case and Unicode form. It keeps ß apart from ss, as the domain system does."""
    local, at, domain = visible(address).strip().rpartition("@")
    labels = unicodedata.normalize("NFKC", domain).lower().split(".")
    return unicodedata.normalize("NFC", local.lower() + at + ".".join(map(_spelt_out, labels)))


def _spelt_out(label: str) -> str:
    if label.startswith("xn--"):
        with suppress(UnicodeError):
            spelt = label.removeprefix("xn--").encode("ascii").decode("punycode")
            if spelt.isprintable() and not spelt.isascii():
                return spelt
    return label
