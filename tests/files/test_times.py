from datetime import UTC, date, datetime
from zoneinfo import ZoneInfo

import pytest

from erstwhile.domain.errors import InvalidInput
from erstwhile.infrastructure.files.times import TimeColumn

ROME = ZoneInfo("Europe/Rome")


def times(*values, zone=UTC, **options):
    column = TimeColumn("When", zone=zone, **options)
    for line, text in enumerate(values, 2):
        column.observe(line, text)
    column.settle()
    parsed = [column.parse(line, text) for line, text in enumerate(values, 2)]
    assert all(moment.tzinfo is UTC for moment in parsed)
    return [moment.replace(tzinfo=None).isoformat(" ") for moment in parsed]


@pytest.mark.parametrize(
    "text",
    [
        "2010-12-30T14:02:00Z",
        "2010-12-30 15:02:00+01:00",
        "2010-12-30 08:32:00 -0530",
        "2010-12-30 15:02:00+01",
        " 2010-12-30 14:02 UTC ",
        "2010-12-30 14.02",
        "2010/12/30 14:02:00.000",
        "12/30/2010 2:02:00 PM",
        "12/30/10, 2:02\u202fp.m.",
        "30-12-2010:14.02",
        "30.12.10 14:02",
        "2010. 12. 30. 14:02",
        "30-DEC-10 02.02.00.000000 PM",
        "30/Dec/2010:15:02:00 +0100",
        "30DEC2010:14:02:00",
        "December 30th, 2010 at 2:02pm",
        "Thu, 30 Dec 2010 14:02:00 GMT",
        "Thu Dec 30 14:02:00 2010",
        "30. Dezember 2010 14:02 Uhr",
        "30 déc. 2010 14h02",
        "30 de diciembre de 2010 14:02",
        "2010年12月30日 14:02",
        "20101230T140200Z",
        "20101230140200",
        "201012301402",
        "1293717720",
        "1293717720000",
    ],
)
def test_the_usual_spellings_mean_the_same_moment(text):
    assert times(text) == ["2010-12-30 14:02:00"]


def test_midnight_and_noon_are_told_apart():
    assert times("1/1/2024 12 AM", "1/1/2024 12:00 PM", "2024-01-01 24:00", "20240103") == [
        "2024-01-01 00:00:00",
        "2024-01-01 12:00:00",
        "2024-01-02 00:00:00",
        "2024-01-03 00:00:00",
    ]


def test_times_are_kept_to_the_microsecond():
    values = "2010-12-30T14:02:00.1234567", "30.12.2010 14:02:00,1234567", "1293717720.123456"
    assert times(*values) == ["2010-12-30 14:02:00.123456"] * 3


def test_one_value_or_an_option_settles_the_order_for_all():
    april, march = "2024-04-03 00:00:00", "2024-03-04 00:00:00"
    assert times("03/04/2024", "13/04/2024")[0] == times("03/04/24", day_first=True)[0] == april
    assert times("03/04/2024", "04/13/2024")[0] == times("03/04/24", day_first=False)[0] == march


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (["01/01/2024", "03/04/2024"], {}, "line 3, column 'When': '03/04/2024' .*--day-first or"),
        (["13/04/2024", "04/13/2024"], {}, "line 3.*month first.*line 2 has '13/04/2024'"),
        (["04/13/2024"], {"day_first": True}, "--day-first was given"),
        (["24-03-15"], {}, "day first or year first"),
        (["2012100914"], {}, "compact date or Unix seconds"),
        (["1293717720", "1293717720000"], {}, "can only be Unix milliseconds"),
        ([""], {}, "line 2.*is blank"),
        (["0001-01-01T00:00+01:00"], {}, "outside the years"),
        (["2024-01-01"], {"format": "%d.%m.%Y"}, "does not fit --time-format"),
        ([], {"format": "%d.%m"}, "with a year"),
        ([], {"format": "%Y %Y"}, "--time-format takes"),
    ],
)
def test_doubt_is_an_error_that_names_the_way_out(values, options, message):
    with pytest.raises(InvalidInput, match=message):
        times(*values, **options)


@pytest.mark.parametrize(
    "text",
    ["NA", "45355", "2024", "14:02", "2023-02-29", "2024-01-01 25:00", "2024-01-01 10:00 CST"],
)
def test_what_is_not_a_time_is_refused(text):
    with pytest.raises(InvalidInput, match="line 2.*--time-format"):
        times(text)


@pytest.mark.parametrize(
    ("format", "text", "expected"),
    [
        ("%y-%m-%d", "24-03-15", "2024-03-15 00:00:00"),
        ("epoch", "0", "1970-01-01 00:00:00"),
        ("epoch-ms", "1500", "1970-01-01 00:00:01.500000"),
        ("excel", "45355.3854166667", "2024-03-04 09:15:00"),
    ],
)
def test_a_given_format_is_followed(format, text, expected):
    assert times(text, format=format) == [expected]


def test_the_zone_applies_only_without_an_offset():
    assert times("2024-07-01 12:00", "2024-07-01 10:00Z", zone=ROME) == ["2024-07-01 10:00:00"] * 2


@pytest.mark.parametrize(("day", "word"), [("2024-10-27", "repeated"), ("2024-03-31", "skipped")])
def test_a_clock_change_needs_a_choice(day, word):
    with pytest.raises(InvalidInput, match=f"{word} .*Europe/Rome.*--clock-change"):
        times(f"{day} 02:30", zone=ROME)
    assert times(f"{day} 02:30", zone=ROME, repeated="earlier") == [f"{day} 00:30:00"]
    assert times(f"{day} 02:30", zone=ROME, repeated="later") == [f"{day} 01:30:00"]


def test_a_date_is_the_one_written_and_a_unix_time_takes_the_zones():
    column = TimeColumn("When", zone=ROME)
    assert column.parse_date(2, "2005-03-23 00:00:00+09:00") == date(2005, 3, 23)
    late = datetime(2005, 3, 22, 23, 30, tzinfo=UTC)
    assert column.parse_date(3, str(int(late.timestamp()))) == date(2005, 3, 23)
