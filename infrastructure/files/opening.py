"""Choosing a reader from a file's content."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from erstwhile.domain.errors import InvalidInput
from erstwhile.infrastructure.files.delimited import read_delimited
from erstwhile.infrastructure.files.json_tables import read_json_array, read_json_lines
from erstwhile.infrastructure.files.sources import ZIP, InputFile, TextFile, prepare_input
from erstwhile.infrastructure.files.tables import TableFile
from erstwhile.infrastructure.files.workbook import read_workbook
from erstwhile.infrastructure.files.xes import read_xes

_OTHER_FILES = {
    b"\xd0\xcf\x11\xe0": "an xls or password-protected workbook",
    b"%PDF-": "a PDF document",
    b"PAR1\x15": "a Parquet file",
    b"SQLite format 3\0": "a SQLite database",
    b"\xfd7zXZ": "an xz archive",
    b"BZh91AY": "a bzip2 archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
}
_XES = re.compile(r"(?:\s|<\?.*?\?>|<!--.*?-->)*+<(?:!DOCTYPE )?(?:\w+:)?log[\s>/\[]", re.DOTALL)
# A header such as "[id],[name]" is none.
_JSON_ARRAY = re.compile(
    r'\[\s*(?:[{\[]|\]\s*$|(?:"[^"]*"|-?[\d.]+|true|false|null)\s*(?:,|\]\s*$))'
)
_ADVICE = "save it as CSV, JSON Lines or plain xlsx"


@contextmanager
def open_table(
    source: str | Path,
    *,
    columns: Sequence[str] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    sheet: str | None = None,
) -> Iterator[TableFile]:
    """Open CSV, TSV, JSON, XES or xlsx, plain, gzipped or zipped. "-" is standard input.

    `columns` help to find the header, the delimiter and the sheet; they need not exist.
    """
    with TemporaryDirectory(prefix="erstwhile-") as folder:
        scratch = Path(folder)
        file = prepare_input(source, scratch)
        if file.start.startswith(ZIP):
            yield read_workbook(file, scratch, columns=columns, sheet=sheet)
        elif sheet is not None:
            raise InvalidInput(f"{file.name} is not a workbook, so --sheet does not apply")
        else:
            yield _read_text(file, scratch, columns, encoding=encoding, delimiter=delimiter)


def _read_text(
    file: InputFile,
    scratch: Path,
    columns: Sequence[str],
    *,
    encoding: str | None,
    delimiter: str | None,
) -> TableFile:
    for signature, kind in _OTHER_FILES.items():
        if file.start.startswith(signature):
            raise InvalidInput(f"{file.name} is {kind}; {_ADVICE}")
    text = TextFile(file, encoding)
    if _XES.match(text.start):
        return read_xes(text, scratch)
    if delimiter is None:
        if re.match(r'\{\s*["}]', text.start):
            return read_json_lines(text, scratch, columns)
        if _JSON_ARRAY.match(text.start):
            return read_json_array(text, scratch)
        if re.match(r"<(\?xml|!doctype|html|table)", text.start, re.IGNORECASE):
            raise InvalidInput(f"{file.name} is XML or HTML; {_ADVICE}")
    return read_delimited(text, columns, delimiter)
