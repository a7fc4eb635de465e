"""Finding a file's encoding, and checking that all of it is text."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TextIO

from erstwhile.domain.errors import InvalidInput, LimitExceeded
from erstwhile.infrastructure.files.code_pages import implausible_word
from erstwhile.infrastructure.files.input_file import InputFile
from erstwhile.infrastructure.files.messages import quoted
from erstwhile.infrastructure.files.table_file import MAX_EMPTY_ROWS, too_many_empty_rows

MAX_LINE = 16 << 20
_ARRAY_OF_OBJECTS = re.compile(rb"[\xef\xbb\xbf\xfe\xff\0\s]*\[[\0\s]*\{")
_OF_EMPTY_ROWS = ' \t\r\n,;|"'

# The little-endian mark of UTF-32 starts with that of UTF-16, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_ADVICE = "name the file's encoding with --encoding, such as cp1252, cp1250, cp1251 or shift_jis"

# Decoders work in blocks, so an exception cannot tell the line. A lone surrogate left in the
# place of the bad bytes can.
_MARK_BAD_BYTES = "erstwhile-mark"
codecs.register_error(_MARK_BAD_BYTES, lambda error: ("\udcff", getattr(error, "end", 0)))
_SURROGATE = re.compile(r"[\ud800-\udfff]")
_DECODED = re.compile(r"[^\x00-\x7f\ud800-\udfff]")


class TextFile:
    """A file whose every line decodes, holds no NUL and is within `MAX_LINE`."""

    def __init__(self, file: InputFile, encoding: str | None) -> None:
        self.name = file.name
        # An array is often one line, and its reader limits each object.
        self._limits_lines = not _ARRAY_OF_OBJECTS.match(file.start)
        self._file = file
        self.notes: list[str] = []
        # A mark is the file's own word, so it outranks the option.
        mark = next((mark for mark in _BYTE_ORDER_MARKS if file.start.startswith(mark)), b"")
        self._mark_length = len(mark)
        declared = (
            _BYTE_ORDER_MARKS.get(mark)
            or _checked_encoding(encoding)
            or _unmarked_utf16(file.start)
        )
        self._encoding = declared or "utf-8"
        bad_line = self._first_undecodable()
        if bad_line and not declared and not self._has_utf8():
            self._encoding = "cp1252"
            bad_line = self._first_undecodable()
            if not bad_line:
                self._require_plausible_cp1252()
                self.notes.append("not UTF-8, so read as Windows-1252; --encoding names another")
        if bad_line:
            raise InvalidInput(
                f"line {bad_line} has bytes that are not valid {declared or 'utf-8'}; "
                f"correct them, or {_ADVICE}"
            )

    @contextmanager
    def open(self) -> Iterator[TextIO]:
        """The text after any byte-order mark, with line endings as they are."""
        with self._file.open() as raw:
            raw.seek(self._mark_length)
            with io.TextIOWrapper(
                raw, self._encoding, errors=_MARK_BAD_BYTES, newline=""
            ) as stream:
                yield stream

    def _lines_beyond_ascii(self) -> Iterator[tuple[int, str]]:
        with self.open() as stream:
            read_line = partial(stream.readline, MAX_LINE + 1)
            allowance = MAX_EMPTY_ROWS
            for line, text in enumerate(iter(read_line, ""), 1):
                # A very wide empty row takes as long as many.
                allowance += 3 if text.lstrip(_OF_EMPTY_ROWS) else -1 - len(text) // 64
                if allowance < 0:
                    raise too_many_empty_rows(line)
                if "\0" in text:
                    raise InvalidInput(
                        f"line {line} has a NUL character: the file is damaged, is not text, "
                        "or needs an --encoding such as utf-16-le"
                    )
                if len(text) > MAX_LINE and self._limits_lines:
                    raise LimitExceeded(f"line {line} is longer than {MAX_LINE:,} characters")
                if not text.isascii():
                    yield line, text

    def _first_undecodable(self) -> int | None:
        lines = self._lines_beyond_ascii()
        try:
            return next((line for line, text in lines if _SURROGATE.search(text)), None)
        except UnicodeError:  # "utf-16" and "utf-32" insist on a mark
            return 1

    def _has_utf8(self) -> bool:
        """Whether this is UTF-8 with some damage, which a code page would garble."""
        return any(_DECODED.search(text) for _, text in self._lines_beyond_ascii())

    def _require_plausible_cp1252(self) -> None:
        for line, text in self._lines_beyond_ascii():
            if word := implausible_word(text):
                raise InvalidInput(
                    f"line {line} is not UTF-8, and {quoted(word)} is unlikely as Windows-1252; "
                    f"{_ADVICE}"
                )


def _checked_encoding(encoding: str | None) -> str | None:
    if encoding is not None:
        try:
            "a".encode(encoding)
        except (LookupError, ValueError):
            raise InvalidInput(f"unknown encoding {quoted(encoding)}; {_ADVICE}") from None
    return encoding


def _unmarked_utf16(start: bytes) -> str | None:
    even_nuls = start[::2].count(0)
    odd_nuls = start[1::2].count(0)
    fewer, more = sorted([even_nuls, odd_nuls])
    if more > len(start) / 8 and fewer < more / 8:
        return "utf-16-le" if odd_nuls > even_nuls else "utf-16-be"
    return None
