import shutil

import pytest

from benchmarks import level
from firmware_py import Bench
from tests.mock.rigs import example
from tests.support.configs import COLUMN, LEAF, events, latest, mocks, run_to, send
from tests.support.paths import ROOT

HOLD = {"outputs": {"tailings_valve_pct": {"safe": "hold"}}}
VALVE = "tailings_valve_pct"
SLOW = {"gateway": {"rate_hz": 2}}
EVERY_TICK = {"gateway": {"publish_hz": 10}}


def test_a_filters_trip_leaves_the_level_loop_running(bench_of):
    bench = bench_of(LEAF, COLUMN)
    run_to(bench, "feed")
    bench.plant.forced["feed_pressure_kpa"] = 700
    bench.run(1)
    before_pct = bench.outputs["tailings_valve_pct"]
    bench.run(60)
    assert (latest(bench)["state"], latest(bench)["column_state"]) == ("tripped", "running")
    assert bench.outputs["tailings_valve_pct"] > before_pct


def test_a_columns_trip_leaves_the_filter_running_and_startable(bench_of):
    bench = bench_of(LEAF, COLUMN)
    run_to(bench, "feed")
    bench.plant.forced["column_p2_kpa"] = None
    bench.run(0.1)
    assert (latest(bench)["state"], latest(bench)["column_state"]) == ("running", "tripped")
    assert bench.outputs["tailings_valve_pct"] == 20
    assert latest(bench)["values"]["froth_height_m"] is None
    send(bench, "stop")
    assert send(bench, "start") is None
    assert "needs reset" in send(bench, "start", unit="column")


def test_stop_takes_both_units_unless_it_names_one(bench_of):
    bench = bench_of(LEAF, COLUMN)
    run_to(bench, "feed")
    send(bench, "stop", unit="filter")
    assert (latest(bench)["state"], latest(bench)["column_state"]) == ("idle", "running")
    send(bench, "stop")
    assert (latest(bench)["column_state"], bench.outputs["tailings_valve_pct"]) == ("idle", 20)


def test_hold_writes_nothing_at_start_up_and_keeps_the_last_position_on_a_trip(bench_of):
    bench = bench_of(COLUMN, HOLD, EVERY_TICK)
    bench.run(1)
    assert bench.outputs == {}
    send(bench, "start")
    bench.run(30)
    before = bench.outputs
    bench.plant.forced["column_p1_kpa"] = None
    bench.run(30)
    assert latest(bench)["column_state"] == "tripped"
    assert bench.outputs == before != {}


def test_gauges_that_give_no_height_make_the_valve_safe_and_then_trip(bench_of):
    bench = bench_of(COLUMN, EVERY_TICK)
    send(bench, "start")
    bench.run(30)
    bench.plant.forced = {"column_p1_kpa": 15.0, "column_p2_kpa": 10.0}
    bench.run(15)
    assert (latest(bench)["column_state"], bench.outputs["tailings_valve_pct"]) == ("running", 20)
    assert "froth_height_m" in latest(bench)["quality"]
    bench.run(30)
    assert "no froth height" in events(bench, "trip")[0]


def test_a_column_with_no_valve_is_measured_and_never_trips(bench_of):
    bench = bench_of(COLUMN, {"outputs": None, "inputs": mocks("estop")})
    bench.plant.forced["estop"] = 1
    bench.run(5)
    assert latest(bench)["values"]["froth_height_m"] == pytest.approx(0.7, abs=0.005)
    assert events(bench, "trip") == []
    assert "no filter" in send(bench, "moisture", cycle=1, value_pct=10)


def manual(bench, value):
    return send(bench, "manual", output=VALVE, value=value)


def holding(bench_of, *tables):
    bench = bench_of(COLUMN, SLOW, *tables)
    send(bench, "start")
    bench.run(900)
    return bench


