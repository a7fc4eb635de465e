"""Reads the small files that a command was given, as a shell may have saved our own output."""

import codecs
import sys
from pathlib import Path

from erstwhile.domain.errors import InvalidInput, LimitExceeded

_LARGEST = 2**28


def bytes_of(file: str) -> bytes:
    """A file's content, or for - that of standard input."""
    with sys.stdin.buffer if file == "-" else Path(file).open("rb") as stream:
        content = stream.read(_LARGEST + 1)
    if len(content) > _LARGEST:
        raise LimitExceeded(f"{file} is over the limit of {_LARGEST // 2**20} MiB")
    return content


def text_of(file: str) -> str:
    """The same as text. PowerShell redirects output as UTF-16."""
    content = bytes_of(file)
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeError:
        raise InvalidInput(f"{file} is not text in UTF-8") from None
