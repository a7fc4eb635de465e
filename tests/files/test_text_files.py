import csv
import gzip
import io
import tracemalloc

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from erstwhile.domain.errors import InvalidInput, LimitExceeded
from erstwhile.infrastructure.files.opening import open_table

CLEAN = "id,name,note\n007,Müller,NA\n2,Créé,\n"
TABLE = [["id", "name", "note"], ["007", "Müller", "NA"], ["2", "Créé", ""]]
SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    **{f"delimiter {each!r}": CLEAN.replace(",", each) for each in (";", "\t", "|", ", ")},
    **{f"ending {each!r}": CLEAN.replace("\n", each) for each in ("\r", "\r\n", "\n\n,,\n")},
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "title": "Tickets\n" + CLEAN,
    "padded title": "Tickets,,\n,,\n" + CLEAN,
    "comma in title": "Tickets, March\n" + CLEAN.replace(",", ";"),
    "declared delimiter": "sep=:\n" + CLEAN.replace(",", ":"),
    "delimiter after rows": "id,name,note\n007,Müller,NA,\n2,Créé,,\n",
    "delimiter after header": CLEAN.replace("note", "note,"),
    "end-of-file mark": CLEAN + "\x1a",
    "json lines": '{"id":"007","name":"Müller","note":"NA"}\n\n{"name":"Créé","id":2}',
}


@pytest.mark.parametrize("columns", [(), ("ID", "name")])
@pytest.mark.parametrize("way", SAVED)
def test_how_a_file_was_saved_does_not_change_its_table(read, way, columns):
    assert read(SAVED[way], columns=columns) == TABLE


def test_rows_carry_the_line_where_they_start_on_every_pass(write):
    with open_table(write('Title\n\na,b\n1," x\r\n""y"""\n\n2,z')) as table:
        expected = [(4, ["1", ' x\r\n"y"']), (7, ["2", "z"])]
        assert list(zip(table.rows(), table.rows(), strict=True)) == [(r, r) for r in expected]


def test_what_was_assumed_is_noted(write):
    with open_table(write("Title\n" + CLEAN)) as table:
        assert table.notes == ["the header is on line 2; left out what is above"]


def test_standard_input_can_be_read_twice(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(SAVED["gzip"])))
    with open_table("-") as table:
        assert list(table.rows()) == list(table.rows()) == [(2, TABLE[1]), (3, TABLE[2])]


def test_needed_columns_find_the_header_under_a_full_row(read):
    assert read("by,Ada,today\n" + CLEAN, columns=["id", "name"]) == TABLE


def test_a_value_that_matches_a_needed_column_is_not_the_header(read):
    assert read(CLEAN, columns=["NA"]) == TABLE


@pytest.mark.parametrize("columns", [(), ("sum",)])
def test_decimal_commas_are_not_delimiters(read, columns):
    assert read("id;sum\na;1,5\nb;2,5\n", columns=columns)[1] == ["a", "1,5"]
    assert read("sum\n1,5\n2,5\n", columns=columns) == [["sum"], ["1,5"], ["2,5"]]


def test_every_header_is_distinct(read):
    assert read(" a ,a,,a (2),a\n1,2,3,4,5")[0] == ["a", "a (3)", "column 3", "a (2)", "a (4)"]


def test_columns_match_exactly_then_loosely_and_never_by_chance(write):
    with open_table(write("Case  ID,name,Name\n")) as table:
        assert [table.column(name) for name in (" case id", "name", "Name")] == [0, 1, 2]
        with pytest.raises(InvalidInput, match="'name' or 'Name'"):
            table.column("NAME")
        with pytest.raises(InvalidInput, match="did you mean 'Case ID'"):
            table.column("Case IDs")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n1,2,3\n", "line 3 has 3 cells but the header has 2"),
        ("a,b\n1,2\n1,2,\n", "line 3 has 3 cells"),
        ("a,b,c\n1,2,3\n1,2", "line 3 has 2 cells but the header has 3"),
        ('a,b\n1,2\n1,"2\n3,4\n', "line 3 has an unclosed quote"),
        ('a,"b\n1,2\n', "line 1 has an unclosed quote"),
        ("a,b\n1,2\n1,\0\n", "line 3 has a NUL"),
        (b"a,b\n1,\xc3\xa9\n1,\xe9\n", "line 3 is not UTF-8 .* --encoding"),
        ("a,b;c\n1,2;3\n", "could be ',' or ';'.*--delimiter"),
        ("\n \n", "is empty"),
        (SAVED["gzip"][:-9], "cut-off gzip"),
        (b"\xd0\xcf\x11\xe0", "an xls"),
        ("[[1, 2]]", "JSON array"),
        ('{"a":1}\n{"a":', "line 2 is not one JSON object"),
        ('{"a":1}\n[1]', "line 2 is not one JSON object"),
        ('{"a":1,"a":2}', "'a' appears twice"),
        ('{"a":"\\u0000"}', "line 1 .* NUL"),
        ('{"a":"\\ud800"}', "line 1 .* surrogate"),
        ('[{"a":1},\n{"b":{"a":1,"a":2}}]', "line 2 .* 'a' appears twice"),
        ('[{"a":1},\n2]', "line 2 is not one JSON object"),
        ('[{"a":"\\u0000"}]', "line 1 .* NUL"),
        ('[{"a":"\\ud800"}]', "line 1 .* surrogate"),
        ('[{"a":"\\uD800\\u0041"}]', "line 1 .* surrogate"),
        ('[{"a":1e99999999999999999999}]', "exponent is too large"),
        ('[{"a":1}]e', "not strict JSON"),
    ],
)
def test_a_malformed_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(InvalidInput, match=message):
        read(content)


