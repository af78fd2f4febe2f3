"""An optimum's records, and its forms as JSON and rows."""

import csv
import io
import json

from decisions_by_hand import TARGET, about, staffing

import jaxpa as pa

NEW_FIELDS = ("start", "gain", "constraints", "runners_up", "optima", "trade_off")
OTHER = {
    "values": {"agents": 50},
    "objective": about(50, 1),
    "difference": about(4, 1),
    "starts": 2,
    "feasible": True,
}


def test_the_records_come_back_from_json_with_their_attributes():
    best = staffing(optima=[OTHER])
    back = pa.read_json(best.to_json())
    assert back == best
    assert (back.start.at, back.start.objective.mean, back.gain.mean) == ({"agents": 60}, 60, 14)
    assert back.constraints[TARGET].met is True
    assert back.constraints[TARGET].multiplier is None
    assert [each.at["agents"] for each in (*back.runners_up, *back.optima)] == [45, 47, 50]
    assert back.trade_off[TARGET][0].value == 0.7


def test_json_without_the_new_keys_loads():
    fields = {key: each for key, each in json.loads(staffing().to_json()).items() if key not in NEW_FIELDS}
    old = pa.read_json(json.dumps(fields))
    assert [getattr(old, name) for name in NEW_FIELDS] == [None, None, {}, [], [], {}]
    assert [each["kind"] for each in old.rows()] == ["parameter", "objective", "metric"]


def test_the_csv_says_whether_a_constraint_is_met():
    missed = {"value": about(0.6, 0.01), "limit": 0.8, "met": False, "multiplier": about(3, 1), "meaning": ""}
    unstable = {"values": {"agents": 30}, "objective": None, "metrics": {}}
    best = staffing(constraints={TARGET: missed}, start=unstable, gain=None, optima=[OTHER])
    rows = {
        (row["kind"], row["name"]): float(row["mean"]) for row in csv.DictReader(io.StringIO(best.to_csv()))
    }
    found = [rows[f"constraint {key}", TARGET] for key in ("value", "limit", "met", "multiplier")]
    assert found == [0.6, 0.8, 0, 3]
    assert (rows["start parameter", "agents"], rows["runner-up 1", "feasible"]) == (30, 0)
    assert rows["optimum 1", "starts"] == 2
    assert not {"gain", "start objective"} & {kind for kind, _ in rows}
