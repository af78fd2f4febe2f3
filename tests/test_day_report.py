"""A day in the terminal and in the page."""

import re

import numpy as np
import pytest
from helpers import exp

import jaxpa as pa
from jaxpa.cli import main
from jaxpa.report.sections import sections
from jaxpa.report.text import as_text

SMALL = {"method": "none", "replications": 64, "threads": 1}


@pytest.fixture(scope="module")
def clinic():
    study = pa.load("clinic").set({"early_rate": 0.18})
    return study, pa.estimate(study, **SMALL)


def table(result, title):
    (found,) = (each for each in sections(result) if each.title == title)
    return {row[0]: dict(zip(found.header[1:], row[1:], strict=True)) for row in found.rows}


def made_up(queue):
    """A result with the model's own metrics and words, which needs no run."""
    metrics = {name: pa.Estimate(0.5, 0.001, (0.498, 0.502)) for name in queue.metrics()}
    run = {"model": "Queue", "replications": 64, "horizon": 1, "warmup": 0, "seed": 0, "steady_state": False}
    run["places"] = queue.place_settings()
    return pa.Result(metrics=metrics, gradients={}, parameters={}, labels=queue.metric_labels(), run=run)


def steps(line):
    """A staircase's edges and heights."""
    return line.get_xdata()[::2].tolist(), line.get_ydata()[::2].tolist()


def test_each_period_has_a_row_with_its_settings(clinic):
    _, result = clinic
    rows = table(result, "By period")
    assert list(rows) == ["08:00", "10:00", "12:30", "13:15", "15:30"]
    assert rows["08:00"]["arrival_rate"] == "0.18" and rows["08:00"]["servers"] == "3"
    assert rows["12:30"] == {
        "duration": "45",
        "arrival_rate": "0.08",
        "servers": "0",
        "service_level": str(result.metrics["service_level.12:30"]),
        "waiting_time": str(result.metrics["waiting_time.12:30"]),
        "utilization": "",
    }
    assert table(result, "More by period")["15:30"]["wip"] == str(result.metrics["wip.15:30"])
    text = as_text(result)
    assert "More by period" not in text and "wip.15:30" not in text
    assert as_text(pa.read_json(result.to_json())) == text


def test_the_picture_has_demand_staff_and_service_over_time(clinic, tmp_path):
    study, result = clinic
    demand, staff, level = pa.plot(result, study)["period"].axes
    starts, rates = [0, 120, 270, 315, 450], [0.18, 0.15, 0.08, 0.12, 0.12]
    assert steps(demand.lines[0]) == (starts, rates)
    assert steps(staff.lines[0]) == (starts, [3, 3, 0, 3, 2])
    assert steps(staff.lines[1])[1] == pytest.approx(15 * np.array(rates))
    assert steps(level.lines[0])[1][2] == result.metrics["service_level.12:30"].mean
    assert level.get_xlim() == (0, 540) and level.get_xticklabels()[1].get_text() == "10:00"
    pa.write_report(result, page := tmp_path / "day.html", study)
    titles = re.findall("<h2>(.*)</h2>", page.read_text())
    assert titles[:4] == ["Metrics", "The day", "By period", "More by period"]


def test_many_periods_that_lack_some_metrics():
    periods = [
        pa.Period(name=f"{i // 2:02}:{i % 2 * 30:02}", duration=30, arrival_rate=i // 4, servers=i // 2)
        for i in range(48)
    ]
    queue = pa.Queue(periods=periods, service=exp(1.0), patience=exp(2.0))
    result = made_up(queue)
    rows = table(result, "By period")
    assert list(rows) == [each.name for each in periods]
    assert list(rows["00:00"])[3:] == [
        "delay_probability",
        "abandon_probability",
        "waiting_time",
        "utilization",
    ]
    assert [bool(cell) for cell in rows["01:00"].values()] == [True] * 3 + [False] * 3 + [True]
    lines = as_text(result).splitlines()
    assert len(lines) < 70 and max(map(len, lines)) <= 120
    *_, delay = pa.plot(result, queue)["period"].axes
    assert delay.get_ylabel() == "delay probability" and np.isnan(steps(delay.lines[0])[1][:4]).all()
    assert [each.get_text() for each in delay.get_xticklabels()][:3] == ["00:00", "03:00", "06:00"]


def test_infinite_staff_and_odd_names(tmp_path):
    name = "<b>$\\x$ rush.hour"
    queue = pa.Queue(
        periods=[pa.Period(name=name, duration=9, arrival_rate=1)], service=2, servers="infinite"
    )
    result = made_up(queue)
    assert table(result, "By period")[name]["servers"] == "infinite"
    assert pa.plot(result, queue)["period"].axes[-1].get_ylabel() == "number present"
    pa.write_report(result, page := tmp_path / "day.html", queue)
    assert "<b>$" not in page.read_text()


def test_a_sweep_of_one_period_begins_with_its_metrics(clinic):
    found = pa.sweep(clinic[0], {"periods.15:30.arrival_rate": [0.1, 0.15]}, **SMALL)
    titles = [each.title for each in sections(found)]
    assert titles[0] == "Service level in period 15:30" and len(titles) == 12


@pytest.mark.slow
def test_fitted_periods_paste_into_a_model_that_brings_the_logs_arrivals(tmp_path, capsys):
    times = np.sort(np.random.default_rng(0).triangular(0, 60, 180, 600))
    np.savetxt(log := tmp_path / "log.txt", times)
    assert main(["fit", str(log), "--periods", "1h", "--unit", "minutes", "--origin", "09:00"]) == 0
    pasted = capsys.readouterr().out.partition("To paste into a model\n")[2]
    (model := tmp_path / "day.toml").write_text(f'model = "queue"\nservers = 6\nservice = 1\n{pasted}')
    served = pa.estimate(pa.load(model), **SMALL).metrics["throughput.10:00"]
    assert abs(served.mean - ((times >= 60) & (times < 120)).sum() / 60) < 4 * served.stderr < 0.2
