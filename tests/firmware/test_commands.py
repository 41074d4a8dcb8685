import pytest

from tests.support.configs import LEAF, PRESS, events, latest, run_to, run_until, send


@pytest.mark.parametrize(
    ("command", "remedy"),
    [
        ({"action": "strat"}, "Did you mean start?"),
        ({}, "Use one of: start"),
        ({"action": ["start"]}, "not an action"),
        ({"action": "start", "expire": "soon"}, "unknown field `expire`"),
        ({"action": "start", "expires": "2001-01-01T00:00:00Z"}, "expired"),
        ({"action": "start", "unit": "column"}, "no column"),
        ({"action": "set", "key": "feed.pressure_kpa"}, "`value`"),
        ({"action": "set", "key": "feed.pressure_kpa", "value": "300"}, "got `str`"),
        ({"action": "set", "key": "feed.pressure_kpa", "value": float("nan")}, "finite"),
        ({"action": "set", "key": "feed.pressure_kpa", "value": True}, "takes a number"),
        ({"action": "set", "key": "feed.pressure_kpa", "value": 601}, "to 600 kPa"),
        ({"action": "set", "key": "feed.pressure_kpa", "value": 0}, "Choose from"),
        ({"action": "set", "key": "feed.max_time_s", "value": 301}, "to 300 s"),
        ({"action": "set", "key": "press.time_s", "value": 2}, "from 3 to 9 s"),
        ({"action": "set", "key": "cycle.repeat", "value": 1}, "true or false"),
        ({"action": "set", "key": "filter.trip_pressure_kpa", "value": 900}, "config file"),
        ({"action": "set", "key": "press.trip_pressure_kpa", "value": 9000}, "config file"),
        ({"action": "set", "key": "filter.max_pressure_kpa", "value": 650}, "config file"),
        ({"action": "float", "value_m": 0.5}, "no column"),
        ({"action": "acknowledge", "alarm": "fire"}, "No alarm"),
    ],
)
def test_a_bad_command_is_answered_with_the_remedy_and_does_nothing(bench_of, command, remedy):
    bench = bench_of(PRESS)
    bench.run(0.1)
    settings = bench.overview["settings"]
    answer = bench.command({"id": "c1", **command})
    bench.run(2)
    assert (answer["id"], answer["ok"]) == ("c1", False)
    assert remedy in answer["error"]
    assert (latest(bench)["state"], bench.overview["settings"]) == ("idle", settings)


def test_set_acts_on_the_running_feed(bench_of):
    bench = bench_of(LEAF)
    run_to(bench, "feed")
    assert send(bench, "set", key="feed.pressure_kpa", value=300) is None
    assert send(bench, "set", key="feed.target_filtrate_kg", value=0.3) is None
    bench.run(15)
    assert bench.outputs["regulator_kpa"] == 300
    forecast_s = latest(bench)["values"]["feed_end_s"]
    run_until(bench, lambda now: now["state"] == "idle")
    assert bench.cycles[0]["filtrate_kg"] == pytest.approx(0.3, abs=0.003)
    assert forecast_s == pytest.approx(bench.cycles[0]["durations_s"]["feed"], rel=0.1)


def test_limits_narrow_what_may_be_set(bench_of):
    bench = bench_of(LEAF, {"limits": {"feed.pressure_kpa": [200, 450]}})
    assert "from 200 to 450" in send(bench, "set", key="feed.pressure_kpa", value=500)


def test_limits_cannot_lift_the_maximum_pressure(bench_of):
    bench = bench_of(LEAF, {"limits": {"feed.pressure_kpa": [200, 900]}})
    assert "max_pressure_kpa" in send(bench, "set", key="feed.pressure_kpa", value=700)


def test_a_set_value_outlives_a_restart_until_the_file_says_otherwise(bench_of):
    send(bench_of(LEAF), "set", key="feed.pressure_kpa", value=300)
    bench = bench_of(LEAF)
    run_to(bench, "feed")
    assert bench.outputs["regulator_kpa"] == 300
    bench = bench_of(LEAF, {"feed": {"pressure_kpa": 350}})
    run_to(bench, "feed")
    assert bench.outputs["regulator_kpa"] == 350
    assert "no longer applies" in events(bench, "setting")[0]


def test_a_repeated_id_acts_once(bench_of):
    bench = bench_of(LEAF)
    assert send(bench, "start", id=7) is None
    send(bench, "stop")
    assert send(bench, "start", id=7) is None
    bench.run(2)
    assert latest(bench)["state"] == "idle"


def test_an_alarm_is_acknowledged_and_clears_once_its_cause_stays_away(bench_of):
    bench = bench_of(LEAF)
    bench.plant.forced["filtrate_mass_kg"] = None
    assert send(bench, "acknowledge", alarm="reading.filtrate_mass_kg") is None
    assert [alarm["acknowledged"] for alarm in bench.overview["alarms"]] == [True]
    bench.plant.forced.clear()
    bench.run(12)
    assert bench.overview["alarms"] == []
    assert len(events(bench, "clear")) == 1
