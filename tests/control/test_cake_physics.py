import math
from dataclasses import replace
from typing import get_args

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from control.filtration.cake import (
    Cloth,
    SolidsLaw,
    flow_at_pressure,
    moisture_pct,
    solids_per_filtrate_kg_m3,
)
from control.filtration.simulation import at_constant_rate, step_in_time, step_in_volume
from control.filtration.slurries import PRESETS
from hal.mock.settings import SlurryName

CALCITE, CALCITE_CLOTH, LEAF_M2 = PRESETS["calcite"]
RIGID = replace(CALCITE.with_resistance(2e10, 1e5, 0), packing=SolidsLaw(0.4, 0))
RIGID_C = solids_per_filtrate_kg_m3(0.2275, 0.4, 2650, 1000)


@pytest.mark.parametrize(
    ("name", "cake_pa", "alpha", "by_volume", "solids"),
    [
        ("copper", 7e5, 2.499e11, 0.6085, 3192.9),
        ("copper-recycled", 7e5, 3.583e11, 0.6414, 2781.7),
        ("carbonate", 4e5, 1.896e11, 0.5422, 842.2),
        ("carbonate-recycled", 4e5, 1.896e11 * 4.5 / 5.8, 0.5422, 842.2),
    ],
)
def test_the_pilot_slurries_give_their_check_values(name, cake_pa, alpha, by_volume, solids):
    slurry = PRESETS[name].slurry
    assert slurry.alpha_m_kg(cake_pa) == pytest.approx(alpha, rel=3e-4)
    assert slurry.cake_by_volume(cake_pa) == pytest.approx(by_volume, abs=5e-5)
    assert slurry.solids_kg_m3(cake_pa) == pytest.approx(solids, abs=0.05)


def test_the_liquid_that_the_cake_keeps_is_subtracted():
    assert solids_per_filtrate_kg_m3(0.4, 0.55, 2700, 1000) == pytest.approx(835.44, abs=0.005)


def test_the_copper_law_read_in_bar_is_refused_as_wetter_than_its_slurry():
    with pytest.raises(ValueError, match="wetter"):
        solids_per_filtrate_kg_m3(0.6, SolidsLaw(0.37, 0.04).solids_by_volume(7), 1820, 1000)


def test_the_copper_slurry_is_45_percent_by_volume():
    assert PRESETS["copper"].slurry.slurry_by_volume == pytest.approx(0.45, abs=0.005)


def test_the_magnetite_laws_take_bar():
    slurry = PRESETS["magnetite"].slurry
    assert slurry.alpha_m_kg(2e5) == pytest.approx(1.99e10, rel=2e-3)
    assert 1 - slurry.cake_by_volume(2e5) == pytest.approx(0.445, abs=5e-4)


@pytest.mark.parametrize(("cake_pa", "alpha", "voids"), [(1e5, 1.1e10, 1.74), (6e5, 1.5e10, 1.44)])
def test_calcite_spans_tarletons_range(cake_pa, alpha, voids):
    assert CALCITE.alpha_m_kg(cake_pa) == pytest.approx(alpha)
    assert 1 / CALCITE.cake_by_volume(cake_pa) - 1 == pytest.approx(voids)
    assert CALCITE.slurry_by_volume == pytest.approx(0.1, abs=1e-4)


def test_ruths_law_passes_through_the_papers_screen_capture():
    area_m2, pressure_pa = 1.6, 4e5
    alpha = 0.276e6 * 2 * area_m2**2 * pressure_pa / (1e-3 * RIGID_C)
    cloth = Cloth(3.062e3 * area_m2 * pressure_pa / 1e-3)
    slurry = RIGID.with_resistance(alpha, 1e5, 0)
    run = step_in_volume(slurry, cloth, area_m2, pressure_pa, 35.603e-3)
    assert run.time_s == pytest.approx(0.276e6 * run.filtrate_m3**2 + 3.062e3 * run.filtrate_m3)
    assert run.time_s[-1] == pytest.approx(458, abs=1)


def test_a_constant_rate_needs_a_linear_rise_of_pressure_on_a_rigid_cake():
    run = at_constant_rate(RIGID, CALCITE_CLOTH, LEAF_M2, 4e-6, 100, steps=10)
    flux = 4e-6 / LEAF_M2
    expected_pa = 1e-3 * (2e10 * RIGID_C * flux**2 * run.time_s + 2.6e10 * flux)
    assert run.pressure_pa == pytest.approx(expected_pa)


