"""One small log in every form that people save it in."""

import codecs
import datetime as dt

import numpy as np
import openpyxl
import pytest

import jaxpa as pa
from jaxpa.core import limits

TIMES = [12.5, 0.25, 1234.5, 7.0]
CLEAN = "job,service\n1,12.5\n2,0.25\n3,1234.5\n4,7\n"
GERMAN = "job;service\n1;12,5\n2;0,25\n3;1.234,5\n4;7\n"


@pytest.fixture
def read(tmp_path):
    def read(content, *arguments, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return pa.read_log(path, *arguments, **options).tolist()

    return read


FORMS = {
    "clean": CLEAN,
    "tsv": CLEAN.replace(",", "\t"),
    "text in columns": "job   service\n  1      12.5\n  2      0.25\n  3    1234.5\n  4         7\n",
    "pipes": CLEAN.replace(",", " | "),
    "utf-8 mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "legacy code page": CLEAN.replace("job", "pièce").encode("cp1252"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "semicolons and decimal commas": GERMAN,
    "declared separator": "sep=;\n" + GERMAN,
    "quoted decimal commas": 'job,service\n1,"12,5"\n2,"0,25"\n3,"1234,5"\n4,7\n',
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "title": "Cycle times, week 12\nExported 2026-03-20\n\n" + CLEAN,
    "padded title": "Week 12,\n,\n" + CLEAN,
    "blank rows": CLEAN.replace("\n2", "\n\n , \n2") + "\n\n",
    "case and spaces": CLEAN.replace("service", "  SERVICE "),
    "full-width digits": CLEAN.replace("12.5", "１２．５"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
}


@pytest.mark.parametrize("column", ["service", 2])
@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_each_form_gives_the_clean_files_values(read, content, column):
    assert read(content, column) == TIMES


def test_no_header_and_single_columns(read):
    assert read(CLEAN.partition("\n")[2], 2) == TIMES
    assert read("12.5\n0.25\n1234.5\n7\n") == TIMES
    assert read("service time\n12,5\n0,25\n1234,5\n7\n", "Service_Time") == TIMES
    assert read("job no  service time\n1  12.5\n2  0.25\n", "service time") == TIMES[:2]


@pytest.mark.parametrize(
    ("name", "page"), [("durée", "cp1252"), ("время", "cp1251"), ("加工时间", "gbk"), ("čas", "cp1250")]
)
def test_names_in_legacy_code_pages(read, name, page):
    assert read(CLEAN.replace("service", name).encode(page), name) == TIMES


STAMPS = {
    "iso": ["2026-03-12 23:59:30", "2026-03-13 00:00:00", "2026-03-13 13:30:00"],
    "mixed offsets": ["2026-03-12T23:59:30Z", "2026-03-13T01:00:00+01:00", "2026-03-13T08:30:00-0500"],
    "day first": ["12.03.2026 23:59:30", "13.03.2026 00:00", "13.03.2026 13:30"],
    "month first": ["3/12/26 11:59:30 PM", "3/13/26 12:00:00 AM", "3/13/26 1:30 pm"],
    "month names": ["12 Mar 2026 23:59:30", "13 Mar 2026", "13-Mar-2026 13:30:00.000"],
    "clock times": ["07:59:30", "08:00:00", "21:30:00"],
}


@pytest.mark.parametrize("cells", STAMPS.values(), ids=STAMPS)
def test_dates_and_clock_times(read, cells):
    for content in ("at\n" + "\n".join(cells), "id,at\n" + "\n".join(f"x,{cell}" for cell in cells)):
        assert read(content, "at", timestamps=True, unit="minutes") == [0, 0.5, 810.5]


def test_durations_differences_and_filters(read):
    assert read("t\n0:01:30\n26:00:00.5\n") == [90, 93600.5]
    assert read("t\n1:30\n", clock="m:ss") == [90]
    log = "station,start,end\nPaint ,01/02/2026 08:00,01/02/2026 08:05\n"
    log += "cut,broken,\npaint,01/02/2026 09:00,01/02/2026 09:01\n"
    assert read(log, "end", start="start", where={"station": "paint"}) == [300, 60]
    assert read("m,a,b\n1,2,5\n2,1,1\n1.0,4,8\n", "b", start="a", where={"m": 1}) == [3, 4]
    assert read("m,b\n5,1\n.5,2\n5.,3\n", "b", where={"m": 5}) == [1, 3]
    assert read("m,b\nA,1\nA+,2\nA.1,3\n", "b", where={"m": "A"}) == [1]


def test_what_was_ambiguous_can_be_settled(read):
    assert read('t\n"1,234"\n', decimal=",") == [1.234]
    assert read('t\n"1,234"\n', decimal=".") == [1234]
    assert read("t\n01/02/2026\n02/02/2026\n", timestamps=True, unit="days", date_order="mdy") == [0, 31]


def test_serial_dates_and_a_column_of_remarks(read):
    assert read("t,remark\n46095.25,ok\n46095.5,\n", timestamps=True, serial_dates=True, unit="hours") == [
        0,
        6,
    ]


def test_a_workbook(tmp_path):
    book, start = openpyxl.Workbook(), dt.datetime(2026, 3, 1, 23, 59)
    book.active.append(["notes only"])
    sheet = book.create_sheet("log")
    for row in [["Week 12"], [], ["Job", "Service ", "at", "took"]]:
        sheet.append(row)
    for job, time in enumerate(TIMES):
        sheet.append([job, time, start + dt.timedelta(minutes=job), dt.timedelta(seconds=time)])
    book.save(path := tmp_path / "log.xlsx")
    assert pa.read_log(path, "service").tolist() == pa.read_log(path, 2, sheet="log").tolist() == TIMES
    assert pa.read_log(path, "took").tolist() == TIMES
    assert pa.read_log(path, "at", timestamps=True).tolist() == [0, 60, 120, 180]
    with pytest.raises(pa.InputError, match="several sheets"):
        pa.read_log(path, 2)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN.replace("0.25", "-3"), {}, "row 3.*'-3' is a negative time"),
        (CLEAN.replace("0.25", "broken"), {}, "row 3.*'broken' is not a number"),
        (CLEAN.replace("12.5", "n/a"), {"column": 2}, "row 2.*'n/a' is not a number"),
        (CLEAN.replace("12.5", "broken"), {"column": 2}, "row 2.*'broken' is not a number"),
        (CLEAN.replace("0.25", "nan"), {}, "row 3.*not a number"),
        (CLEAN.replace("0.25", ""), {}, "row 3.*empty cell"),
        (CLEAN.replace("0.25", "0,25"), {}, "row 3 has 3 cells"),
        (CLEAN.replace("12.5", "12,5"), {}, "row 2 has 3 cells"),
        (CLEAN.replace("2,", '"2,'), {}, "quotation mark"),
        (CLEAN + "Total,1254.25\n", {}, "row 6 is a summary"),
        (CLEAN, {"timestamps": True}, "row 3.*earlier than the row before"),
        (CLEAN, {"column": "servce"}, "did you mean 'service'"),
        (CLEAN, {"column": None}, "several columns"),
        (CLEAN, {"where": {"job": 9}}, "no row has"),
        ("at,service\ncut,1\nCut.,2\n", {"where": {"at": "cut"}}, "row 3.*only in punctuation"),
        ("at,service\n'cut',1\ncut,2\n", {"where": {"at": "cut"}}, "row 2.*only in punctuation"),
        (CLEAN, {"column": "job", "start": "service"}, "row 2.*before its start"),
        ("service,service\n1,2\n", {}, "both named"),
        ("a service\n1 2\n3\n4 5\n", {}, "row 3 has 1 cells"),
        ('job,service\n1,"1,234"\n', {}, "row 2.*decimal mark or a thousands separator"),
        ("job;service\n1;1.234\n", {}, "row 2.*decimal mark or a thousands separator"),
        ("1,5\n2,5\n", {"column": 1}, "one number or two columns"),
        ("service\n01/02/2026\n02/02/2026\n", {"timestamps": True}, "row 3.*day or the month first"),
        ("service\n2026-01-01\n", {}, "a date, not a duration"),
        ("service\n2026-01-01 08:00Z\n2026-01-01 09:00\n", {"timestamps": True}, "row 3.*offset"),
        ("service\n1:30\n", {}, "row 2.*hours and minutes or minutes and seconds"),
        ("service\n46095.25\n46095.3\n", {"timestamps": True}, "row 2.*a spreadsheet's date"),
        ("service\nabout 51.5\n38\n7\n", {"column": None}, "row 2.*not a number"),
        ('service\n""\n38\n7\n', {"column": None}, "row 2.*empty cell"),
        ("service\n", {}, "no row of data"),
        ("", {}, "no row of data"),
        (b"PK\x03\x04rubbish", {}, "no readable workbook"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(read, content, options, message):
    with pytest.raises(pa.InputError, match=message):
        read(content, **{"column": "service"} | options)


def test_a_long_log_is_read_whole_and_a_huge_one_refused(read, monkeypatch):
    values = np.random.default_rng(0).exponential(size=100_000).round(4).tolist()
    content = "n;t\n" + "".join(f"{n};{value}\n" for n, value in enumerate(values)).replace(".", ",")
    assert read(content, "t") == values
    monkeypatch.setattr(limits, "LOG_BYTES", 2**20)
    with pytest.raises(pa.InputError, match="above the limit of 1 MiB"):
        read(content, "t")


@pytest.mark.parametrize(
    "content",
    [
        "# t cost\n3.5 7\n4 9\n",
        "# t cost\n1 3.5 7\n2 4 9\n",
        "wait (s) t (s) repair (s)\n7 3.5 30\n9 4 50\n",
        "job t repair time\n1 3.5 30\n2 4 50\n",
        "job t who cost\n1 3.5 Ann Lee 7\n2 4 Bo Chan 9\n",
        "job t at\n1 3.5 08:00 CET\n2 4 09:00 CET\n",
        "job t\n1 3.5 min\n2 4 mins\n",
        "t\n3.5 ok\n4 late\n",
        "job t\n1 3.5 ok\n2 4 late\n",
        "job\tt\n1\t3.5\tok\n2\t4\tlate\n",
        "job wait t in minutes\n1 7 3.5\n2 9 4\n",
        "date time t cost\n2025-10-17 08:00 3.5 70\n2025-10-17 09:00 4 20\n",
        "t size\n3.5 s\n4 m\n",
        "job\tt\n1\t3.5\tlate\n2\t4\t\n",
    ],
)
def test_a_name_finds_its_column_in_a_header_of_another_length(read, content):
    assert read(content, "t") == [3.5, 4]


@pytest.mark.parametrize(
    "content",
    [
        "job no t cost\n1 3.5 7\n2 4 9\n",
        "who t\nAnn Lee 3.5\nBo Chan 4\n",
        "   wait    t\n0     7  3.5\n1     9  4.0\n",
        '"wait" "t" "cell"\n"1" 7 3.5 "a"\n"2" 9 4 "b"\n',
        "wait\tt\n1\t7\t3.5\n4\t9\t4\n",
    ],
)
def test_a_name_that_may_stand_over_another_column_is_refused(read, content):
    with pytest.raises(pa.InputError, match=r"unclear which is 't'.*position"):
        read(content, "t")
    assert read(content, 2 if content.startswith("job") else 3) == [3.5, 4]


@pytest.mark.parametrize(
    "cells", ["1 200\n2 300", "1 1/2\n2 1/4", "0 days 00:10:00\n1 days 00:20:00", "5 min\n2 h"]
)
def test_a_space_does_not_cut_a_value_short(read, cells):
    for column in ("t", None):
        with pytest.raises(pa.InputError, match=r"unclear which|one unit|several columns"):
            read(f"t\n{cells}\n", column)
