import numpy as np
import pytest

from control.filtration.simulation import step_in_time
from control.filtration.slurries import PRESETS
from firmware_py.errors import InputError
from tests.mock.rigs import example, hold, plant_of, without

LAB = example("lab-filter")
FEED = {"feed_valve": 1, "regulator_kpa": 300}


@pytest.mark.parametrize("dt_s", [0.005, 0.1, 1.0])
@pytest.mark.parametrize("name", ["calcite", "copper", "magnetite"])
def test_the_leaf_follows_the_cake_physics_at_any_step(name, dt_s):
    plant = plant_of(LAB, slurry=name, regulator_lag_s=0)
    hold(plant, 30, FEED, dt_s)
    slurry, cloth, _ = PRESETS[name]
    expected_l = 1000 * step_in_time(slurry, cloth, 0.008, 3e5, 30).filtrate_m3[-1]
    assert plant.filter.filtrate_l == pytest.approx(expected_l, rel=0.01)


@pytest.mark.parametrize(("flow_ml_s", "share"), [(2, 0.93), (4, 0.86), (6, 0.81)])
def test_proportional_control_leaves_tarletons_offset(flow_ml_s, share):
    plant, pressure_kpa, before_kg, shares = plant_of(LAB), 20.0, 0.0, []
    while pressure_kpa < 600:
        outputs = {"feed_valve": 1, "regulator_kpa": pressure_kpa}
        mass_kg = hold(plant, 20, outputs, 0.5)[-1]["filtrate_mass_kg"]
        measured_ml_s, before_kg = 1000 * (mass_kg - before_kg) / 20, mass_kg
        shares.append(measured_ml_s / flow_ml_s)
        pressure_kpa += 40 * (flow_ml_s - measured_ml_s)
    assert np.mean(shares[len(shares) // 2 :]) == pytest.approx(share, abs=0.03)


def test_nothing_flows_through_a_closed_valve():
    readings = hold(plant_of(LAB, noise=0), 10, {"feed_valve": 0, "regulator_kpa": 300})
    assert readings[-1] == {"feed_pressure_kpa": 0, "filtrate_mass_kg": 0}


def test_the_pressure_lags_and_the_filtrate_is_late():
    plant = plant_of(LAB, noise=0, regulator_lag_s=2, filtrate_delay_s=3, balance_step_kg=0)
    reading = hold(plant, 2, FEED, 0.1)[-1]
    assert reading == {"feed_pressure_kpa": pytest.approx(189.6, 1e-3), "filtrate_mass_kg": 0}
    passed_kg = plant.filter.filtrate_kg
    assert hold(plant, 3, FEED, 0.1)[-1]["filtrate_mass_kg"] == pytest.approx(passed_kg)


def test_the_balance_is_noisy_and_rounded_to_ten_milligrams():
    steps = [1e5 * reading["filtrate_mass_kg"] for reading in hold(plant_of(LAB), 500, {})]
    assert steps == pytest.approx(np.round(steps))
    assert 0.8 < np.std(steps) < 1.3


def test_each_feed_starts_on_a_bare_cloth_and_the_vessel_keeps_filling():
    plant = plant_of(LAB)
    for _ in range(3):
        hold(plant, 30, FEED)
        last = hold(plant, 10, {})[-1]
    first, second = plant.cakes
    assert second.dry_kg == pytest.approx(first.dry_kg)
    assert last["filtrate_mass_kg"] == pytest.approx(3 * plant.filter.filtrate_l, rel=1e-3)


def test_with_a_discharge_output_the_cake_stays_until_it_is_used():
    plant = plant_of(LAB.replace("[mock]", '[outputs.discharge]\ndriver = "mock"\n[mock]'))
    for outputs in (FEED, {}, FEED, {}):
        hold(plant, 10, outputs)
    assert not plant.cakes
    hold(plant, 2, {"discharge": 1})
    assert len(plant.cakes) == 1


def test_the_flow_stops_when_the_chamber_is_full():
    plant = plant_of(LAB, chamber_volume_m3=1e-4)
    hold(plant, 100, FEED, 0.1)
    assert plant.filter.flow_l_min == 0
    assert plant.filter.thickness_m == pytest.approx(1e-4 / 0.008, rel=0.01)


@pytest.mark.parametrize("missing", ["feed_valve", "regulator_kpa"])
def test_a_rig_with_only_a_valve_or_only_a_regulator_still_filters(missing):
    plant = plant_of(without(LAB, f"outputs.{missing}"))
    assert hold(plant, 5, {})[-1]["filtrate_mass_kg"] < 1e-3
    outputs = {name: value for name, value in FEED.items() if name != missing}
    assert hold(plant, 20, outputs)[-1]["filtrate_mass_kg"] > 0.3


def test_the_truth_follows_the_config_unless_mock_says_otherwise():
    text = LAB.replace("area_m2 = 0.008", "area_m2 = 0.02").replace("0.2275", "0.1")
    told, differing = plant_of(text).filter, plant_of(text, solids_fraction=0.3, alpha_m_kg=4e9)
    assert (told.rig.area_m2, told.slurry.solids_fraction) == (0.02, 0.1)
    assert differing.filter.slurry.solids_fraction == 0.3
    assert differing.filter.slurry.alpha_m_kg(1e5) == pytest.approx(4e9)


def test_a_seed_repeats_its_run_and_another_does_not():
    first, again, other = (hold(plant_of(LAB, seed), 5, FEED) for seed in (1, 1, 2))
    assert first == again != other


def test_an_impossible_slurry_is_refused():
    with pytest.raises(InputError, match="Lower the solids fraction"):
        plant_of(LAB, solids_fraction=0.999)


def test_a_plc_holds_the_flow_when_there_are_no_outputs():
    plant = plant_of(without(LAB, "outputs"))
    hold(plant, 130, {}, 0.1)
    assert plant.filter.flow_l_min == pytest.approx(0.24, rel=0.05)
    hold(plant, 200, {}, 0.1)
    assert len(plant.cakes) == 1
