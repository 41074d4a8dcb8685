import pytest

from tests.support.configs import COLUMN, LEAF, events, latest, mocks, run_to, send

HOLD = {"outputs": {"tailings_valve_pct": {"safe": "hold"}}}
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
