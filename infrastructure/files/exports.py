"""An export's file: JSON Lines between a header and a checksum. docs/format.md describes it."""

import gzip
import json
import os
import shutil
import tempfile
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from hashlib import sha256
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

import orjson

from erstwhile.domain.errors import InvalidInput, LimitExceeded
from erstwhile.infrastructure.store.rows import EventRow, SealRow

FORMAT = 3
Line = dict[str, Any]
_LONGEST = 2**27
_NAMED = {"txn": "transaction"}
_NULL_IF_EMPTY = ("tenant", "workspace", "source")
_JSON = ("metadata", "extra")


def event_line(row: EventRow) -> Line:
    """A row of the log. Its data goes last and as it is stored, so that nothing can alter it."""
    event = row._asdict()
    data, _ = event.pop("data"), event.pop("token")
    event |= {name: event[name] or None for name in _NULL_IF_EMPTY}
    if event["erasure"] is None:
        del event["erasure"]
    texts = {name: event[name] for name in _JSON}
    event |= {name: text and orjson.loads(text) for name, text in texts.items()}
    # A seal needs the very bytes, which parsing can change.
    if spelt := {name: text for name, text in texts.items() if text != _text(event[name])}:
        event["spelt"] = spelt
    return {
        "kind": "event",
        **{_NAMED.get(k, k): v for k, v in event.items()},
        "data": orjson.Fragment(data),
    }


def event_row(line: Line) -> EventRow:
    """The reverse."""
    event: dict[str, Any] = {name: line.get(_NAMED.get(name, name)) for name in EventRow._fields}
    event |= {name: event[name] or "" for name in _NULL_IF_EMPTY}
    event |= {name: _text(event[name]) for name in _JSON} | line.get("spelt", {})
    return EventRow(**event)


def _text(value: object) -> str | None:
    return None if value is None else orjson.dumps(value).decode()


def seal_line(event: EventRow, seal: SealRow) -> Line:
    """What an event needs to get the same leaf again. It comes just before the event's own line."""
    first = seal.first_commitment and seal.first_commitment.hex()
    return {
        "kind": "seal",
        "token": event.token,
        "salt": seal.salt.hex(),
        "first_commitment": first,
    }


def seal_row(position: int, line: Line) -> SealRow:
    """The reverse. Its leaf is made again when the store is next sealed."""
    first = line["first_commitment"]
    return SealRow(position, bytes.fromhex(line["salt"]), first and bytes.fromhex(first))


@contextmanager
def created(path: Path) -> Iterator[IO[bytes]]:
    """A file for an export, which is gzipped if its name ends in .gz."""
    is_device = path.exists() and not path.is_file()
    with ExitStack() as stack:
        stream: Any = stack.enter_context(
            path.open("wb") if is_device else _replacing(path.resolve())
        )
        if path.suffix == ".gz":
            stream = stack.enter_context(gzip.GzipFile("", "wb", 6, stream, mtime=0))
        yield stream


@contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    """Write beside `path` and then rename, so that a failure leaves an earlier export whole."""
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder, "export")
        with draft.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)


@contextmanager
def rereadable(file: IO[bytes]) -> Iterator[IO[bytes]]:
    """The file, or a copy of a pipe. An export is read once to check it, and again to load it."""
    if file.seekable():
        yield file
        return
    with tempfile.TemporaryFile() as copy:
        shutil.copyfileobj(file, copy)
        yield copy


def write(file: IO[bytes], tenant: str | None, lines: Iterable[Line]) -> None:
    """Write a whole export."""
    checksum, count = sha256(), 0
    for line in chain([{"kind": "erstwhile", "format": FORMAT, "tenant": tenant}], lines):
        file.write(raw := orjson.dumps(line, option=orjson.OPT_APPEND_NEWLINE))
        checksum.update(raw)
        count += 1
    file.write(_end(count, checksum.hexdigest()))


def _end(lines: int, checksum: str) -> bytes:
    return orjson.dumps({"kind": "end", "lines": lines, "sha256": checksum}) + b"\n"


def _raw_lines(file: IO[bytes]) -> Iterator[bytes]:
    """Every line but the last, which is checked when it is reached."""
    file.seek(0)
    zipped = file.read(2) == b"\x1f\x8b"
    file.seek(0)
    source: Any = gzip.GzipFile(fileobj=file) if zipped else file
    checksum, count = sha256(), 0
    try:
        raw = source.readline(_LONGEST)
        _check_header(raw)
        while following := source.readline(_LONGEST):
            if not raw.endswith(b"\n"):
                raise LimitExceeded(
                    f"line {count + 1} of the export is over {_LONGEST:,} bytes long"
                )
            yield raw
            checksum.update(raw)
            raw, count = following, count + 1
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raw = b""
    if raw != _end(count, checksum.hexdigest()):
        state = (
            "has been altered"
            if raw.startswith(b'{"kind":"end"') and raw.endswith(b"\n")
            else "is cut off"
        )
        raise InvalidInput(f"the export {state}: it does not end with the checksum of its lines")


def _check_header(raw: bytes) -> None:
    try:
        header = orjson.loads(raw)
        ours, format = header["kind"] == "erstwhile", int(header["format"])
    except (ValueError, TypeError, KeyError):
        ours = False
    if not ours:
        raise InvalidInput(
            "this is not an Erstwhile export, or it has been saved in another encoding"
        )
    if format > FORMAT:
        raise InvalidInput(
            f"the export has format {format}, and this Erstwhile reads up to {FORMAT}"
        )


def check(file: IO[bytes]) -> None:
    """Refuse a file that is not a whole, unaltered export."""
    deque(_raw_lines(file), maxlen=0)


def read(file: IO[bytes]) -> Iterator[Line]:
    """The lines of an export, with each event's data as its exact text."""
    for raw in islice(_raw_lines(file), 1, None):
        try:
            line: Line = orjson.loads(raw)
        except ValueError:
            line = json.loads(raw)  # An integer too large even for a float.
        if line["kind"] == "event":
            del line["data"]
            start = orjson.dumps(line)[:-1] + b',"data":'
            if not raw.startswith(start):
                raise ValueError(
                    f"the event at {line.get('position')} is not laid out as an export's"
                )
            line["data"] = raw[len(start) : -2].decode()
        yield line
