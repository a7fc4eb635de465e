"""How a value is stored: as atoms, each a cell's name, a kind and text, such as `amount.n:9.50`.

Atoms describe themselves, so their index keys are derived with no definition and no field type
at hand, and a rebuild needs none of the application's own.
"""

import unicodedata
from collections.abc import Callable, Mapping
from datetime import date, datetime
from decimal import Decimal
from typing import Any

from erstwhile.domain.errors import DefinitionError
from erstwhile.domain.model.sortable import sortable
from erstwhile.domain.model.text import Noted, checked, fitted
from erstwhile.domain.model.times import from_micros, to_micros

Atoms = list[str]
Cells = Mapping[str, Any]
MAX_TEXT_BYTES = 2**20


class Opaque(str):
    """Text that is stored and not indexed."""

    __slots__ = ()


def _time(value: datetime) -> str:
    return from_micros(to_micros(value)).isoformat(timespec="microseconds")


def _number(value: Decimal) -> str:
    sortable(value)
    return str(value)


_WRITE: dict[type, tuple[str, Callable[[Any], str]]] = {
    str: ("t", lambda text: text and checked("the text", text, MAX_TEXT_BYTES)),
    Opaque: ("x", str),
    int: ("i", str),
    Decimal: ("n", _number),
    bool: ("b", lambda flag: "01"[flag]),
    date: ("d", date.isoformat),
    datetime: ("m", _time),
}
_READ: dict[str, Callable[[str], Any]] = {
    "t": str,
    "x": str,
    "i": int,
    "n": Decimal,
    "b": "1".__eq__,
    "d": date.fromisoformat,
    "m": datetime.fromisoformat,
}


def atom(cell: str, scalar: object) -> str:
    """One scalar of one cell."""
    if type(scalar) not in _WRITE:
        raise DefinitionError(f"a cell holds str, int, Decimal, bool, date or datetime: {scalar!r}")
    kind, write = _WRITE[type(scalar)]
    return f"{cell}.{kind}:{write(scalar)}" if cell else f"{kind}:{write(scalar)}"


def to_atoms(cells: Cells) -> Atoms:
    """Cells, each a scalar, a list of scalars or None, as they are stored."""
    return [
        atom(cell, scalar)
        for cell, held in cells.items()
        for scalar in (held if type(held) is list else (held,))
        if scalar is not None
    ]


def read(kind: str, text: str) -> Any:
    """A scalar from its kind and its text."""
    return _READ[kind](text)


def from_atoms(atoms: Atoms) -> dict[str, list[Any]]:
    """The scalars of each cell."""
    cells: dict[str, list[Any]] = {}
    for stored in atoms:
        head, _, text = stored.partition(":")
        cells.setdefault(head[:-2], []).append(_READ[head[-1]](text))
    return cells


def folded(text: str) -> str:
    """Text without its case."""
    return text.lower() if text.isascii() else unicodedata.normalize("NFC", text.casefold())


def index_key(slot: str, stored: str) -> str | None:
    """`slot/cell/` and text that sorts as the scalar does. The note holds what that leaves out."""
    head, _, text = stored.partition(":")
    kind, start = head[-1], f"{slot}/{head[:-2]}/"
    if kind == "t":
        return Noted.of(fitted(f"{start}t{text}"), folded(text))
    if kind in "in":
        return Noted.of(f"{start}n{sortable(Decimal(text))}", stored[len(head) - 1 :])
    return None if kind == "x" else f"{start}{kind}{text}"


def index_keys(slot: str, atoms: Atoms | None) -> list[str]:
    """None is `slot!`. Whatever is present has a key that starts with `slot/`."""
    if atoms is None:
        return [f"{slot}!"]
    return [key for stored in atoms if (key := index_key(slot, stored))] or [f"{slot}/"]
