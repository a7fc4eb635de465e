"""A file or a pipe, unpacked, as bytes or as text that can be read again and again."""

import gzip
import io
import re
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import BinaryIO, TextIO

from erstwhile.domain.errors import InvalidInput, LimitExceeded
from erstwhile.infrastructure.files.cells import quoted
from erstwhile.infrastructure.files.tables import MAX_EMPTY_ROWS, MAX_LINE, too_many_empty_rows

MAX_UNPACKED_BYTES = 16 << 30
ZIP = b"PK\x03\x04"
_TABLES = {".csv", ".tsv", ".json", ".jsonl", ".ndjson", ".xlsx", ".xes", ".gz"}
_NO_DATA = re.compile(r"/$|(^|/)(__MACOSX/|\.|readme\b|licen[cs]e\b)", re.IGNORECASE)
_SURROGATE = re.compile(r"[\ud800-\udfff]")
_OF_EMPTY_ROWS = ' \t\r\n,;|"'
ENCODING_ADVICE = (
    "name its encoding with --encoding, such as cp1252 (Excel's CSV in Western languages), "
    "utf-16 (Excel's Unicode text), cp1250, cp1251 or shift_jis"
)


class InputFile:
    """A regular file that must not change while it is in use."""

    def __init__(self, name: str, path: Path) -> None:
        self.name = name
        self._path = path
        self._size_and_time_at_start = self._size_and_time()
        with self.open() as stream:
            self.start = stream.read(4096)

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        """A stream of its own, from the first byte."""
        try:
            self._check_unchanged()
            with self._path.open("rb") as stream:
                yield stream
            self._check_unchanged()
        except OSError as error:
            raise _unreadable(self.name, error) from error

    def _size_and_time(self) -> tuple[int, int]:
        status = self._path.stat()
        return status.st_size, status.st_mtime_ns

    def _check_unchanged(self) -> None:
        # What one pass checked must be what the next one stores.
        if self._size_and_time() != self._size_and_time_at_start:
            raise InvalidInput(f"{self.name} changed while it was being read; use a copy of it")


def prepare_input(source: str | Path, scratch: Path) -> InputFile:
    """The file itself, or a copy under `scratch` if it is a pipe or packed."""
    name = "standard input" if source == "-" else repr(str(source))
    try:
        path = Path(source).absolute()
        if source == "-":
            path = _copy(name, sys.stdin.buffer.read, scratch / "piped")
        elif not path.is_file():
            with path.open("rb") as pipe:
                path = _copy(name, pipe.read, scratch / "piped")
        if zipfile.is_zipfile(path) and InputFile(name, path).start.startswith(ZIP):
            name, path = _unzipped(name, path, scratch)
        file = InputFile(name, path)
        if not file.start.startswith(b"\x1f\x8b"):
            return file
        with gzip.open(path) as packed:
            return InputFile(name, _copy(name, packed.read, scratch / "unpacked"))
    except (zipfile.BadZipFile, RuntimeError) as error:
        raise InvalidInput(f"{name} is a zip archive that cannot be unpacked: {error}") from error
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InvalidInput(f"{name} is a damaged or cut-off gzip file") from error
    except OSError as error:
        raise _unreadable(name, error) from error


def _unzipped(name: str, path: Path, scratch: Path) -> tuple[str, Path]:
    """The one table in an archive. A workbook is an archive too, and stays as it is."""
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
        if "[Content_Types].xml" in members:
            return name, path
        if "mimetype" in members:
            raise InvalidInput(f"{name} is an OpenDocument file and not xlsx; save it as CSV")
        files = [member for member in members if not _NO_DATA.search(member)]
        tables = [member for member in files if PurePosixPath(member.lower()).suffix in _TABLES]
        if len(tables := tables or files) != 1:
            found = ", ".join(map(quoted, tables[:5])) or "no table"
            raise InvalidInput(
                f"{name} is a zip archive with {found}; unpack the table that you want"
            )
        [table] = tables
        check_size(name, archive.getinfo(table).file_size)
        with archive.open(table) as packed:
            return f"{quoted(table)} in {name}", _copy(name, packed.read, scratch / "unzipped")


def check_size(name: str, size: int) -> None:
    """Refuse content that would fill the temporary folder."""
    if size > MAX_UNPACKED_BYTES:
        raise LimitExceeded(f"{name} holds more than {MAX_UNPACKED_BYTES:,} bytes; split it")


def _copy(name: str, read: Callable[[int], bytes], path: Path) -> Path:
    with path.open("wb") as copy:
        while chunk := read(1 << 20):
            check_size(name, copy.tell() + len(chunk))
            copy.write(chunk)
    return path


def _unreadable(name: str, error: OSError) -> InvalidInput:
    return InvalidInput(f"cannot read {name}: {error.strerror or error}")


class TextFile:
    """A file's text, in UTF-8 with or without its mark, or in the encoding that is given."""

    def __init__(self, file: InputFile, encoding: str | None) -> None:
        self.name = file.name
        self._file = file
        self._encoding = encoding or "UTF-8"
        try:
            "a".encode(self._encoding)  # Unlike a look-up, it refuses a codec such as "hex".
        except (LookupError, ValueError):
            problem = f"unknown encoding {quoted(self._encoding)} for {self.name}"
            raise InvalidInput(f"{problem}; {ENCODING_ADVICE}") from None
        with self.open() as stream:
            self.start = stream.read(4096).lstrip()

    @contextmanager
    def open(self) -> Iterator[TextIO]:
        """The text after any byte-order mark, with line endings as they are."""
        # Decoders work in blocks, so bad bytes are let through for `check` to name their line.
        with (
            self._file.open() as raw,
            io.TextIOWrapper(raw, self._encoding, errors="surrogateescape", newline="") as stream,
        ):
            try:
                if stream.read(1) != "\ufeff":
                    stream.seek(0)
                yield stream
            except UnicodeError:
                raise self._not_text(self.name) from None

    def check(self, *, long_lines: bool = False) -> None:
        """Refuse bytes that do not decode, NUL, and lines that are too long or mostly empty."""
        allowance = MAX_EMPTY_ROWS
        with self.open() as stream:
            for line, text in enumerate(iter(partial(stream.readline, MAX_LINE + 1), ""), 1):
                if not text.isascii() and _SURROGATE.search(text):
                    raise self._not_text(f"line {line}")
                if "\0" in text:
                    raise self._not_text(f"line {line} has a NUL character, so the file")
                if len(text) > MAX_LINE and not long_lines:
                    raise LimitExceeded(f"line {line} is longer than {MAX_LINE:,} characters")
                # A very wide empty row takes as long as many.
                allowance += 3 if text.lstrip(_OF_EMPTY_ROWS) else -1 - len(text) // 64
                if allowance < 0:
                    raise too_many_empty_rows(line)

    def _not_text(self, what: str) -> InvalidInput:
        return InvalidInput(f"{what} is not {self._encoding} text; {ENCODING_ADVICE}")
