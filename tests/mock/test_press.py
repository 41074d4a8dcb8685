import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hal.mock.faults import KINDS
from hal.mock.machine import VALVES
from tests.mock.rigs import VENT, discharge, example, feed, finish, hold, plant_of, without

PRESS = example("press-filter")
WASHING = PRESS.replace("[mock]", '[outputs.wash_valve]\ndriver = "mock"\n[mock]')


def steady(**mock):
    return plant_of(PRESS, noise=0, scatter=0, **mock)


def cake_after(press_s, dry_s):
    plant = steady()
    feed(plant)
    return finish(plant, press_s, dry_s)


def observe(plant):
    """What a site's instruments make of one cycle."""
    seen = {"feed_s": feed(plant, 0.25), **plant.truth}
    pressing = hold(plant, 300, {"press_valve": 1})
    seen["press_kpa"] = pressing[-1]["press_pressure_kpa"]
    seen["late_kg"] = pressing[-1]["filtrate_mass_kg"] - pressing[-60]["filtrate_mass_kg"]
    drying = hold(plant, 300, {"air_valve": 1})[-1]
    seen |= {"air_kpa": drying["air_pressure_kpa"], "switch": drying["air_valve_open"]}
    seen["filtrate_kg"] = drying["filtrate_mass_kg"]
    return seen | {"moisture_pct": discharge(plant).moisture_pct}


def test_each_seed_is_another_filter_that_fills_in_about_68_s():
    plants = [plant_of(PRESS, seed, scatter=0) for seed in range(10)]
    assert all(62 < feed(plant) < 73 for plant in plants)
    moistures = [finish(plant).moisture_pct for plant in plants]
    assert 9.5 < min(moistures) < max(moistures) - 0.3 < 11.5


def test_the_result_hardly_depends_on_the_step():
    results = []
    for dt_s in (0.005, 1.0):
        plant = steady()
        results.append((feed(plant, dt_s), finish(plant, 80, 30, dt_s).moisture_pct))
    assert results[0] == pytest.approx(results[1], rel=0.02)


def test_time_that_is_saved_up_is_never_lost_and_cannot_be_seen():
    def readings(outputs_of):
        plant = steady()
        feed(plant)
        valves = ["press_valve"] * 1503 + ["air_valve"] * 1507 + ["vent_valve"] * 50
        seen = [plant.step(0.1, outputs_of(tick) | {valve: 1}) for tick, valve in enumerate(valves)]
        return seen, plant.filter.energy_kwh

    # An output that keeps changing has every step taken.
    saved, saved_kwh = readings(lambda tick: {})
    every, every_kwh = readings(lambda tick: {"lamp": tick % 2})
    assert saved != every
    assert saved_kwh == pytest.approx(every_kwh, rel=1e-3)
    for signal in ("filtrate_mass_kg", "filter_mass_kg", "press_pressure_kpa", "air_pressure_kpa"):
        assert max(abs(a[signal] - b[signal]) for a, b in zip(saved, every, strict=True)) <= 2


@pytest.mark.parametrize("before", [[], ["press_valve"]])
def test_pressing_and_drying_each_have_a_fast_phase_and_a_slow_one(before):
    plant = steady()
    feed(plant)
    hold(plant, 300 * len(before), dict.fromkeys(before, 1))
    mass = [
        r["filter_mass_kg"] for r in hold(plant, 300, {"air_valve" if before else "press_valve": 1})
    ]
    assert mass[0] - mass[60] > 15 * (mass[-61] - mass[-1]) > 0


def test_longer_stages_give_a_drier_cake():
    recipes = [(100, 100), (100, 300), (300, 300)]
    moistures = [cake_after(*recipe).moisture_pct for recipe in recipes]
    assert moistures[0] > moistures[1] > moistures[2]


def test_an_under_pressed_cake_cracks_and_stays_wet():
    loose, firm = cake_after(30, 300), cake_after(120, 300)
    assert loose.cracking > 0.5
    assert firm.cracking == 0
    assert loose.moisture_pct > firm.moisture_pct + 2


