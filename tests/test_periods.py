"""From a log of arrivals to a day in periods."""

import datetime
import json
import tomllib

import numpy as np
import pandas
import pytest
from helpers import assert_near, codes, shared_data
from log_files import read
from scipy import stats

import jaxpa as pa
from jaxpa.cli import main

MONDAY = np.datetime64("2026-03-02T00:00:00")
RATES = [1.0, 2.0, 0.0, 1.5]  # a minute, in the hours from 08:00


def minutes(rates=RATES, days=range(1), opens=480, width=60, seed=0):
    """Poisson arrivals, from the midnight before day 0."""
    rng = np.random.default_rng(seed)
    cells = [
        1440 * day + opens + width * (j + rng.random(rng.poisson(rate * width)))
        for day in days
        for j, rate in enumerate(rates)
    ]
    return np.sort(np.concatenate(cells))


def clock(times):
    return (60 * np.asarray(times)).astype("timedelta64[s]")


def fitted(times, width="1h", **keys):
    return pa.fit_periods(MONDAY + clock(times), width, unit="minutes", **keys)


def column(found, key):
    return [each[key] for each in found.periods]


def assert_rates(found, rates, cap):
    for estimate, rate in zip(column(found, "arrival_rate"), rates, strict=True):
        if rate:
            assert_near(estimate, rate, cap)
        else:
            assert estimate.mean == 0 < estimate.ci[1]


@pytest.fixture
def log(tmp_path):
    def write(header, rows):
        (path := tmp_path / "log.csv").write_text("\n".join([header, *map(str, rows)]))
        return path

    return write


def test_one_day_gives_its_counts_with_exact_intervals():
    times = minutes()
    found = fitted(times)
    counts, _ = np.histogram(times, range(480, 721, 60))
    assert column(found, "name") == ["08:00", "09:00", "10:00", "11:00"] and not found.warnings
    assert [each["arrival_rate"] for each in found.tables()] == pytest.approx(counts / 60)
    low, high = found.periods[0].arrival_rate.ci
    tails = stats.poisson.sf(counts[0] - 1, 60 * low), stats.poisson.cdf(counts[0], 60 * high)
    assert tails == pytest.approx((0.025, 0.025))
    assert pa.read_json(found.to_json()) == found


@pytest.mark.parametrize(("unit", "width"), [("seconds", 1800), ("hours", 0.5), ("hours", "30 minutes")])
def test_the_unit_is_that_of_durations_and_rates(unit, width):
    found = pa.fit_periods(clock(minutes()), width, unit=unit)
    first, hour = found.periods[0], {"seconds": 3600, "hours": 1}[unit]
    assert (first.duration, found.data.unit) == (hour / 2, unit) and unit in found.data.toml
    assert first.arrival_rate.mean == pytest.approx(2 * (minutes() < 510).sum() / hour)


def test_weekends_do_not_dilute_and_order_does_not_matter():
    times = minutes(days=[day for day in range(26) if day % 7 < 5])
    found = fitted(np.random.default_rng(0).permutation(times))
    assert_rates(found, RATES, 0.04)
    assert codes(found) == ["empty_days"] and found.data.days == 20
    assert "6 of 26 days have no arrival: Sat 2026-03-07" in found.warnings[0].message
    assert_rates(fitted(times, days=26), np.multiply(RATES, 20 / 26), 0.04)


def test_a_log_that_begins_and_ends_during_a_day():
    times = minutes([20, 20, 20, 20], range(3))
    found = fitted(times[(times > 630) & (times < 2880 + 555)])
    assert_rates(found, [20] * 4, 0.03)
    assert column(found, "observed") == pytest.approx([120, 75, 90, 120], abs=0.5)
    assert codes(found) == ["partial_day"] * 2


