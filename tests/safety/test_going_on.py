"""What must stay as it was, and what must not, across a hold, a stop and a restart."""

import pytest

from firmware_py import Bench
from tests.support.configs import events, latest, mocks, run_to, run_until, send
from tests.support.harm import FULL_KG, SITE, STEPS

REPEAT = {"cycle": {"repeat": True}}
CLAMP = {
    "outputs": {"clamp": {"driver": "mock", "safe": 1}},
    **{stage: {"outputs": ["clamp"]} for stage in ("feed", "press", "dry")},
}


def idle(now):
    return now["state"] != "running"


@pytest.mark.parametrize(("valve", "stage"), [("feed_valve", "press"), ("press_valve", "dry")])
def test_a_hold_between_two_stages_keeps_no_supply_of_the_one_that_is_over(press, valve, stage):
    permissive = {"input": "curtain_clear", "min": 1, "stages": [stage]}
    waits = {"inputs": mocks("curtain_clear"), "permissives": {"ready": permissive}}
    bench = press(SITE, waits, {"outputs": {valve: {"held": 1}}})
    bench.plant.curtain_clear = 0
    send(bench, "start")
    run_until(bench, lambda now: now["held"])
    bench.run(20)
    assert (latest(bench)["stage"], bench.outputs[valve]) == (stage, 0)
    assert bench.plant.cake_kg < 1.3 * FULL_KG


@pytest.mark.parametrize(("action", "restart"), [("resume", True), ("discharge", False)])
def test_a_clamp_stays_on_while_the_sequence_waits_to_go_on(press, action, restart):
    layers = (SITE, CLAMP, {"filter": {"valve_travel_s": 10}})
    bench = press(*layers)
    run_to(bench, "press")
    run_until(bench, lambda now: now["values"]["press_pressure_kpa"] > 1000)
    send(bench, "stop")
    bench = press(*layers) if restart else bench
    bench.run(1)
    assert send(bench, action) is None
    bench.run_until(lambda bench: not bench.outputs["clamp"], 100)
    assert bench.plant.highest_kpa < 20


@pytest.mark.parametrize("layer", [{}, {"inputs": {"press_pressure_kpa": None}}])
def test_a_clamp_is_not_let_go_by_hand_until_the_filter_is_vented(press, layer):
    bench = press(SITE, CLAMP, layer)
    run_to(bench, "dry")
    send(bench, "stop")
    bench.run(10)
    assert "until the filter is vented" in send(bench, "manual", output="clamp", value=0, for_s=3)
    send(bench, "vent")
    run_until(bench, idle)
    assert send(bench, "manual", output="clamp", value=0, for_s=3) is None
    assert bench.outputs["clamp"] == 0


@pytest.mark.parametrize("restart", [False, True])
def test_finish_completes_a_cycle_that_was_started_but_still_waits_for_the_plates(press, restart):
    layers = (SITE, REPEAT, {"discharge": {"close_time_s": 20}})
    bench = press(*layers)
    for _ in range(2):
        run_until(bench, idle)
        assert (send(bench, "start"), send(bench, "finish")) == (None, None)
    run_until(bench, lambda now: now["stage"] == "press", 60)
    if restart:
        bench = press(*layers)
        bench.run(1)
        send(bench, "resume")
    run_until(bench, idle, 100)
    assert (latest(bench)["cycle"], len(bench.plant.cakes_kg)) == (2, 2)


@pytest.mark.parametrize("way", ["discharge", "confirm_empty"])
def test_slurry_fed_by_hand_and_taken_out_again_does_not_mark_the_next_cycle(press, way):
    bench = press(SITE)
    send(bench, "manual", output="feed_valve", value=1, for_s=1)
    bench.run(10)
    assert send(bench, way) is None
    run_until(bench, idle)
    send(bench, "start")
    run_until(bench, idle)
    assert not bench.cycles[0]["interrupted"]


def test_what_was_set_over_a_recipe_outlives_a_restart_but_not_the_next_start(press):
    layers = (SITE, {"recipes": {"fine": {"press.time_s": 9, "dry.time_s": 5}}})
    bench = press(*layers)
    send(bench, "set", key="dry.time_s", value=2)
    send(bench, "start", recipe="fine")
    send(bench, "set", key="press.time_s", value=6)
    bench.power_cut()
    bench = press(*layers)
    bench.run(1)
    send(bench, "resume")
    run_until(bench, idle)
    times_s = bench.cycles[0]["durations_s"]
    assert (times_s["press"], times_s["dry"]) == (6, 5)
    send(bench, "start", recipe="fine")
    run_until(bench, lambda now: now["stage"] == "feed")
    bench = press(*layers)
    assert bench.overview["settings"]["press.time_s"] == 9


def test_a_run_keeps_its_labels_and_its_pressure_set_by_hand_through_a_restart(press):
    layers = (SITE, REPEAT, {"feed": {"pressure_kpa": 600}})
    bench = press(*layers)
    send(bench, "start", sample="pit 4", pressure_kpa=500)
    bench = press(*layers)
    bench.run(1)
    send(bench, "resume")
    bench.run_until(lambda bench: len(bench.cycles) == 2, 200)
    assert [(c.get("sample"), c.get("pressure_kpa")) for c in bench.cycles] == [("pit 4", 500)] * 2
    assert bench.overview["settings"]["feed.pressure_kpa"] == 500


@pytest.mark.parametrize(("dead", "stands"), [("filtrate_mass_kg", True), ("water_c", False)])
def test_an_alarm_on_a_derived_value_is_not_cleared_by_the_loss_of_its_reading(press, dead, stands):
    alarms = {"inputs": mocks("water_c"), "alarms": {"much": {"value": "flow_l_min", "high": -1}}}
    bench = press(SITE, alarms)
    send(bench, "start")
    bench.run_until(lambda bench: bench.overview["alarms"], 5)
    bench.plant.silent.add(dead)  # the plant never returns water_c
    run_until(bench, idle)
    bench.run(20)
    assert latest(bench)["values"]["flow_l_min"] is None
    assert {a["alarm"]: a["active"] for a in bench.overview["alarms"]}["much"] is stands


def test_a_stage_that_only_a_plc_knows_has_no_planned_time(tmp_path):
    path = tmp_path / "plant.toml"
    path.write_text(
        'inputs.plc_stage.driver = "mock"\ninputs.filtrate_mass_kg.driver = "mock"\n'
        "[feed]\n[plc.stages]\nfeed = [1]\npress = [2]\ndischarge = [3]\n"
    )

    class Plc:
        number = 0

        def step(self, dt_s, outputs):
            return {"plc_stage": self.number, "filtrate_mass_kg": 0}

    with Bench(path, Plc()) as bench:
        for number, stage in enumerate([None, "feed", "press", "discharge"]):
            bench.plant.number = number
            bench.run(3)
            assert (latest(bench)["stage"], bench.overview["stage_planned_s"]) == (stage, None)
        assert events(bench, "alarm") == []


def test_a_step_before_the_feed_shows_none_of_the_last_cake_s_figures(press):
    bench = press(SITE, STEPS, REPEAT)
    send(bench, "start")
    run_until(bench, lambda now: (now["cycle"], now["stage"]) == (2, "feed"))
    closing = [now["values"] for now in bench.telemetry if now["stage"] == "close"]
    assert {(values["filtrate_l"], values["ruth_a_s_l2"]) for values in closing} == {(None, None)}
    run_until(bench, lambda now: now["cycle"] == 3)
    assert bench.cycles[1]["filtrate_kg"] == pytest.approx(bench.plant.cakes_kg[1], abs=3)