def test_overfilling_slows_the_next_cycle_and_then_wears_off():
    plant = steady()
    usual_s = feed(plant)
    hold(plant, 30, {"feed_valve": 1, "regulator_kpa": 600})
    assert finish(plant).overfill > 0.02
    assert plant.filter.held_kg > 50
    times_s = []
    for _ in range(3):
        times_s.append(feed(plant))
        finish(plant)
    assert times_s[0] > usual_s + 4
    assert times_s[2] == pytest.approx(usual_s, abs=1)


def test_the_instruments_account_for_all_of_the_slurry():
    plant = steady()
    empty_kg = plant.step(1, {})["filter_mass_kg"]
    feed(plant)
    assert plant.filter.filtrate_kg - plant.truth["filtrate_mass_kg"] > 50  # still in the pipe
    for duration_s, outputs in ((200, {"press_valve": 1}), (200, {"air_valve": 1}), (15, VENT)):
        last = hold(plant, duration_s, outputs)[-1]
    cake, cake_kg = discharge(plant), last["filter_mass_kg"] - empty_kg
    assert 0.55 * (cake_kg + last["filtrate_mass_kg"]) == pytest.approx(cake.dry_kg, abs=1)
    assert 100 * (1 - cake.dry_kg / cake_kg) == pytest.approx(cake.moisture_pct, abs=0.02)
    assert plant.truth["filter_mass_kg"] == empty_kg


def test_washing_displaces_the_solute_and_leaves_water_for_the_second_press():
    plant = plant_of(WASHING)
    feed(plant)
    hold(plant, 200, {"press_valve": 1})
    pressed_kg = plant.filter.held_kg
    hold(plant, 60, {"wash_valve": 1})
    assert plant.filter.held_kg > pressed_kg + 200
    hold(plant, 30, {"press_valve": 1})
    assert plant.filter.held_kg < pressed_kg
    assert discharge(plant).solute_left < 0.4


def test_the_vent_lets_the_air_out_quickly():
    left_kpa = []
    for outputs in ({}, VENT):
        plant = steady()
        feed(plant)
        hold(plant, 20, {"air_valve": 1})
        left_kpa.append(hold(plant, 6, outputs)[-1]["air_pressure_kpa"])
    assert left_kpa[0] > 100 > 5 > left_kpa[1]


def test_the_cloth_fouls_unless_washed_and_wears_until_replaced():
    ratios = []
    for wash_s in (0, 30):
        plant = steady()
        for _ in range(5):
            feed(plant)
            discharge(plant, wash_s=wash_s)
        ratios.append(plant.filter.cloth.clean_1_m / plant.filter.rig.cloth.clean_1_m)
    assert ratios[0] > 1.3 > 1.02 > ratios[1] > 1.005
    plant.filter.replace_cloth()
    assert plant.filter.cloth == plant.filter.rig.cloth


def test_the_cake_resistance_scatters_by_four_percent():
    plant, alphas = plant_of(PRESS), []
    for _ in range(200):
        alphas.append(plant.filter.slurry.alpha0)
        feed(plant, gain_kg=1)
        hold(plant, 1, {"discharge": 1})
    assert np.std(np.log(alphas)) == pytest.approx(0.04, abs=0.006)


def test_drying_takes_more_power_than_pressing():
    plant = steady()
    idle_kw = plant.step(1, {})["power_kw"]
    feed(plant)
    pressing_kw = hold(plant, 100, {"press_valve": 1})[-1]["power_kw"]
    assert hold(plant, 100, {"air_valve": 1})[-1]["power_kw"] > pressing_kw > idle_kw > 0


def test_a_position_switch_follows_its_valve_after_the_travel_time():
    switch = [r["press_valve_open"] for r in hold(steady(), 1.5, {"press_valve": 1}, 0.25)]
    assert switch == [0, 0, 0, 1, 1, 1]