@pytest.mark.parametrize(("closes", "last"), [(700, [60, 40]), (665, [65])])
def test_a_period_that_is_open_in_part_is_cut_short(closes, last):
    times = minutes([10] * 4)
    times = times[(times > 510) & (times < closes)]
    found = fitted(times)
    assert column(found, "duration") == [30, 60, *last] and found.periods[0].name == "08:30"
    assert_rates(found, [10] * len(found.periods), 0.07)
    assert codes(found) == ["partial_period"] * 2
    assert codes(fitted(times, opens="08:00", closes="13:00"))[:2] == ["partial_period"] * 2


def test_opening_hours_leave_out_strays():
    times = minutes(days=range(3))
    found = fitted([*times, 1440 + 190], opens="08:00", closes="12:00")
    assert found.periods == fitted(times).periods and codes(found) == ["skipped_rows"]
    assert "Tue 2026-03-03 03:10" in found.warnings[0].message


def test_an_arrival_as_the_doors_close_opens_no_period():
    found = fitted([*minutes(), 720])
    assert column(found, "duration") == [60] * 4 and found.data.count == len(minutes()) + 1


def test_a_night_shift_crosses_midnight():
    found = fitted(minutes(days=[0, 1, 2, 3, 4, 7, 8], opens=1320))
    assert column(found, "name") == ["22:00", "23:00", "00:00", "01:00"] and found.data.days == 7
    assert_rates(found, RATES, 0.06)
    night = minutes(opens=1320)
    for times in (night % 1440, night[::-1] % 1440):
        assert pa.fit_periods(clock(times), "1h", unit="minutes").tables() == fitted(night).tables()


def test_round_the_clock_begins_at_midnight():
    found = fitted(minutes([0.5] * 24, range(10), opens=0), "7h")
    assert column(found, "name") == ["00:00", "07:00", "14:00", "21:00"] and not found.warnings
    assert_rates(found, [0.5] * 4, 0.04)
    once = fitted(minutes([2] * 23))
    assert once.periods[0].name == "08:00" and column(once, "observed") == [60] * 23


def test_plain_numbers_are_one_day_unless_its_length_is_given():
    times = minutes(days=range(5))
    unfolded = pa.fit_periods(times, 60)
    assert len(unfolded.periods) == 4 * 24 + 4 and codes(unfolded) == ["several_days"]
    found = pa.fit_periods(times, 60, day=1440)
    assert column(found, "start") == [480, 540, 600, 660] and found.data.unit is None
    assert column(found, "arrival_rate") == column(fitted(times), "arrival_rate")
    assert pa.fit_periods(times - 450, "1h", unit="minutes", origin="07:30").periods == fitted(times).periods


def test_clock_times_that_start_again_need_their_days():
    times = minutes(days=range(5))
    with pytest.raises(pa.InputError, match=r"goes back from 11:5.* several days"):
        pa.fit_periods(clock(times % 1440), "1h")
    assert (
        pa.fit_periods(clock(times % 1440), "1h", unit="minutes", days=5).tables() == fitted(times).tables()
    )
    day = minutes()
    as_they_end = day[np.argsort(day + np.random.default_rng(0).exponential(3, len(day)))]
    assert pa.fit_periods(clock(as_they_end), "1h", unit="minutes").tables() == fitted(day).tables()


def test_poisson_logs_seldom_warn_and_their_intervals_cover():
    rates, warned, covered = [0.5, 2, 3, 1], 0, []
    for seed in range(60):
        times = minutes(rates, range(1 + seed % 5), seed=seed)
        found = fitted(np.floor(times) if seed % 2 else times)  # to the minute, most of them are tied
        warned += bool(found.warnings)
        covered += [
            low <= rate <= high
            for (low, high), rate in zip([p.arrival_rate.ci for p in found.periods], rates, strict=True)
        ]
    assert warned <= 6 and 0.9 < np.mean(covered) < 0.995