def test_the_pressure_found_for_a_constant_rate_gives_that_rate_on_a_compressible_cake():
    run = at_constant_rate(CALCITE, CALCITE_CLOTH, LEAF_M2, 4e-6, 200, steps=10)
    assert run.flow_m3_s == pytest.approx(np.full(11, 4e-6))


def test_a_rate_that_no_pressure_can_hold_is_refused():
    with pytest.raises(ValueError, match="No pressure"):
        at_constant_rate(replace(CALCITE, clogging_kg_m2=5), CALCITE_CLOTH, LEAF_M2, 4e-6, 200)


@pytest.mark.parametrize("clogs", [False, True])
@pytest.mark.parametrize("name", PRESETS)
def test_steps_in_volume_and_in_time_agree(name, clogs):
    slurry, cloth, area_m2 = PRESETS[name]
    filtrate_m3 = 30 * area_m2 / slurry.solids_kg_m3(4e5)
    if clogs:
        slurry, cloth = replace(slurry, clogging_kg_m2=30), Cloth(cloth.clean_1_m, 3, 0.02)
    by_volume = step_in_volume(slurry, cloth, area_m2, 4e5, filtrate_m3)
    by_time = step_in_time(slurry, cloth, area_m2, 4e5, by_volume.time_s[-1])
    assert by_time.filtrate_m3[-1] == pytest.approx(filtrate_m3, rel=1e-3)


def test_a_ramp_agrees_with_an_independent_integrator():
    def ramp_pa(time_s):
        return min(6e5, 2e4 + 1.5e4 * time_s)

    def flux(time_s, filtrate_m):
        return flow_at_pressure(CALCITE, CALCITE_CLOTH, ramp_pa(time_s), filtrate_m[0]).flux_m_s

    expected_m = solve_ivp(flux, (0, 60), [0], rtol=1e-8, atol=1e-12).y[0, -1]
    run = step_in_time(CALCITE, CALCITE_CLOTH, LEAF_M2, ramp_pa, 60)
    assert run.filtrate_m3[-1] == pytest.approx(expected_m * LEAF_M2, rel=1e-4)


def test_the_cake_and_the_filtrate_add_up_to_the_slurry():
    run = step_in_volume(CALCITE, CALCITE_CLOTH, LEAF_M2, 3e5, 1e-3)
    wet, cake_m3 = run.moisture_pct[-1] / 100, run.thickness_m[-1] * LEAF_M2
    cake_kg = cake_m3 / (wet / 1000 + (1 - wet) / 2650)
    assert cake_kg * (1 - wet) / (cake_kg + 1.0) == pytest.approx(0.2275)


def test_moisture_counts_only_the_filled_pores():
    assert moisture_pct(0.5, 3000, 1000) == pytest.approx(25)
    assert moisture_pct(0.5, 3000, 1000, saturation=1 / 3) == pytest.approx(10)


def test_a_cloth_clogs_towards_its_ratio():
    cloth = Cloth(1e11, clogged_ratio=4, clogging_m4_kg2=0.25)
    expected = [1e11, 1e11 * (4 - 3 / math.e), 4e11]
    assert [cloth.resistance_1_m(load) for load in (0, 2, 100)] == pytest.approx(expected)


def test_a_cake_clogs_with_the_fourth_power_of_its_load():
    clogging = replace(CALCITE, clogging_kg_m2=20)
    assert clogging.alpha_m_kg(1e5, 10) == pytest.approx(1.1e10 * math.exp(1 / 16))
    assert math.isfinite(clogging.alpha_m_kg(1e5, 1e6))


@given(st.sampled_from(list(PRESETS)), st.floats(0, 2e6), st.floats(0, 1))
def test_the_iteration_satisfies_darcy_at_any_pressure(name, pressure_pa, filtrate_m):
    slurry, cloth, _ = PRESETS[name]
    flow = flow_at_pressure(slurry, cloth, pressure_pa, filtrate_m)
    load = slurry.solids_kg_m3(flow.cake_pa) * filtrate_m
    drag = 1e-3 * flow.flux_m_s
    assert drag * slurry.alpha_m_kg(flow.cake_pa) * load == pytest.approx(flow.cake_pa, abs=1e-2)
    assert flow.cake_pa + drag * cloth.clean_1_m == pytest.approx(pressure_pa)


def test_a_run_of_no_length_is_refused():
    with pytest.raises(ValueError, match="duration_s"):
        step_in_time(CALCITE, CALCITE_CLOTH, LEAF_M2, 1e5, 0)


def test_the_config_offers_every_preset():
    assert set(get_args(SlurryName)) == set(PRESETS)
