"""XES, JSON arrays and zip archives, and files that are small only while they are packed."""

import gzip
import io
import json
import zipfile

import openpyxl
import pytest

from erstwhile import Case, InvalidInput, LimitExceeded
from erstwhile.infrastructure.files import json_tables, sources, tables, workbook
from erstwhile.infrastructure.files.opening import open_table

XES = """<?xml version="1.0" encoding="{encoding}"?>
<!-- A comment may come first. -->
<log xmlns="http://www.xes-standard.org/">
  <global scope="event"><string key="concept:name" value="UNKNOWN"/></global>
  <string key="concept:name" value="The log"/>
  <trace>
    <event>
      <string key="concept:name" value="Zuerst geöffnet"/>
      <date key="time:timestamp" value="2024-03-05T10:00:00.000+01:00"/>
      <string key="org:resource" value="Ada &amp; Bo"/>
      <float key="missing" value="nan"/>
      <float key="fee" value="1.234"><string key="unit" value="EUR"/></float>
    </event>
    <event><string key="concept:name" value="Closed"/><date key="time:timestamp" value="2024-03-05T09:00:00Z"/></event><event><string key="concept:name" value="Filed"/><date key="time:timestamp" value="2024-03-05T09:00:00Z"/></event>
    <string key="concept:name" value="a"/><int key="amount" value="5"/>
  </trace>
  <trace><string key="concept:name" value="a"/>
    <event><string key="concept:name" value="Filed"/><date key="time:timestamp" value="2024-03-06T09:00:00"/></event>
  </trace>
  <trace/>
</log>"""  # noqa: E501


def zipped(**members):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return out.getvalue()


@pytest.mark.parametrize("encoding", ["ISO-8859-1", "UTF-16", "GB18030"])
def test_xes_in_another_encoding_is_read_once_that_is_named(read, encoding):
    content = XES.format(encoding=encoding).encode(encoding)
    with pytest.raises(InvalidInput, match="--encoding"):
        read(content)
    assert read(content, encoding=encoding) == read(XES.format(encoding="UTF-8"))


def test_xes_needs_no_options(cli, write, engine):
    outcome = cli("import-log", write(gzip.compress(XES.format(encoding="UTF-8").encode())))
    assert outcome.out == "4 events in 2 cases\n"
    assert "repeat another's name" in outcome.err
    first, *later = engine.history(Case, "a")
    assert (first.target, first.actor, first.at.hour) == ("Zuerst geöffnet", "Ada & Bo", 9)
    assert first.event.attributes == {"fee": "1.234", "fee.unit": "EUR", "case:amount": "5"}
    assert [each.target for each in later] == ["Closed", "Filed"]


@pytest.mark.parametrize(
    "content, problem",
    [
        ('<!DOCTYPE log [<!ENTITY a "b">]><log>&a;</log>', "has a DOCTYPE"),
        ("<log><trace><event>&a;</event></trace></log>", "undefined entity"),
        ("<log><trace><event/>", "cut-off XES"),
        ("<log/>", "has no events"),
        ("<log>" + "<list>" * 200, "nests deeper"),
        ("[[1, 2], [3, 4]]", "a JSON array of arrays"),
        ('["a", "b"]', "a JSON array of plain values"),
        ('{\n  "data": []\n}', "one JSON object over several lines"),
        ('{"data": [{"id": 1}]}', "with an array under 'data'"),
        ('[{"id": 1},', "cut off"),
        ('[{"id": 1}', "cut off"),
        ('[{"id": 1}] [', "trailing garbage"),
        ("[]", "is empty"),
        (zipped(**{"a.csv": "id", "b.csv": "id"}), "'a.csv', 'b.csv'"),
        (zipped(**{"a.csv": "id\n" * 999})[:50], "zip"),
    ],
    ids=range(15),
)
def test_what_is_no_table_is_named_for_what_it_is(read, content, problem):
    with pytest.raises(InvalidInput, match=problem):
        read(content, columns=["id"])