def test_unlike_days_warn_and_widen_the_intervals():
    times = np.append(minutes([4] * 4, range(5)), minutes([1] * 4, [5, 6], seed=1))
    found = fitted(times)
    daily = np.bincount((times[times % 1440 < 540] // 1440).astype(int)) / 60
    assert "days_differ" in codes(found)
    half_width = stats.t.ppf(0.975, 6) * stats.sem(daily)
    assert found.periods[0].arrival_rate.half_width == pytest.approx(half_width, rel=0.15)
    for weekdays, rate in {"mon-fri": 4, "Sat, Sunday": 1, "sun-sun": 1}.items():
        assert_rates(found := fitted(times, weekdays=weekdays), [rate] * 4, 0.15)
        assert not found.warnings


def test_other_departures_from_poisson_warn():
    groups = fitted(np.repeat(minutes([2] * 4, range(3)), 3))
    assert codes(groups) == ["batches"]
    assert groups.periods[0].arrival_rate.stderr == pytest.approx(3 * (2 / 180) ** 0.5, rel=0.2)
    assert codes(fitted(minutes([1, 1, 2, 5], range(3), opens=480, width=30))) == ["drifting_rate"]
    assert codes(fitted(minutes([1, 0.05, 1]))) == ["few_arrivals"]
    assert codes(fitted(np.arange(480, 720, 0.7))) == ["regular_arrivals"]
    assert "rounded_times" in codes(fitted(minutes() // 15 * 15, "20min"))


def test_python_and_pandas_times_keep_their_clock():
    moments = MONDAY + clock(minutes())
    zoned = pandas.Series(moments).dt.tz_localize("Asia/Tokyo")
    expected = pa.fit_periods(moments, "1h").periods
    for times in (
        zoned,
        pandas.DatetimeIndex(zoned),
        list(zoned),
        moments.tolist(),
        list(moments),
        zoned.dt.time,
    ):
        assert pa.fit_periods(times, "1h").periods == expected


def test_every_form_of_a_log_gives_the_same_times(log):
    moments = MONDAY + clock(minutes([0.2] * 3, [0, 11, 29]))  # summer time begins on the way
    rows = pandas.DatetimeIndex(moments).tz_localize("Europe/Paris")
    serial = (moments - np.datetime64("1899-12-30")) / np.timedelta64(1, "D")
    forms = [
        ("at", [each.isoformat() for each in rows], {}),
        ("at", rows.tz_convert("UTC").strftime("%Y-%m-%dT%H:%M:%SZ"), {"zone": "Europe/Paris"}),
        ("at", rows.strftime("%m/%d/%Y %I:%M:%S %p"), {}),
        ("day;at", rows.strftime("%d.%m.%Y;%H:%M:%S"), {"date": "day"}),
        ("at,day", rows.strftime("%H%M%S,%Y-%m-%d 00:00:00"), {"date": "day", "clock": "hhmmss"}),
        ("at", serial, {"serial_dates": True}),
        ("day,at", [f"{each // 1:.0f},{each % 1}" for each in serial], {"date": "day", "serial_dates": True}),
    ]
    for header, cells, keys in forms:
        assert (pa.read_arrivals(log(header, cells), "at", **keys) == moments).all(), cells[0]
    times = pa.read_arrivals(log("at", ["8:05 PM", "7:10 AM"]))
    assert times.tolist() == [datetime.timedelta(minutes=each) for each in (1205, 430)]


def test_rows_from_several_zones_need_one_named(log):
    path = log("at", ["2026-03-02 09:00-05:00", "2026-03-02 08:10-06:00", "2026-03-02 09:20-05:00"])
    with pytest.raises(pa.InputError, match=r"row 3.*another time zone"):
        pa.read_arrivals(path)
    assert str(pa.read_arrivals(path, zone="America/New_York")[1]).startswith("2026-03-02T09:10")
    with pytest.raises(pa.InputError, match="'Mars' is not known"):
        pa.read_arrivals(path, zone="Mars")


def test_a_column_of_dates_joins_the_clock_times():
    text = "day,desk,time\n2026-03-02,a,23:00\n,b,23:30\n2026-03-03,a,00:10\n,b,00:15\n"
    keys = {"date": "day", "timestamps": True, "unit": "minutes"}
    assert read(text, "time", fill_down=True, where={"desk": "b"}, **keys) == [0, 45]
    with pytest.raises(pa.InputError, match=r"row 3, column .*day.* is an empty cell"):
        read(text, "time", **keys)


@pytest.mark.parametrize(
    ("times", "width", "keys", "message"),
    [
        ([1, 2, 3], 1, {}, "too few"),
        ([1, 2, 3, 4, None], 1, {}, "number 5"),
        (minutes(), 0, {}, "width = 0 must be above 0"),
        (minutes(), "0:30", {}, "like 30min"),
        (minutes(), 0.01, {}, "above the limit"),
        (minutes(), 60, {"unit": "weeks"}, "unknown unit"),
        (minutes(), 60, {"day": 30}, "longer than a day"),
        (minutes(), 60, {"opens": "08:00"}, "needs a log with a clock"),
        (clock(minutes()), 60, {"weekdays": "mon"}, "needs a log with dates"),
        (clock(minutes()), 60, {"weekdays": "t"}, "like mon-fri"),
        (minutes(), 60, {"opens": 800}, "no arrival lies between"),
        (clock(minutes()), 60, {"day": 600}, "day is for plain numbers"),
        (clock(minutes()), 60, {"closes": "25:00"}, "not a time of day"),
        (clock(minutes() // 60 * 60), "30min", {}, "rounded to 3600 seconds"),
        (MONDAY + clock([0, 0, 1440, 1440, 2880]), "1h", {}, "no time of day"),
        (MONDAY + clock(minutes(days=range(3))), "1h", {"days": 2}, "days = 2 must be at least 3"),
        (np.append(MONDAY + clock(minutes()), np.datetime64("NaT", "s")), "1h", {}, "is missing"),
    ],
)
def test_bad_input_is_refused(times, width, keys, message):
    with pytest.raises(pa.InputError, match=message):
        pa.fit_periods(times, width, **keys)


def test_the_command_prints_periods_to_paste(log, tmp_path, capsys):
    path, page = str(log("arrived", MONDAY + clock(minutes(days=range(2))))), tmp_path / "day.html"
    flags = ["fit", path, "--periods", "1h", "--unit", "minutes"]
    assert main([*flags, "--report", str(page)]) == 0
    summary, _, pasted = capsys.readouterr().out.partition("To paste into a model\n")
    expected = fitted(minutes(days=range(2)))
    tables = (pandas.DataFrame(each) for each in (tomllib.loads(pasted)["periods"], expected.tables()))
    pandas.testing.assert_frame_equal(*tables, check_dtype=False, rtol=1e-5)
    assert "on 2 days" in summary and "arrivals per minute" in summary
    assert "Chart: Arrival rates" in page.read_text() and "[[periods]]" in page.read_text()
    assert main([*flags, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["data"]["toml"] == pasted.strip()
    assert main(["fit", path, "--timestamps", "--days", "2"]) == 2
    assert "add --periods" in capsys.readouterr().err


def test_the_grill_has_a_lunch_rush():
    times = pa.read_arrivals(shared_data("tylers_grill_arrivals.csv"))
    assert "--periods" in pa.fit(times, timestamps=True).warnings[0].message
    found = pa.fit_periods(times, 3600)
    assert column(found, "arrivals") == np.bincount((times // 3600).astype(int)).tolist()


def test_more_days_than_the_log_spans_are_warned_of():
    times = minutes(days=range(14))
    assert codes(fitted(times, weekdays="mon-fri", days=10)) == []
    assert "the log spans 10 of the chosen" in fitted(times, weekdays="mon-fri", days=14).warnings[0].message
