"""Takes secrets out of text that is going where it can never be edited."""

import re
from typing import Any

HIDDEN = "***"
_WORDS = (
    r"pass(?:word|wd|phrase)?|pwd|secret|token|(?:api|access|private|secret)[ _-]?key|credentials?"
)
_SECRET_NAME = re.compile(
    rf"(?:{_WORDS}|authorization|cookie|signature)(?<![a-z]pass)s?(?![a-z])", re.IGNORECASE
)
_HUMP = re.compile(r"(?<=[a-z])(?=[A-Z])")
_BARE_NAME = re.compile(r"[\w-]{1,100}")
_QUOTED = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_PATTERNS = [
    re.compile(pattern)
    for pattern in (
        r"(://)[^\s/]{0,500}:\S{0,2000}(?=@)",
        r"(://)[^\s/@:]{1,500}(?=@)",
        r"(?i)(\b(?:authorization|cookie)['\"]?\s?[:=]\s?)[^\r\n]+",
        r"(?i)(\bbearer\s+)[\w.~+/=-]+",
        rf"(?i)((?:{_WORDS}|sig|signature)['\"]?\s{{0,9}}[:=]>?\s{{0,9}})(?:{_QUOTED}|[^\s&]+)",
        rf"(?i)(--(?:{_WORDS})\s)(?:{_QUOTED}|\S+)",
        r"()\b(?:eyJ[\w-]{5,4000}\.[\w-]+\.[\w-]*|(?:sk|rk|whsec|gh[pousr]|xox[abp])[_-][\w+/=-]{16,})",
        r"()\bAKIA[0-9A-Z]{16}\b",
        r"(?s)()-----BEGIN [A-Z ]{0,20}PRIVATE KEY.*",
    )
]


def redacted(text: str) -> str:
    """Text without the passwords, tokens and URL credentials that can be recognised."""
    for pattern in _PATTERNS:
        text = pattern.sub(rf"\g<1>{HIDDEN}", text)
    return text


def _names_a_secret(name: str) -> bool:
    return bool(_SECRET_NAME.search(name) or _SECRET_NAME.search(_HUMP.sub("_", name)))


def redacted_data(data: Any) -> Any:
    """JSON data with its text redacted, and whatever lies under or after a secret's name hidden."""
    if isinstance(data, dict):
        return {
            redacted(name): HIDDEN if _names_a_secret(name) else redacted_data(value)
            for name, value in data.items()
        }
    if isinstance(data, list):
        # As in a command line, or a header and its value.
        named = [
            isinstance(i, str) and _BARE_NAME.fullmatch(i) and _names_a_secret(i) for i in data
        ]
        return [
            HIDDEN if hide else redacted_data(item)
            for item, hide in zip(data, [False, *named], strict=False)
        ]
    return redacted(data) if isinstance(data, str) else data
