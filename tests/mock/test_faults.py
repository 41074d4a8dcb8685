import pytest

from firmware_py.errors import InputError
from hal.mock.hal import MockHal
from hal.settings import MockInput, MockOutput
from tests.mock.rigs import example, hold, plant_of

LAB, PRESS = example("lab-filter"), example("press-filter")
FEED = {"feed_valve": 1, "regulator_kpa": 300}


@pytest.mark.parametrize(
    ("fault", "size", "expected_kpa"),
    [
        ("sensor_failed", None, None),
        ("sensor_frozen", None, 0),
        ("sensor_drift", 0.1, 360),
        ("sensor_gain", -0.1, 270),
        ("low_feed_pressure", 0.5, 150),
        ("overpressure", None, 792),
        ("valve_stuck", None, 0),
    ],
)
def test_a_fault_changes_the_reading_until_it_is_cleared(fault, size, expected_kpa):
    plant = plant_of(LAB, noise=0)
    plant.step(1, {})
    plant.inject(fault, size)
    assert hold(plant, 61, FEED)[-1]["feed_pressure_kpa"] == pytest.approx(expected_kpa)
    assert list(plant.faults) == [fault]
    plant.clear()
    assert hold(plant, 20, FEED)[-1]["feed_pressure_kpa"] == pytest.approx(300)


def test_a_silent_sensor_goes_stale_in_the_mock_hal():
    plant = plant_of(LAB)
    inputs = dict.fromkeys(["feed_pressure_kpa", "filtrate_mass_kg"], MockInput())
    hal = MockHal(plant, inputs, {"feed_valve": MockOutput()}, 0.1)
    hal.read(0)
    plant.inject("sensor_silent", signal="filtrate_mass_kg")
    assert [reading.quality for reading in hal.read(3).values()] == ["good", "stale"]


@pytest.mark.parametrize(
    ("signal", "valve", "trip_kpa"),
    [("press_pressure_kpa", "press_valve", 1700), ("air_pressure_kpa", "air_valve", 800)],
)
def test_an_overpressure_passes_that_stages_limit_and_ends_with_its_valve(signal, valve, trip_kpa):
    plant = plant_of(PRESS, fault="overpressure", fault_signal=signal)
    assert hold(plant, 15, {valve: 1})[-1][signal] > trip_kpa
    assert hold(plant, 15, {"vent_valve": 1})[-1][signal] < 20


def test_a_valve_stuck_open_keeps_its_pressure_on():
    reading = hold(plant_of(PRESS, fault="valve_stuck_open"), 10, {})[-1]
    assert reading["air_valve_open"] == 1
    assert reading["air_pressure_kpa"] > 100


def test_a_fault_in_the_config_comes_at_its_time():
    plant = plant_of(PRESS, fault="estop", fault_after_s=3)
    assert [reading["estop"] for reading in hold(plant, 4, {})] == [0, 0, 1, 1]
    plant.clear("estop")
    assert plant.step(1, {})["estop"] == 0


@pytest.mark.parametrize(
    ("mock", "message"),
    [
        ({"fault": "cloth_tron"}, "Use one of: .*cloth_torn"),
        ({"fault": "diaphragm_leak"}, "cannot have"),
        ({"fault": "estop"}, "cannot have"),
        ({"fault": "cloth_torn", "fault_size": 30}, "Give 0 to 0.99"),
        ({"fault": "valve_stuck", "fault_signal": "air_valve"}, "Use one of: feed_valve"),
    ],
)
def test_a_fault_that_would_do_nothing_is_refused(mock, message):
    with pytest.raises(InputError, match=message):
        plant_of(LAB, **mock)
