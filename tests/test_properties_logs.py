"""Generated logs are read as the times that were written, or refused."""

import contextlib
import csv
import datetime
import io
import itertools
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from properties import seeded

import jaxpa as pa

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
DATES = [
    "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S", "%Y-%m-%dT%H:%M:%S%z", "%Y-%m-%d %H:%M:%S.%f",
    "%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%Y %H:%M:%S", "%d %b %Y %H:%M:%S",
    "%a, %d %b %Y %H:%M:%S %z", "%a %b %d %H:%M:%S %Y", "%B %d, %Y %I:%M:%S %p", "%Y%m%d%H%M%S",
]  # fmt: skip


class Log(NamedTuple):
    data: bytes
    options: dict
    times: list


@st.composite
def numbers(draw, plain):
    """Cells, their values, and the options that say what they are."""
    places, mark = draw(st.integers(0, 4)), draw(st.sampled_from(".,"))
    counts = draw(st.lists(st.integers(0, 999) | st.integers(0, 10**8), min_size=1, max_size=8))
    times = [count / 10**places for count in counts]
    group = "" if plain else draw(st.sampled_from(["", "", "," if mark == "." else ".", " ", "\xa0", "'"]))
    cells = [f"{time:,.{places}f}" for time in times]
    if draw(st.booleans()):  # as a spreadsheet writes them
        cells = [cell.rstrip("0").rstrip(".") if places else cell for cell in cells]
    cells = [cell.translate({ord(","): group, ord("."): mark}) for cell in cells]
    # Unless told otherwise, the reader takes the dot of 1.234 for a decimal point.
    told = group == "." or (plain and places == 3) or draw(st.booleans())
    return cells, times, {"decimal": mark} if told else {}


@st.composite
def durations(draw, plain):
    counts = draw(st.lists(st.integers(0, 200_000), min_size=1, max_size=8))
    form, unit = draw(st.sampled_from(["h:mm:ss", "h:mm", "m:ss"])), draw(st.sampled_from([1, 60]))
    options = {"unit": "minutes"} if unit == 60 else {}
    if form == "h:mm:ss":
        fraction = draw(st.sampled_from(["", ".25"] if plain else ["", ".25", ",25"]))
        cells = [f"{n // 3600}:{n // 60 % 60:02}:{n % 60:02}{fraction}" for n in counts]
        return cells, [(n + 0.25 * bool(fraction)) / unit for n in counts], options
    if plain or draw(st.booleans()):
        options["clock"] = form
    cells = [f"{n // 60:02}:{n % 60:02}" for n in counts]
    return cells, [n * (60 if form == "h:mm" else 1) / unit for n in counts], options


@st.composite
def moments(draw, plain):
    gaps = draw(st.lists(st.integers(0, 4000) | st.integers(0, 4_000_000), min_size=1, max_size=7))
    times = [0, *itertools.accumulate(gaps)]
    first = datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC)
    first += datetime.timedelta(days=draw(st.integers(0, 4000)), seconds=draw(st.integers(0, 86399)))
    stamps = [first + datetime.timedelta(seconds=time) for time in times]
    clocks = ["%H:%M:%S", "%I:%M:%S %p"] if stamps[-1].date() == first.date() else []
    form = draw(st.sampled_from(clocks + (DATES[:4] if plain else DATES)))
    if "%z" in form:
        zones = [datetime.timezone(datetime.timedelta(hours=hours)) for hours in (0, 1, -8, 5.5)]
        stamps = [stamp.astimezone(draw(st.sampled_from(zones))) for stamp in stamps]
    return [stamp.strftime(form) for stamp in stamps], times, {"timestamps": True}


