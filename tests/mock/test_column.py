import numpy as np
import pytest

from tests.mock.rigs import example, hold, plant_of, without

COLUMN = example("flotation-column")


def gauge_height_m(reading, froth_kg_m3):
    upper_pa, lower_pa = 1000 * reading["column_p1_kpa"], 1000 * reading["column_p2_kpa"]
    slope = lower_pa - upper_pa
    return (1.4 * slope - upper_pa) / (slope - 9.80665 * froth_kg_m3)


def test_the_gauges_give_the_true_height_only_with_the_true_froth_density():
    plant = plant_of(without(COLUMN, "outputs"), noise=0)
    reading, column = hold(plant, 600, {})[-1], plant.column
    assert gauge_height_m(reading, column.froth_density_kg_m3) == pytest.approx(column.height_m)
    assert 0.04 < column.height_m - gauge_height_m(reading, 250) < 0.15


def test_a_third_gauge_weighs_the_froth():
    text = COLUMN.replace("# h3_m = 0.3", "h3_m = 0.2")
    plant = plant_of(text.replace("[mock]", '[inputs.column_p3_kpa]\ndriver = "mock"\n[mock]'))
    measured = 1000 * plant.step(1, {})["column_p3_kpa"] / (9.80665 * 0.2)
    assert measured == pytest.approx(plant.column.froth_density_kg_m3, rel=0.02)


@pytest.mark.parametrize(("valve_pct", "change_m"), [(70, 0.2), (30, -0.2)])
def test_opening_the_tailings_valve_deepens_the_froth(valve_pct, change_m):
    plant = plant_of(COLUMN)
    hold(plant, 100, {"tailings_valve_pct": valve_pct})
    assert plant.column.height_m - 0.8 == pytest.approx(change_m, abs=0.03)


@pytest.mark.parametrize("valve_pct", [0, 100])
def test_a_valve_left_at_an_end_gives_possible_pressures(valve_pct):
    plant = plant_of(COLUMN, noise=0)
    reading = hold(plant, 5000, {"tailings_valve_pct": valve_pct})[-1]
    assert 0 <= plant.column.height_m < 12
    assert 0 < reading["column_p1_kpa"] < reading["column_p2_kpa"] < 30


def test_the_level_and_the_densities_wander_and_the_float_reads_to_its_marks():
    plant, rows = plant_of(without(COLUMN, "outputs")), []
    for _ in range(50):
        plant.step(720, {})
        column = plant.column
        rows.append((column.height_m, column.froth_density_kg_m3, column.pulp_density_kg_m3))
        assert abs(column.float_m() - column.height_m) <= 0.025
        assert 20 * column.float_m() == pytest.approx(round(20 * column.float_m()))
    assert np.all(np.std(rows, axis=0) > [0.04, 8, 8])


def test_one_plant_can_have_a_filter_and_a_column():
    column = without(COLUMN, "gateway", "mock")
    plant = plant_of(column + example("lab-filter"))
    reading = hold(plant, 10, {"feed_valve": 1, "regulator_kpa": 200})[-1]
    assert reading["filtrate_mass_kg"] > 0.1
    assert reading["column_p2_kpa"] > reading["column_p1_kpa"] > 5


def test_any_other_input_is_steady_and_plausible():
    others = (
        '[inputs.water_c]\ndriver = "mock"\n[inputs.air_m3_h]\ndriver = "mock"\nrange = [0, 80]\n'
    )
    reading = plant_of(others + COLUMN).step(1, {})
    assert (reading["water_c"], reading["air_m3_h"]) == pytest.approx((20, 40), rel=0.01)