@pytest.mark.parametrize(
    "wild",
    [
        {"column_p1_kpa": 0.5},  # no height
        {"column_p1_kpa": 11.0, "column_p2_kpa": 21.5},  # a wrong one
        {"column_p2_kpa": -500.0},  # an impossible number
    ],
)
@pytest.mark.parametrize("for_s", [0.5, 2])
def test_a_glitch_neither_moves_the_valve_nor_resets_the_loop(bench_of, wild, for_s):
    bench = holding(bench_of)
    before_pct = bench.outputs[VALVE]
    for bench.plant.forced, duration_s in ((wild, for_s), ({}, 20)):
        for _ in range(round(2 * duration_s)):
            bench.run(0.5)
            assert bench.outputs[VALVE] == pytest.approx(before_pct, abs=0.5)
    assert events(bench, "trip") == []


def test_after_a_longer_surge_the_loop_goes_on_from_where_it_was(bench_of):
    bench = holding(bench_of)
    before_pct = bench.outputs[VALVE]
    bench.plant.forced = {"column_p1_kpa": 15.0, "column_p2_kpa": 10.0}
    bench.run(8)
    assert bench.outputs[VALVE] == 20 < before_pct - 15
    bench.plant.forced = {}
    bench.run(5)
    assert before_pct < bench.outputs[VALVE] < before_pct + 10


def test_a_gauge_that_stays_impossible_trips(bench_of):
    bench = holding(bench_of)
    bench.plant.forced["column_p2_kpa"] = -500.0
    bench.run(4)
    assert "column_p2_kpa is bad" in events(bench, "trip")[0]


def test_manual_needs_no_gauge_and_automatic_takes_over_without_a_bump(bench_of):
    bench = holding(bench_of, {"column": {"max_valve_pct": 60}})
    assert latest(bench)["values"]["level_automatic"] == 1
    assert manual(bench, 70) is None
    bench.plant.forced["column_p1_kpa"] = None
    bench.run(20)
    values = latest(bench)["values"]
    assert (values[VALVE], values["level_automatic"], values["froth_set_point_m"]) == (70, 0, 0.8)
    assert (latest(bench)["column_state"], latest(bench)["manual"]) == ("running", [VALVE])
    bench.plant.forced = {}
    bench.run(1)
    assert send(bench, "start") is None
    bench.run(1)
    assert bench.outputs[VALVE] == pytest.approx(70, abs=1)
    assert latest(bench)["manual"] == []
    bench.run(600)
    assert bench.outputs[VALVE] <= 60


@pytest.mark.parametrize("restart", [False, True])
def test_manual_takes_over_from_a_trip_on_a_dead_gauge(bench_of, restart):
    bench = holding(bench_of)
    bench.plant.forced["column_p1_kpa"] = None
    bench.run(10)
    if restart:
        bench = bench_of(COLUMN, plant=bench.plant)
        bench.run(10)
    assert "use manual" in send(bench, "reset")
    assert "0 to 100" in manual(bench, 101)
    assert (latest(bench)["column_state"], bench.outputs[VALVE]) == ("tripped", 20)
    assert manual(bench, 45) is None
    bench.run(60)
    assert (latest(bench)["column_state"], bench.outputs[VALVE]) == ("running", 45)
    assert events(bench, "reset") == ["The column's trip was ended by going to manual."]
    assert any("column_p1_kpa" in a["message"] for a in bench.overview["alarms"] if a["active"])
    assert "column_p1_kpa" in send(bench, "start")
    assert bench.outputs[VALVE] == 45


def test_manual_takes_over_from_gauges_that_give_no_height(bench_of):
    bench = holding(bench_of)
    bench.plant.forced |= {"column_p1_kpa": 10, "column_p2_kpa": 10}
    bench.run(60)
    assert "no froth height" in bench.overview["trips"]["column"]["cause"]
    assert manual(bench, 45) is None


def test_a_dead_gauge_excuses_no_emergency_stop_and_does_not_hold_up_its_reset(bench_of):
    bench = holding(bench_of, {"inputs": mocks("estop")})
    forced = bench.plant.forced
    for name, value in (("column_p1_kpa", None), ("estop", 1)):
        forced[name] = value
        bench.run(10)
    assert "emergency stop" in manual(bench, 45)
    assert "manual" not in send(bench, "reset")
    for pressed in (0, 1, 0):
        forced["estop"] = pressed
        bench.run(1)
        refusal = manual(bench, 45)
    assert "needs reset" in refusal
    assert bench.overview["actions"]["column"]["reset"] is None
    assert (send(bench, "reset"), manual(bench, 45)) == (None, None)


