"""The CSV that we write is safe to open in a spreadsheet, and reads back as it was."""

import re
import unicodedata
from collections.abc import Sequence

RECORD_COLUMNS = ["type", "id", "version", "state"]
EVENT_COLUMNS = ["version", "position", "event", "source", "target", "actor", "at"]
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")


def is_ours(headers: Sequence[str]) -> bool:
    """Whether a table is what `list --csv` or `history --csv` wrote."""
    return any(list(headers[: len(ours)]) == ours for ours in (RECORD_COLUMNS, EVENT_COLUMNS))


def guarded(text: str) -> str:
    """With a leading quote if a spreadsheet would run it, or if it only looks guarded."""
    return f"'{text}" if _is_like_a_formula(text.lstrip("'")) else text


def unguarded(cell: str) -> str:
    """The reverse of `guarded`."""
    return cell[1:] if cell.startswith("'") and _is_like_a_formula(cell.lstrip("'")) else cell


def _is_like_a_formula(text: str) -> bool:
    first = unicodedata.normalize("NFKC", text.lstrip()[:1])
    starts_like_one = first in ("=", "+", "-", "@") or text.startswith(("\t", "\r", "\n"))
    return starts_like_one and not _NEGATIVE_NUMBER.fullmatch(text)
