import gzip
import io
import sys
from datetime import date, datetime

import pytest
from openpyxl import Workbook

from erstwhile.domain.errors import InvalidInput
from erstwhile.infrastructure.files.opening import open_table


def workbook(formats=None, **sheets):
    book = Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        for cell, pattern in (formats or {}).items():
            sheet[cell].number_format = pattern
    out = io.BytesIO()
    book.save(out)
    return out.getvalue()


def test_typed_cells_become_plain_text(read):
    row = [7, "007", 1e-7, 100, True, date(2024, 3, 4), datetime(2024, 3, 4, 9, 15), None]
    content = workbook({"A2": "000", "H2": "0.00"}, log=[list("abcdefgh"), row])
    expected = ["007", "007", "0.0000001", "100", "TRUE", "2024-03-04", "2024-03-04 09:15:00", ""]
    assert read(content)[1] == read(gzip.compress(content))[1] == expected


def test_an_escaped_carriage_return_is_restored(read):
    assert read(workbook(log=[["a"], ["x_x000D_\ny"]]))[1] == ["x\r\ny"]


def test_lines_are_the_sheets_row_numbers_and_no_cell_is_dropped(write):
    content = workbook(log=[["Title"], [], ["a", "b"], [1, 2], [], [3, None, "aside"]])
    with open_table(write(content)) as table:
        assert table.headers == ["a", "b", "column 3"]
        assert list(table.rows()) == [(4, ["1", "2", ""]), (6, ["3", "", "aside"])]


def test_one_of_several_sheets_is_chosen_by_name_or_by_its_columns(read):
    content = workbook(about=[["x"], [1]], log=[["id"], [2]])
    assert read(content, sheet="Log") == read(content, columns=["id"]) == [["id"], ["2"]]
    with pytest.raises(InvalidInput, match="'about', 'log'; choose one with --sheet"):
        read(content)
    with pytest.raises(InvalidInput, match="did you mean 'log'"):
        read(content, sheet="logs")


def test_a_formula_without_a_result_is_not_a_blank(read):
    with pytest.raises(InvalidInput, match="line 2: the formula in B2"):
        read(workbook(log=[["a", "b"], [1, "=A2*2"]]))


def test_a_cut_off_workbook_is_refused(read):
    with pytest.raises(InvalidInput, match="not a readable xlsx"):
        read(workbook(log=[["a"]])[:-100])


def test_without_openpyxl_the_error_names_the_extra(read, monkeypatch):
    content = workbook(log=[["a"]])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InvalidInput, match=r"erstwhile\[xlsx\]"):
        read(content)
