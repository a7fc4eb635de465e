"""Reads an event log in XES (IEEE 1849) as a table, with one row for each event.

An event's attributes are columns under their keys, and its trace's are under `case:` and theirs.
"""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import BinaryIO, TextIO
from xml.parsers import expat

import orjson

from erstwhile.domain.errors import InvalidInput, LimitExceeded
from erstwhile.infrastructure.files.cells import NumberCell, TimeCell, packed, unpacked
from erstwhile.infrastructure.files.numbers import is_exact
from erstwhile.infrastructure.files.sources import TextFile
from erstwhile.infrastructure.files.tables import MAX_LINE, NumberedRow, TableFile, check_width

ID, EVENT, TIME, ACTOR = "case:concept:name", "concept:name", "time:timestamp", "org:resource"
_ATTRIBUTES = {"string", "date", "int", "float", "boolean", "id", "list", "container"}
_DEEPEST = 100
_CHUNK = 2**20


def read_xes(text: TextFile, scratch: Path) -> TableFile:
    """Parse it once, into two files under `scratch`: a trace's attributes may follow its events."""
    events, traces = scratch / "events", scratch / "traces"
    with text.open() as stream, events.open("wb") as out, traces.open("wb") as traces_out:
        reader = _XesReader(text.name, out, traces_out)
        reader.read(stream)
    names = list(reader.keys)

    def rows() -> Iterator[NumberedRow]:
        with events.open("rb") as all_events, traces.open("rb") as all_traces:
            for length, shared in map(orjson.loads, all_traces):
                for line, own in map(orjson.loads, islice(all_events, length)):
                    cells = own | shared
                    yield line, [unpacked(cells.get(name, "")) for name in names]

    table = TableFile(names, rows, reader.notes())
    table.is_in_order = True
    table.made_up_ids = reader.made_up_ids
    return table


class _XesReader:
    def __init__(self, name: str, events: BinaryIO, traces: BinaryIO) -> None:
        self._name, self._events, self._traces = name, events, traces
        self.keys = dict.fromkeys([ID, EVENT, TIME])
        self._parser = parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.StartDoctypeDeclHandler = self._refuse_doctype
        self._open: list[tuple[str, str]] = []  # the tag and the key of each open element
        self._trace: dict[str, str] | None = None
        self._event: dict[str, str] | None = None
        self._line = self._length = self._traces_read = self._renamed = self._empty = 0
        self._names_used: dict[int, int] = {}  # by hash, since a log may have millions
        self.made_up_ids: set[str] = set()
        self._held_from = 0

    def read(self, stream: TextIO) -> None:
        try:
            parsed = 0
            while chunk := stream.read(_CHUNK):
                self._parser.Parse(chunk)
                parsed += len(chunk.encode())
                if parsed - self._held_from > MAX_LINE:
                    raise LimitExceeded(f"{self._name} has an event of over {MAX_LINE:,} bytes")
            self._parser.Parse("", True)
        except expat.ExpatError as error:
            raise InvalidInput(f"{self._name} is damaged or cut-off XES: {error}") from error
        if not self._line:
            raise InvalidInput(f"{self._name} has no events")

    def notes(self) -> list[str]:
        counts = {
            "traces with no events are left out": self._empty,
            "traces that repeat another's name get a number after it": self._renamed,
        }
        return [f"{text}: {count:,}" for text, count in counts.items() if count]

    def _refuse_doctype(self, *_: object) -> None:
        raise InvalidInput(f"{self._name} has a DOCTYPE, which XES has no use for; remove it")

    def _start(self, name: str, details: dict[str, str]) -> None:
        tag = name.rpartition(":")[2]
        if len(self._open) > _DEEPEST:
            raise LimitExceeded(f"{self._name} nests deeper than {_DEEPEST} levels")
        if tag == "trace" and len(self._open) == 1:
            self._trace, self._length = {}, 0
        elif tag == "event" and self._open[-1][0] in ("log", "trace"):
            self._event = {}
            self._line = max(self._line + 1, self._parser.CurrentLineNumber)
        self._open.append((tag, details.get("key", "") if tag in _ATTRIBUTES else ""))
        if tag in _ATTRIBUTES and "value" in details:
            self._add(_cell(tag, details["value"]))
        if self._event is None and self._trace is None:
            self._held_from = self._parser.CurrentByteIndex

    def _add(self, cell: str) -> None:
        cells, prefix = (self._trace, "case:") if self._event is None else (self._event, "")
        if cells is None:
            return  # It describes the whole log.
        key = prefix + ".".join(key for _, key in self._open if key)
        # The members of a list may share a key.
        cells[key] = f"{cells[key]}; {cell}" if cells.get(key, cell) != cell else cell
        if key not in self.keys:
            self.keys[key] = None
            check_width(len(self.keys))

    def _end(self, _name: str) -> None:
        tag, _ = self._open.pop()
        if tag == "event" and self._event is not None:
            _write(self._events, self._line, self._event)
            self._event, self._length = None, self._length + 1
            self._held_from = self._parser.CurrentByteIndex
            if self._trace is None:
                _write(self._traces, 1, {})
        elif tag == "trace" and self._trace is not None:
            self._trace[ID] = self._unique(self._trace.get(ID, "").strip())
            _write(self._traces, self._length, self._trace)
            self._trace, self._empty = None, self._empty + (not self._length)

    def _unique(self, given: str) -> str:
        """Two traces are two cases, whatever they are called."""
        self._traces_read += 1
        name = given or f"trace {self._traces_read}"
        uses = self._names_used[hash(name)] = self._names_used.get(hash(name), 0) + 1
        self._renamed += uses > 1
        unique = name if uses == 1 else f"{name} ({uses})"
        if unique != given:
            self.made_up_ids.add(unique)
        return unique


def _cell(tag: str, value: str) -> str:
    if tag in ("float", "date") and value in ("nan", "NaT"):
        return ""  # So pandas writes a missing value.
    if tag in ("int", "float") and is_exact(value):
        return NumberCell(value)
    return TimeCell(value.strip()) if tag == "date" else value


def _write(file: BinaryIO, number: int, cells: dict[str, str]) -> None:
    row = number, {key: packed(cell) for key, cell in cells.items()}
    file.write(orjson.dumps(row, option=orjson.OPT_APPEND_NEWLINE))
