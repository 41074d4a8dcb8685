"""The forecast and the balance's cleaning, through the whole tick."""

import pytest

from firmware_py import Bench
from tests.support.balances import EVENTS
from tests.support.feeds import RAMP, Plant, Rig, config_text

RATE = 'mode = "constant_rate"\nflow_l_min = 0.24\nstart_pressure_kpa = 20\n'


def bench_for(tmp_path, feed, plant):
    path = tmp_path / "plant.toml"
    path.write_text(config_text(feed))
    return Bench(path, plant=plant)


def one_feed(bench):
    """Its length, and its telemetry's values each second."""
    done = len(bench.cycles)
    bench.telemetry.clear()
    assert bench.command({"action": "start"})["ok"]
    while len(bench.cycles) == done:
        bench.run(5)
    assert bench.cycles[-1]["outcome"] == "completed"
    values = [message["values"] for message in bench.telemetry if message["stage"] == "feed"]
    return bench.cycles[-1]["durations_s"]["feed"], values


def test_a_ramped_feed_is_forecast_at_25_s_also_after_a_restart(tmp_path):
    plant = Plant(Rig(compressibility=0.4, delay_s=3), scatter=0.12)
    for cycles in (2, 1):
        with bench_for(tmp_path, RAMP + "target_filtrate_kg = 0.35", plant) as bench:
            *_, (end_s, values) = (one_feed(bench) for _ in range(cycles))
    assert values[25]["feed_end_s"] == pytest.approx(end_s, rel=0.02)


@pytest.mark.parametrize(
    "feed",
    [
        RATE,
        RATE + 'controller = "p"\ngain_kpa_per_l_min = 167\n',
        'mode = "pump_curve"\npump_curve = [[0, 500], [0.3, 400], [0.8, 0]]\n',
        "pressure_kpa = 400\n",
    ],
)
def test_every_kind_of_feed_is_forecast_from_a_third_of_the_way(tmp_path, feed):
    plant = Plant(Rig(alpha_m_kg=6e10, delay_s=2))
    with bench_for(tmp_path, feed + "target_filtrate_kg = 0.5", plant) as bench:
        end_s, values = one_feed(bench)
    assert values[len(values) // 3]["feed_end_s"] == pytest.approx(end_s, rel=0.02)
    if "constant_rate" in feed:
        assert values[len(values) // 3]["regulator_kpa"] < values[-1]["regulator_kpa"] == 600


@pytest.mark.parametrize("controller", ["", 'controller = "p"\ngain_kpa_per_l_min = 167\n'])
def test_disturbances_neither_kick_the_controller_nor_end_the_feed(tmp_path, controller):
    def meddling(time_s, on_pan_kg):
        events = {30: "spike", 38: "knock", 46: "vessel", 54: "tare", 62: "hand"}
        return sum(
            EVENTS[name](time_s - at_s, 0.7) for at_s, name in events.items() if time_s >= at_s
        )

    runs = []
    for extra_kg in (lambda *_: 0.0, meddling):
        plant = Plant(Rig(alpha_m_kg=1e10))
        plant.extra_kg = extra_kg
        with bench_for(tmp_path, RATE + controller + "target_filtrate_kg = 0.35", plant) as bench:
            runs.append(one_feed(bench))
    (calm_s, calm), (end_s, values) = runs
    assert end_s == pytest.approx(calm_s, rel=0.03)
    for usual, seen in zip(calm[25:], values[25:], strict=False):
        assert 0.75 < seen["regulator_kpa"] / usual["regulator_kpa"] < 1.1


def test_a_feed_with_no_target_ends_when_the_chamber_is_full(tmp_path):
    plant = Plant(Rig(full_l=0.35))
    with bench_for(tmp_path, RAMP + "max_time_s = 300", plant) as bench:
        end_s, _ = one_feed(bench)
    assert plant.full_at_s < end_s < plant.full_at_s + 20
