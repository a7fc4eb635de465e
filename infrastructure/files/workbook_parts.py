"""Reads a workbook's XML within limits, since a small archive can unpack to any size."""

import io
import re
import zipfile
from typing import IO, Any

from erstwhile.domain.errors import LimitExceeded
from erstwhile.infrastructure.files.text_file import MAX_LINE

_MOST_TAGS = 300_000
_CHUNK = 2**16
# Rows and shared strings are parsed one at a time. Whatever lies between two is held in memory.
_NEXT_ITEM = re.compile(rb"<(?:\w+:)?(?:row|si)[ >/]")
_SHARED_STRING = re.compile(rb"<(?:\w+:)?si[ >/]")
_MOST_SHARED_IF_REPETITIVE = 32 << 20
_REPETITIVE = 100


class BoundedArchive(zipfile.ZipFile):
    """Its members raise `LimitExceeded` as they are read."""

    def open(self, name: Any, *arguments: Any, **options: Any) -> IO[bytes]:
        """As `ZipFile.open`, for reading."""
        member = name if isinstance(name, zipfile.ZipInfo) else self.getinfo(name)
        return io.BufferedReader(_Part(super().open(member, *arguments, **options), member))


class _Part(io.RawIOBase):
    def __init__(self, stream: IO[bytes], member: zipfile.ZipInfo) -> None:
        self._stream = stream
        self._bytes = self._tags = 0  # since the last item began
        most = max(_MOST_SHARED_IF_REPETITIVE, _REPETITIVE * member.compress_size)
        self._is_inflated = member.file_size > most

    def readable(self) -> bool:
        return True

    def close(self) -> None:
        self._stream.close()
        super().close()

    def readinto(self, buffer: Any) -> int:
        chunk = self._stream.read(min(len(buffer), _CHUNK))
        if _NEXT_ITEM.search(chunk):
            self._bytes = self._tags = 0
        self._bytes += len(chunk)
        self._tags += chunk.count(b"<")
        if self._bytes > MAX_LINE + _CHUNK or self._tags > _MOST_TAGS:
            raise LimitExceeded(
                f"the workbook has a cell, a row or a part of over {MAX_LINE:,} bytes or "
                f"{_MOST_TAGS:,} tags"
            )
        if self._is_inflated and _SHARED_STRING.search(chunk):
            raise LimitExceeded(
                f"the workbook's texts unpack to over {_MOST_SHARED_IF_REPETITIVE:,} bytes, "
                f"and to over {_REPETITIVE} times their packed size"
            )
        buffer[: len(chunk)] = chunk
        return len(chunk)
