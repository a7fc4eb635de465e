"""The bytes of a file or a pipe, unpacked, in a form that can be read again and again."""

import gzip
import re
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import BinaryIO

from erstwhile.domain.errors import InvalidInput, LimitExceeded
from erstwhile.infrastructure.files.messages import quoted

MAX_UNPACKED_BYTES = 16 << 30
ZIP = b"PK\x03\x04"
_TABLES = {".csv", ".tsv", ".json", ".jsonl", ".ndjson", ".xlsx", ".xes", ".gz"}
_NO_DATA = re.compile(r"/$|(^|/)(__MACOSX/|\.|readme\b|licen[cs]e\b)", re.IGNORECASE)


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
