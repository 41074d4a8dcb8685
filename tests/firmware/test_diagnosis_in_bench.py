"""The diagnosis through the whole firmware. benchmarks/diagnosis.py runs it over ten filters."""

import pytest

from benchmarks.diagnosis import SIZES, Trials, other_config, run_cycles
from benchmarks.other_presses import OtherPress
from firmware_py import Bench


def test_each_fault_of_the_built_in_press_is_ranked_first(tmp_path):
    trials = Trials.built_in(tmp_path, seed=1)
    assert trials.firsts(2) == ["none"] * 2
    found = {fault: trials.firsts(1, fault, sizes[0]) for fault, sizes in SIZES.items()}
    assert found == {fault: [fault] for fault in SIZES}


@pytest.mark.parametrize(
    ("fault", "way", "outcome"),
    [("valve_stuck", "feed shut", "tripped"), ("cloth_torn", "less resistance", "completed")],
)
def test_a_fault_is_reported_and_confirmed_and_only_an_interlock_trips(
    tmp_path, fault, way, outcome
):
    path, press = tmp_path / "plant.toml", OtherPress(3)
    path.write_text(other_config(3).replace("time_s = 60", "time_s = 20"))
    with Bench(path, press) as bench:
        assert [each["diagnosis"] for each in run_cycles(bench, 10)] == [[]] * 10
        press.inject(fault, way)
        (cycle,) = run_cycles(bench, 1)
        assert (cycle["outcome"], cycle["diagnosis"][0]["fault"]) == (outcome, fault)
        assert any(event.get("alarm") == "diagnosis" for event in bench.events)
    with Bench(path, press) as bench:
        assert bench.command({"action": "confirm_fault", "cycle": 11, "fault": fault})["ok"]
        assert not bench.command({"action": "confirm_fault", "cycle": 12, "fault": fault})["ok"]
        assert bench.command({"action": "replace_part", "part": "cloth"})["ok"]
        assert bench.overview["diagnosis"]["confirmed"] == fault