def test_a_new_feed_type_waits_for_the_next_cake():
    plant = steady()
    usual_s, usual_kg_m3 = feed(plant), plant.truth["slurry_density_kg_m3"]
    plant.filter.set_feed_type(1)
    assert finish(plant).feed_type == 0
    assert plant.truth["slurry_density_kg_m3"] < usual_kg_m3 - 50
    assert feed(plant) > usual_s + 20


def test_feed_types_can_alternate_in_blocks():
    plant = steady(feed_type_cycles=2)
    for _ in range(6):
        feed(plant, gain_kg=1)
        discharge(plant)
    assert [cake.feed_type for cake in plant.cakes] == [0, 0, 1, 1, 0, 0]


@pytest.mark.parametrize(
    ("fault", "raised", "lowered"),
    [
        ("low_feed_pressure", ["feed_s"], ["feed_pressure_kpa"]),
        ("feed_density_change", ["feed_s", "filtrate_kg"], ["slurry_density_kg_m3"]),
        ("cloth_clogged", ["feed_s"], []),
        ("cloth_torn", ["filtrate_kg"], ["feed_s"]),
        ("cake_cracked", ["moisture_pct"], ["air_kpa"]),
        ("diaphragm_leak", ["late_kg"], ["press_kpa"]),
        ("valve_stuck", ["moisture_pct"], ["air_kpa", "switch"]),
    ],
)
def test_a_fault_shows_in_the_signals_that_it_should(fault, raised, lowered):
    healthy, faulty = observe(steady()), observe(steady(fault=fault))
    assert all(faulty[name] > 1.04 * healthy[name] for name in raised)
    assert all(faulty[name] < 0.96 * healthy[name] for name in lowered)


def test_a_plc_runs_the_recipe_when_there_are_no_outputs():
    plant, stages = plant_of(without(PRESS, "outputs")), []
    for _ in range(1600):
        plant.step(1, {})
        stages.append(plant.plc.stage)
    assert list(dict.fromkeys(stages)) == [None, "feed", "press", "dry", "discharge"]
    assert stages[:760].count("dry") == pytest.approx(300, abs=1)
    assert [round(cake.moisture_pct) for cake in plant.cakes] in ([10, 10], [10, 11], [11, 10])


def test_the_chambers_are_sized_for_the_target_when_no_volume_is_given():
    text = PRESS.replace("chamber_volume_m3 = 2.7", "")
    plant = plant_of(text.replace("# target_filter_mass_kg = 5850", "target_filter_mass_kg = 9000"))
    assert feed(plant, gain_kg=9000) < 180
    assert not plant.filter.full


@settings(max_examples=60)
@given(
    st.lists(
        st.tuples(
            st.sets(st.sampled_from(VALVES), max_size=3),
            st.floats(0, 1000),
            st.sampled_from([0.005, 0.1, 1.0, 3.0]),
            st.none() | st.tuples(st.sampled_from(list(KINDS)[:10]), st.floats(0, 0.9)),
        ),
        max_size=12,
    )
)
def test_mass_is_conserved_whatever_the_valves_and_faults_do(moves):
    plant = plant_of(WASHING)
    press = plant.filter
    feed(plant, gain_kg=4000)
    for valves, regulator_kpa, dt_s, fault in moves:
        if fault:
            plant.inject(*fault)
        outputs = dict.fromkeys(valves, 1) | {"regulator_kpa": regulator_kpa}
        assert all(map(math.isfinite, hold(plant, 30 * dt_s, outputs, dt_s)[-1].values()))
        left_kg = press.held_kg + press.filtrate_kg + press.discharged_kg
        assert left_kg == pytest.approx(press.taken_kg, rel=1e-9)
        chamber = press.chamber
        assert min(chamber.liquid_kg, chamber.pool_kg, chamber.air_m3) >= 0
        assert chamber.solids_m3 + chamber.pores_m3 <= 2.7 + 1e-9