@st.composite
def logs(draw, plain):
    """A plain log has a header, separators or one column, and the options that its cells need."""
    cells, times, options = draw(numbers(plain) | durations(plain) | moments(plain))
    delimiter = draw(st.sampled_from([",", ";", "\t", "|"] + [" ", "   "] * (not plain)))
    name = draw(st.sampled_from(["time", "Dauer", "durée", "service time", "Time (s)"]))
    others = {
        "id": range(1, len(cells) + 1),
        "station": itertools.cycle(["cut", "Säge"]),
        "note": itertools.cycle(["ok", "late, again", "", 'a 5" pipe; bent']),
        "weight": itertools.cycle(["2.5", "17", "0.75"]),
    }
    header = draw(st.lists(st.sampled_from(list(others)), unique=True, max_size=3))
    header.insert(place := draw(st.integers(0, len(header))), name)
    rows = list(zip(*[others.get(each, cells) for each in header], strict=False))
    if plain or draw(st.booleans()):
        rows = [*draw(st.sampled_from([[], [], [["Plant log"], []], [["Week 12"], []]])), header, *rows]
        column = draw(st.sampled_from([name, name.upper(), place + 1]))
    else:
        column = place + 1
    if len(header) > 1 or draw(st.booleans()):
        options["column"] = column
    end, text = draw(st.sampled_from(["\n", "\r\n", "\r"])), io.StringIO()
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    if delimiter == "   ":
        for row in rows:
            text.write(delimiter.join(str(cell) or "-" for cell in row) + end)
    else:
        csv.writer(text, delimiter=delimiter, lineterminator=end, quoting=quoting).writerows(rows)
    text = text.getvalue().removesuffix(end) + end * draw(st.integers(0, 2))
    if plain:  # a generated row may well be the sum or the mean of the others
        options["check_totals"] = False
    return Log(text.encode(draw(st.sampled_from(ENCODINGS))), options, times)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("logs") / "log.csv"

    def read(data, options):
        path.write_bytes(data)
        return pa.read_log(path, **options)

    return read


@seeded(80)
@given(logs(plain=True))
@example(Log(b"Plant log\n\ntime,id\n7,1", {"column": 1}, [7]))
@example(Log(b"Week 12\n\ntime;note\n7;ok", {"column": 1}, [7]))
@example(Log(b"Week 12\n\nDauer\n25,2\n0,1\n0,6", {}, [25.2, 0.1, 0.6]))
@example(Log(b"1,87   cut\n0,09   weld", {"column": 1, "decimal": ","}, [1.87, 0.09]))
@example(Log(b"2026-03-29 08:55:00,12\n2026-03-29 08:56:00,7", {"column": 2}, [12, 7]))
def test_a_plain_log_is_never_refused(read, log):
    assert read(log.data, log.options).tolist() == pytest.approx(log.times, rel=1e-12)


@seeded(120)
@given(logs(plain=False))
@example(Log(b"1,87   cut\n0,09   weld", {"column": 1}, [1.87, 0.09]))
@example(Log(b"ok   0:07:58,25", {"column": 2}, [478.25]))
@example(Log(b'54,3\n3,6\n"1 223,2"', {"column": 1}, [54.3, 3.6, 1223.2]))
@example(Log(b"0.08   ok   2.5\n1.27   late again   17", {"column": 1}, [0.08, 1.27]))
@example(Log(b"7", {"serial_dates": "false"}, [7]))
def test_a_log_is_never_read_as_other_numbers(read, log):
    with contextlib.suppress(pa.InputError):
        assert read(log.data, log.options).tolist() == pytest.approx(log.times, rel=1e-12)


PIECES = [
    *"\n\n\n\r\t,;|\"' .:-+=#019\0²٣é", "12", "1e999", "9" * 400, "9" * 5000, "nan", "time", "Total", "sep=", "PM",
    "Mar", "2026-03-29", "20260329", "8:55", ":00", "+01:00", "CET", "PK\3\4",
]  # fmt: skip
scraps = st.lists(st.sampled_from(PIECES), max_size=12).map(lambda pieces: "".join(pieces).encode())
any_options = st.fixed_dictionaries(
    {},
    optional={
        "column": st.sampled_from([1, 2, "time"]),
        "decimal": st.sampled_from(".,"),
        "clock": st.sampled_from(["h:mm", "m:ss", "hhmm", "hhmmss", "h.mm", "none"]),
    },
).flatmap(
    lambda options: st.sampled_from(
        [
            {},
            {"timestamps": True},
            {"start": 1},
            {"where": {2: "cut"}},
            {"timestamps": True, "date_order": "ymd"},
        ]
    ).map(lambda more: options | more)
)


@st.composite
def damaged_logs(draw):
    log = draw(logs(plain=False))
    at = draw(st.integers(0, len(log.data)))
    scrap = draw(st.sampled_from(PIECES).map(str.encode) | st.binary(max_size=2))
    return log.data[:at] + scrap + log.data[at + draw(st.integers(0, 3)) :], log.options


@seeded(120)
@given(st.tuples(st.binary() | scraps, any_options) | damaged_logs())
@example((b"9" * 400 + b":00:00", {}))
@example((b"9" * 5000 + b":00.5", {"clock": "m:ss"}))
@example((b"7", {"encoding": "\0"}))
@example((b"7", {"column": "9" * 5000}))
def test_any_bytes_give_times_or_an_input_error(read, case):
    with contextlib.suppress(pa.InputError):
        times = read(*case)
        assert times.dtype == float and times.ndim == 1 and len(times)
        assert np.isfinite(times).all() and (times >= 0).all()
