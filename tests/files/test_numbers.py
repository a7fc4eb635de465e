import pytest

from erstwhile.domain.errors import InvalidInput
from erstwhile.infrastructure.files.numbers import NumberColumn


def numbers(*values, **options):
    column = NumberColumn("Sum", **options)
    for line, text in enumerate(values, 2):
        column.observe(line, text)
    column.settle()
    return [str(column.parse(line, text)) for line, text in enumerate(values, 2)]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,234.50", "1234.50"),
        ("1.234,50 €", "1234.50"),
        ("1\u202f234,50", "1234.50"),
        ("1'234.50", "1234.50"),
        ("１２.５", "12.5"),
        ("12,34,567", "1234567"),
        ("($1,234.50)", "-1234.50"),
        ("\u22125", "-5"),
        ("5-", "-5"),
        ("0,125", "0.125"),
        (" .5 ", "0.5"),
        ("1.5e-3", "0.0015"),
        ("-" + "9" * 40, "-" + "9" * 40),
    ],
)
def test_the_usual_spellings_are_read_exactly(text, expected):
    assert numbers(text) == [expected]


def test_one_value_or_an_option_settles_the_mark_for_all():
    assert numbers("1,234", "2,5")[0] == numbers("1,234", decimal_comma=True)[0] == "1.234"
    assert numbers("1,234", "2.5")[0] == numbers("1,234", decimal_comma=False)[0] == "1234"


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["7", "1,234"], "line 3, column 'Sum': '1,234' .*--decimal-point or --decimal-comma"),
        (["1.5", "2,5"], "line 3.*line 2 has '1.5'"),
        (["$1", "€1"], "earlier values are in"),
    ],
)
def test_doubt_is_an_error(values, message):
    with pytest.raises(InvalidInput, match=message):
        numbers(*values)


@pytest.mark.parametrize("text", ["NA", "NaN", "007", "1_000", "1,23,4", "5%", "-", "", "1$2"])
def test_text_is_not_a_number(text):
    with pytest.raises(InvalidInput, match="line 2.*is not a number"):
        numbers(text)
