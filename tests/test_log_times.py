"""Dates and clock times in any spelling are read whole, or refused."""

import datetime as dt

import numpy as np
import pytest
from log_files import read

import jaxpa as pa

MOMENTS = [
    dt.datetime(2025, 10, 17, 0, 5),
    dt.datetime(2025, 10, 17, 12, 40),
    dt.datetime(2025, 10, 18, 21, 15),
]
SECONDS = [0, 45300, 162600]


def quoted(cells):
    return "job,at\n" + "".join(f'{job},"{cell}"\n' for job, cell in enumerate(cells))


@pytest.mark.parametrize(
    "form",
    [
        "%a %b %d %H:%M:%S %Y",
        "%a %b %d %H:%M:%S CEST %Y",
        "%a %b %d %H:%M:%S +0200 %Y",
        "%a %b %d %I:%M:%S %p IST %Y",
        "%a, %d %b %Y %H:%M:%S -0400 (EDT)",
        "%a %b %d %Y %H:%M:%S GMT+0200 (Central European Summer Time)",
        "%A, %B %d, %Y at %I:%M %p",
        "%d %b %Y %H:%M:%S PDT",
        "%a %d/%m/%Y %H:%M",
        "%Y-%m-%d (%a) %H:%M",
        "%Y-%m-%dT%H:%M:%S+02:00[Europe/Oslo]",
        "%d/%b/%Y:%H:%M:%S +0000",
        "%d%b%Y %H:%M",
        "%I:%M %p, %d %B %Y",
        "%Y%m%d %H:%M",
        "%Y%m%d%H%M",
        "%Y%m%d%H%M%S",
        "%Y%m%dT%H%M%SZ",
        "%Y%m%d%H%M%S250",
        "%Y%m%d.%H%M%S",
    ],
)
def test_every_part_is_used(form):
    assert read(quoted(f"{each:{form}}" for each in MOMENTS), "at", timestamps=True) == SECONDS


@pytest.mark.parametrize(
    "form",
    [
        "%d %b %Y %Hh%M",
        "%d %b %Y %H%M",
        "%b %d %Y %I %p",
        "%d-%b-%y %H.%M.%S",
        "%d %b %Y %H:%M noon",
        "%d %b %Y %p %I:%M",
        "%b %d %H:%M:%S",
        "%Y-%m-%d %H:%M Asia/Tokyo",
    ],
)
def test_a_part_that_is_not_understood_is_refused(form):
    with pytest.raises(pa.InputError, match=r"row 2.*write it like"):
        read(quoted(f"{each:{form}}" for each in MOMENTS), "at", timestamps=True)


@pytest.mark.parametrize(
    "zones", [("EDT", "EST"), ("CEST", "CET"), ("BST", "GMT"), ("CDT", "CST"), ("+01", "UTC")]
)
def test_zones_may_differ(zones):
    early, late = (f"2025-11-02 01:{minute} {zone}" for minute, zone in zip((30, 40), zones, strict=True))
    assert read(f"at\n{early}\n{late}\n", "at", timestamps=True) == [0, 4200]
    assert read(f"in,out\n{early},{late}\n", "out", start="in") == [4200]


def test_a_weekday_settles_the_order_and_noon_is_noon():
    assert read(quoted(["Mon 03/02/2025 08:00", "Tue 04/02/2025 08:00"]), "at", timestamps=True) == [0, 86400]
    assert read(quoted(["11:00 a.m.", "12:00 p.m.", "13:00 PM"]), "at", timestamps=True) == [0, 3600, 7200]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["2025-11-02 01:30 IST", "2025-11-02 09:30 GMT"], "row 2.*'IST', which is not one known zone"),
        (["Fri 17 Oct 2025 08:00", "Fri 18 Oct 2025 08:00"], "row 3.*parts disagree"),
        (["08:00-09:30", "10:00-11:00"], "row 2.*a span of time"),
        (["11:00 AM", "15:00 AM"], "row 3.*not a date or a time"),
    ],
)
def test_parts_that_disagree_are_refused(cells, message):
    with pytest.raises(pa.InputError, match=message):
        read(quoted(cells), "at", timestamps=True)


def test_a_space_does_not_cut_the_time_from_its_date():
    with pytest.raises(pa.InputError, match=r"row 2.*'0855' may belong to '2025-10-17'"):
        read("at\n2025-10-17 0855\n2025-10-18 0905\n", "at", timestamps=True)