@pytest.mark.parametrize("indent", [None, 2])
def test_a_json_array_is_read_an_object_at_a_time(read, indent):
    objects = [{"id": n, "text": 'é"],' * (n % 50), "ok": True} for n in range(3000)]
    headers, *rows = read(json.dumps(objects, indent=indent))
    assert headers == ["id", "text", "ok"]
    assert rows == [[str(each["id"]), each["text"], "true"] for each in objects]


def test_an_object_of_an_array_is_known_by_the_line_where_it_starts(write):
    with open_table(write('[\n{\n"a": 1\n}, {\n"a": 2\n},\n\n{"a": 3}, {"a": 4}]')) as table:
        assert [line for line, _ in table.rows()] == [2, 4, 8, 9]


@pytest.mark.parametrize("piece", range(1, 14))
def test_an_array_reads_the_same_wherever_its_pieces_end(read, monkeypatch, piece):
    monkeypatch.setattr(json_tables, "_PIECE", piece)
    objects = [{"a": "\U0001f600\\ud800", "b": {"c": [[], {}, ",", None]}, "d": -12.5}]
    assert read(json.dumps(objects)) == read(json.dumps(*objects))
    with pytest.raises(InvalidInput, match="surrogate"):
        read(json.dumps([{"a": "\ud800"}]))
    with pytest.raises(LimitExceeded, match="digits in a row"):
        read('[{"a":' + "9" * 5000 + "}]")


def test_a_zip_gives_its_one_table(read):
    members = {"x/a.csv": "id,n\na,1\n", "__MACOSX/x/._a.csv": "", "README.txt": "", "a.pdf": ""}
    assert read(zipped(**members)) == [["id", "n"], ["a", "1"]]


def workbook_with(rows):
    plain = io.BytesIO()
    openpyxl.Workbook().save(plain)
    with zipfile.ZipFile(plain) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    header = '<row r="1"><c t="inlineStr"><is><t>id</t></is></c></row>'
    members["xl/worksheets/sheet1.xml"] = (
        '<worksheet xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main">'
        f"<sheetData>{header}{rows}</sheetData></worksheet>"
    )
    return zipped(**members)


CELL = '<c t="inlineStr"><is><t>{}</t></is></c>'
EXPANDING = {
    "commas": (lambda: "a,b\n" + "," * 20_000, "more than 16,384 columns"),
    "commas over lines": (
        lambda: "a,b\n" + ('"x\n",' + "," * 999) * 99,
        "more than 16,384 columns",
    ),
    "empty lines": (lambda: "a,b" + "\n" * 2000, "empty rows"),
    "runs of empty lines": (lambda: ("a,b" + "\n" * 900) * 3, "empty rows"),
    "new keys": (lambda: "".join(f'{{"k{n}":1}}\n' for n in range(9000)), "is filled"),
    "values": (lambda: '{"a":[' + "0," * 1001 + "0]}", "1,000 values"),
    "values in an array": (lambda: '[{"a":[' + "0," * 1001 + "0]}]", "1,000 values"),
    "text in an array": (lambda: '[{"a":"' + "a" * 17 * 2**20, "an object of over"),
    "cell": (lambda: workbook_with(f"<row>{CELL.format('x' * 17 * 2**20)}</row>"), "a cell, a row"),
    "far row": (lambda: workbook_with(f'<row r="2000000000">{CELL}</row>'), "empty rows"),
    "attribute": (lambda: '<log><trace><string value="' + "x" * 17 * 2**20, "an event of over"),
}


@pytest.mark.parametrize("make, problem", EXPANDING.values(), ids=EXPANDING)
def test_a_file_that_expands_is_refused_by_a_stated_limit(read, monkeypatch, make, problem):
    for module in (tables, sources, workbook):
        monkeypatch.setattr(module, "MAX_EMPTY_ROWS", 1000)
    monkeypatch.setattr(json_tables, "_MOST_VALUES", 1000)
    with pytest.raises(LimitExceeded, match=problem):
        read(make())


def test_commas_inside_a_cell_are_no_columns(read):
    assert read('a,b\n1,"' + "," * 20_000 + '"\n') == [["a", "b"], ["1", "," * 20_000]]
