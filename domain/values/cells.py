"""How a value is stored: as atoms, each a cell's name, a kind and text, such as `amount.n:9.50`.

Atoms describe themselves, so their index keys are derived with no definition and no field type
at hand, and a rebuild needs none of the application's own.
"""

import json
import unicodedata
from collections.abc import Callable, Mapping
from datetime import date, datetime
from decimal import Decimal
from typing import Any, NamedTuple

from erstwhile.domain.errors import DefinitionError
from erstwhile.domain.model.fields import sortable
from erstwhile.domain.model.identity import Noted, checked, fitted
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


def _text(value: str) -> str:
    if not value:
        return value
    return checked("the text", value, MAX_TEXT_BYTES)


def _opaque(value: str) -> str:
    try:
        value.encode()
    except UnicodeEncodeError:
        raise ValueError("holds half of a surrogate pair, which is no character") from None
    return str(value)


class _Kind(NamedTuple):
    """A kind of scalar: the letter that marks its atoms, and how its text is written and read."""

    letter: str
    write: Callable[[Any], str]
    read: Callable[[str], Any]


_KINDS: dict[type, _Kind] = {
    str: _Kind("t", write=_text, read=str),
    Opaque: _Kind("x", write=_opaque, read=str),
    int: _Kind("i", write=str, read=int),
    Decimal: _Kind("n", write=_number, read=Decimal),
    bool: _Kind("b", write=lambda flag: "1" if flag else "0", read=lambda text: text == "1"),
    date: _Kind("d", write=date.isoformat, read=date.fromisoformat),
    datetime: _Kind("m", write=_time, read=datetime.fromisoformat),
}
_READ = {kind.letter: kind.read for kind in _KINDS.values()}


def atom(cell: str, scalar: object) -> str:
    """One scalar of one cell."""
    # A subclass, as libraries for dates have, is stored as its base.
    kind = _KINDS.get(type(scalar)) or next(filter(None, map(_KINDS.get, type(scalar).mro())), None)
    if kind is None:
        raise DefinitionError(f"a cell holds str, int, Decimal, bool, date or datetime: {scalar!r}")
    text = kind.write(scalar)
    return f"{cell}.{kind.letter}:{text}" if cell else f"{kind.letter}:{text}"


def to_atoms(cells: Cells) -> Atoms:
    """Cells, each a scalar, a list of scalars or None, as they are stored."""
    atoms = []
    for cell, held in cells.items():
        scalars = held if type(held) is list else [held]
        for scalar in scalars:
            if scalar is not None:
                atoms.append(atom(cell, scalar))
    return atoms


def read(kind: str, text: str) -> Any:
    """A scalar from its kind and its text."""
    return _READ[kind](text)


def text_of(stored: str) -> str:
    """An atom without its cell and its kind."""
    _, _, text = stored.partition(":")
    return text


def from_atoms(atoms: Atoms) -> dict[str, list[Any]]:
    """The scalars of each cell."""
    cells: dict[str, list[Any]] = {}
    for stored in atoms:
        head, _, text = stored.partition(":")
        cell, _, kind = head.rpartition(".")
        cells.setdefault(cell, []).append(_READ[kind](text))
    return cells


def same_value(old: Atoms, new: Atoms) -> bool:
    """1.5 and 1.50 are the same value, and so are JSON objects in another order."""
    if _is_json_container(old) and _is_json_container(new):
        return _sorted_json(old) == _sorted_json(new)
    return from_atoms(old) == from_atoms(new)


def _is_json_container(atoms: Atoms) -> bool:
    return len(atoms) == 1 and atoms[0].startswith(("x:{", "x:["))


def _sorted_json(atoms: Atoms) -> str:
    [stored] = atoms
    return json.dumps(json.loads(text_of(stored)), sort_keys=True)


def folded(text: str) -> str:
    """Text without its case."""
    return text.lower() if text.isascii() else unicodedata.normalize("NFC", text.casefold())


def index_key(slot: str, stored: str) -> str | None:
    """`slot/cell/` and text that sorts as the scalar does. The note holds what that leaves out."""
    head, _, text = stored.partition(":")
    cell, _, kind = head.rpartition(".")
    start = f"{slot}/{cell}/"
    if kind == "t":
        return Noted.of(fitted(f"{start}t{text}"), folded(text))
    if kind in ("i", "n"):
        return Noted.of(f"{start}n{sortable(Decimal(text))}", f"{kind}:{text}")
    if kind == "x":
        return None
    return f"{start}{kind}{text}"


def index_keys(slot: str, atoms: Atoms | None) -> list[str]:
    """None is `slot!`. Whatever is present has a key that starts with `slot/`."""
    if atoms is None:
        return [f"{slot}!"]
    keys = [key for stored in atoms if (key := index_key(slot, stored))]
    return keys or [f"{slot}/"]
