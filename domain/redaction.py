"""Takes secrets out of text that is going where it can never be edited."""

import re
from typing import Any

HIDDEN = "***"
_WORDS = (
    r"pass(?:word|wd|phrase)?|pwd|secret|token|(?:api|access|private|secret)[ _-]?key|credentials?"
)
_SECRET_NAME = re.compile(rf"(?i)(?:{_WORDS}|authorization|cookie|signature)(?:[^a-z]|$)")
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


def redacted_data(data: Any) -> Any:
    """JSON data with its text redacted, and whatever lies under a secret's name hidden."""
    if isinstance(data, dict):
        return {k: HIDDEN if _SECRET_NAME.search(k) else redacted_data(v) for k, v in data.items()}
    if isinstance(data, list):
        return list(map(redacted_data, data))
    return redacted(data) if isinstance(data, str) else data