def test_manual_is_bounded_and_ends_with_an_emergency_stop(bench_of):
    bench = bench_of(COLUMN, {"inputs": mocks("estop")})
    bench.run(1)
    assert set(bench.overview["actions"]["column"].values()) == {None}
    assert all("0 to 100" in manual(bench, value) for value in (-1, 101, True))
    assert manual(bench, 70) is None
    bench.plant.forced["estop"] = 1
    bench.run(1)
    assert (bench.outputs[VALVE], latest(bench)["manual"]) == (20, [])
    assert "needs reset" in manual(bench, 70)
    refusals = bench.overview["actions"]["column"]
    assert [refusals[action] for action in ("start", "reset")] == [
        send(bench, action) for action in ("start", "reset")
    ]


@pytest.mark.parametrize(
    ("last", "autostart", "alarms"), [("start", False, 1), ("start", True, 0), ("stop", False, 0)]
)
def test_a_level_that_is_no_longer_held_after_a_restart_is_an_alarm(
    bench_of, last, autostart, alarms
):
    with bench_of(COLUMN) as bench:
        send(bench, "start")
        send(bench, last)
    bench = bench_of(COLUMN, {"gateway": {"autostart": autostart}})
    bench.run(10)
    assert sum("was holding the level" in text for text in events(bench, "alarm")) == alarms
    send(bench, "start")
    bench.run(15)
    assert not any(alarm["active"] for alarm in bench.overview["alarms"])


def test_a_column_that_was_stored_in_manual_opens_whole(tmp_path):
    """The gateway was shut down in manual, after a float reading."""
    stored = ROOT / "tests/fixtures/column-1"
    with Bench(shutil.copytree(stored, tmp_path / "site") / "plant.toml") as bench:
        bench.run(10)
        (alarm,) = bench.overview["alarms"]
        assert (alarm["alarm"], alarm["active"]) == ("level_control", True)
        assert "was in manual before the restart" in alarm["message"]
        assert (latest(bench)["column_state"], bench.outputs[VALVE]) == ("idle", 20)
        assert bench.command({"action": "withdraw", "of": "float-1"})["ok"]


def test_a_level_that_is_about_to_be_held_again_is_no_alarm(bench_of):
    with bench_of(COLUMN) as bench:
        send(bench, "start")
    bench = bench_of(COLUMN)
    bench._controller.autostart(even_if_interrupted=True)  # as `run --start` does
    bench.plant.silent = {"column_p1_kpa"}
    bench.run(1)
    bench.plant.silent = set()
    bench.run(1)
    assert latest(bench)["column_state"] == "running"
    assert events(bench, "alarm") == []


def test_the_loop_spares_a_sticking_valve_and_its_band_holds_among_bubbles():
    figures = level.run(seed=0, hours=1, rate_hz=1)
    assert figures.travel_pct_h < 300
    assert figures.band_holds_pct > 90
    assert figures.worst_level_m < 0.15


@pytest.mark.parametrize(
    ("feed_ratio", "alarms"),
    [
        (1, []),
        (2.4, ["froth_shallow", "valve_at_limit"]),
        (-0.12, ["froth_deep", "valve_at_limit"]),
    ],
)
def test_the_example_alarms_on_a_level_that_its_valve_cannot_hold(tmp_path, feed_ratio, alarms):
    (tmp_path / "plant.toml").write_text(example("flotation-column"))
    with Bench(tmp_path / "plant.toml", remember=False, overrides={"gateway.rate_hz": 1}) as bench:
        bench.plant.column.feed_ratio = feed_ratio
        bench.run(400)
        raised = {event["alarm"] for event in bench.events if event["kind"] == "alarm"}
    assert sorted(name.removeprefix("process.") for name in raised - {"froth_height"}) == alarms