@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        ("Müller", "cp1252"),
        ("Wałęsa", "cp1250"),
        ("東京都", "shift_jis"),
        ("Müller", "utf-16"),
        ("plain", "utf-16-be"),
        ("Müller", "utf-32"),
    ],
)
@pytest.mark.parametrize("form", ["a,b\n1,%s\n", '{"a":1,"b":"%s"}', '[{"a":1,"b":"%s"}]'])
def test_any_encoding_but_utf8_must_be_named(read, word, encoding, form):
    content = (form % word).encode(encoding)
    with pytest.raises(InvalidInput, match=r"line \d .*not UTF-8.*--encoding.*cp1252.*utf-16"):
        read(content)
    assert read(content, encoding=encoding) == [["a", "b"], ["1", word]]


@pytest.mark.parametrize("content", [CLEAN, CLEAN.encode("utf-16")[:-1]], ids=["other", "cut"])
def test_a_file_must_be_in_the_encoding_that_is_named(read, content):
    with pytest.raises(InvalidInput, match="is not utf-16 text"):
        read(content, encoding="utf-16")


@pytest.mark.parametrize("form", ["%s", "[%s]"])
def test_json_numbers_keep_their_digits(read, form):
    content = '{"a":1.50,"b":123456789012345678901234567890,"c":[1.0,true],"d":null,"e":0.0000001}'
    expected = ["1.50", "123456789012345678901234567890", "[1.0,true]", "", "0.0000001"]
    assert read(form % content)[1] == expected


@pytest.mark.parametrize("option", [{"encoding": "hex"}, {"delimiter": ";;"}, {"sheet": "a"}])
def test_a_bad_option_is_named(read, option):
    with pytest.raises(InvalidInput, match=f"--{next(iter(option))}"):
        read(CLEAN, **option)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InvalidInput, match="absent.*No such file"), open_table(tmp_path / "absent"):
        pass


def test_a_file_that_changes_between_passes_is_refused(write):
    with open_table(write(CLEAN)) as table:
        write(CLEAN + "3,x,y\n")
        with pytest.raises(InvalidInput, match="changed while"):
            list(table.rows())


def test_lines_and_unpacked_content_are_limited(read, monkeypatch):
    assert read("a,b\n1," + "x" * 200_000)[1] == ["1", "x" * 200_000]
    with pytest.raises(LimitExceeded, match="line 2 is longer"):
        read("a,b\n1," + "x" * (16 << 20))
    monkeypatch.setattr("erstwhile.infrastructure.files.sources.MAX_UNPACKED_BYTES", 10)
    with pytest.raises(LimitExceeded, match="more than 10 bytes"):
        read(SAVED["gzip"])


def test_rows_stream_in_flat_memory(write, read):
    # The first table of a process also pays for imports and caches.
    read(CLEAN)
    path = write("a,b\n" + f"1,{'x' * 100}\n" * 30_000)
    tracemalloc.start()
    try:
        with open_table(path) as table:
            assert sum(1 for _ in table.rows()) == 30_000
        assert tracemalloc.get_traced_memory()[1] < 500_000
    finally:
        tracemalloc.stop()


CELL = st.text(' ,;\t|"\r\né1a')


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], deadline=None)
@given(st.lists(st.lists(CELL, min_size=3, max_size=3)), st.sampled_from(",;\t|"))
def test_what_a_csv_writer_wrote_reads_back_exactly(read, rows, delimiter):
    table = [["id", "name", "note"], *(row for row in rows if "".join(row).strip())]
    out = io.StringIO()
    csv.writer(out, delimiter=delimiter).writerows(table)
    assert read(out.getvalue(), columns=["id"]) == table