@pytest.mark.parametrize(
    ("cells", "remedy", "minutes"),
    [
        (["0748", "0803", "0831"], {"clock": "hhmm"}, [0, 15, 43]),
        (["748", "803", "831"], {"clock": "hhmm"}, [0, 15, 43]),
        (["1348", "1403", "1431"], {"clock": "hhmm"}, [0, 15, 43]),
        (["0700", "0800", "0900"], {"clock": "hhmm"}, [0, 60, 120]),
        (["074800", "080330", "083100"], {"clock": "hhmmss"}, [0, 15.5, 43]),
        (["74800", "80330", "83100"], {"clock": "hhmmss"}, [0, 15.5, 43]),
        (["7.48", "8.03", "8.30"], {"clock": "h.mm"}, [0, 15, 42]),
        (["7.48", "8", "8.3"], {"clock": "h.mm"}, [0, 12, 42]),
        (["08.05.10", "08.05.40"], {"clock": "h.mm"}, [0, 0.5]),
        (["20251031", "20251101"], {"date_order": "ymd"}, [0, 1440]),
        (["31102025", "1112025"], {"date_order": "dmy"}, [0, 1440]),
        (["251031", "251101"], {"date_order": "ymd"}, [0, 1440]),
        (["2510312355", "2511010005"], {"date_order": "ymd"}, [0, 10]),
        (["25-10-17", "25-10-18"], {"date_order": "ymd"}, [0, 1440]),
    ],
)
def test_clocks_and_dates_that_pass_for_something_else(cells, remedy, minutes):
    ((key, value),) = remedy.items()
    spans = f"in,out\n{cells[0]},{cells[-1]}\n"
    for content, options in ((quoted(cells), {"timestamps": True}), (spans, {"start": "in"})):
        with pytest.raises(pa.InputError, match=f'row 2.*set {key} = "{value}"'):
            read(content, 2, **options)
    assert read(quoted(cells), "at", timestamps=True, unit="minutes", **remedy) == minutes
    assert read(spans, "out", start="in", unit="minutes", **remedy) == minutes[-1:]


def test_plain_numbers_stay_plain():
    assert read(quoted(["0748", "0803"]), "at", timestamps=True, clock="none") == [748, 803]
    assert read(quoted(["748", "803"]), "at") == [748, 803]
    gaps = np.random.default_rng(0).exponential(30, 40).cumsum()
    for values in (
        [100, 130, 245],
        [500, 1000, 1500],
        [748, 875],
        [8.25, 9.5],
        gaps.round() + 600,
        (gaps / 100 + 6).round(2),
        gaps.round() + 1.76e9,
    ):
        assert read(quoted(values), "at", timestamps=True) == list(values)


def test_one_odd_stamp_does_not_make_plain_numbers_of_the_rest():
    stamps = ["202510172310", "202510172350", "202510172400", "202510180010"]
    assert read(quoted(stamps), "at", timestamps=True, unit="minutes") == [0, 40, 50, 60]
    assert read(quoted(["20251017235959750", "20251018000000250"]), "at", timestamps=True) == [0, 0.5]
    stamps[2] = "202510172365"
    for order in (None, "ymd"):
        with pytest.raises(pa.InputError, match=r"row 4.*like the others"):
            read(quoted(stamps), "at", timestamps=True, date_order=order)


@pytest.mark.parametrize("form", ["%m%d%H%M", "1%y%m%d%H%M%S", "%H%M%S.5", "%H%M%S125"])
def test_a_clock_in_an_unknown_form_is_no_plain_number(form):
    cells = [f"{MOMENTS[1] + dt.timedelta(seconds=433 * i):{form}}" for i in range(60)]
    with pytest.raises(pa.InputError, match=r'row 2.*clock = "none"'):
        read(quoted(cells), "at", timestamps=True)
    assert read(quoted(cells), "at", timestamps=True, clock="none") == list(map(float, cells))


@pytest.mark.parametrize(("form", "clock"), [("{:02}{:02}", "hhmm"), ("{}.{:02}", "h.mm")])
def test_durations_in_hours_and_minutes(form, clock):
    minutes = list(range(20, 300, 7))
    log = quoted(form.format(*divmod(each, 60)) for each in minutes)
    with pytest.raises(pa.InputError, match=f'set clock = "{clock}"'):
        read(log, "at")
    assert read(log, "at", clock=clock, unit="minutes") == minutes


def test_digits_that_a_spreadsheet_hid():
    with pytest.raises(pa.InputError, match="lost its last digits"):
        read(quoted(["1.76071E+12", "1.76071E+12", "1.76072E+12"]), "at", timestamps=True)
    with pytest.raises(pa.InputError, match=r'lost its hours.*"m:ss"'):
        read(quoted(["05:10.5", "25:10.0"]), "at")
    assert read(quoted(["05:10.5", "75:10,0", "1:30"]), "at", clock="m:ss") == [310.5, 4510, 90]
