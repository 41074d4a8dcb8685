import threading
import time

import pytest
from msgspec.structs import replace

from hal.drivers import driver
from hal.drivers.modbus.client import Client
from hal.drivers.port import Framing, Port
from hal.hardware import drive_safe, open_field
from hal.outputs import HUNG
from hal.settings import Bus, ModbusOutput
from tests.support.field import Ticking, regulator, relay, transmitter
from tests.support.instruments import RtuModules
from tests.support.waiting import wait_for

OUTPUTS = {"regulator_kpa": regulator(), "feed_valve": relay()}


def on_the_wire(modules):
    return modules[2].holding_registers[0], modules[3].coils[0]


def written(modules, unit, since=0):
    return [value for _, address, _, _, value in modules.writes[since:] if address == unit]


@pytest.fixture
def feeding(modules, bus):
    modules[1].input_registers[0] = 12000
    with Ticking(bus, {"p": transmitter()}, OUTPUTS) as field:
        field.set(regulator_kpa=300, feed_valve=1)
        wait_for(lambda: on_the_wire(modules) == (12000, 1))
        yield field


def test_the_first_thing_written_is_the_safe_value_in_either_polarity(modules, bus):
    outputs = {"a": relay(coil=0), "b": relay(coil=1, active_high=False, function=15)}
    hal = open_field({"bus": bus}, {}, outputs, 0.1)
    wait_for(lambda: not hal.output_faults())
    hal.close()
    assert {write[3:] for write in modules.writes} == {(0, 0), (1, 1)}


def test_closing_writes_the_safe_values_valves_first(modules, feeding):
    since = len(modules.writes)
    assert feeding.close() == {}
    assert on_the_wire(modules) == (4000, 0)
    assert modules.writes[since][2] == "coil"


def test_closing_reaches_what_it_can_and_names_what_it_cannot(modules, feeding):
    modules[3].silent = True
    failed = feeding.close()
    assert list(failed) == ["feed_valve"]
    assert "No reply" in failed["feed_valve"]
    assert modules[2].holding_registers[0] == 4000


def test_closing_waits_for_a_port_that_is_still_held(modules, bus):
    modules[3].coils[0] = 1
    holder = Port(modules.port, Framing(9600))
    hal = open_field({"bus": bus}, {}, OUTPUTS, 0.1)
    wait_for(lambda: "is in use" in hal.output_faults()["feed_valve"])
    threading.Timer(0.2, holder.close).start()
    assert hal.close() == {}
    assert on_the_wire(modules) == (4000, 0)


def test_a_port_that_is_missing_at_the_start_is_opened_when_it_appears(tmp_path):
    with Ticking(Bus(port=tmp_path / "late"), {"p": transmitter()}, OUTPUTS) as field:
        assert "does not exist" in field.until("p", quality="no_port").detail
        assert field.faults.keys() == OUTPUTS.keys()
        with RtuModules(tmp_path / "late"):
            wait_for(lambda: not field.faults)
            field.close()


def test_an_adapter_that_returns_as_a_new_device_gets_the_safe_values_first(modules, feeding):
    feeding.trips = False  # even if the tick went on asking for more
    modules.adapter.unplug()
    wait_for(lambda: feeding.faults.keys() == OUTPUTS.keys())
    feeding.until("p", quality="no_port")
    since = len(modules.writes)
    modules.adapter.plug()
    wait_for(lambda: not feeding.faults)
    assert (written(modules, 2, since)[0], written(modules, 3, since)[0]) == (4000, 0)
    feeding.until("p", 500)


def test_a_unit_that_goes_silent_loses_only_its_own_outputs_and_returns_safe(modules, feeding):
    modules[3].silent = True
    assert list(wait_for(lambda: feeding.faults)) == ["feed_valve"]
    since = len(modules.writes)
    modules[3].silent = False
    wait_for(lambda: not feeding.faults)
    assert set(written(modules, 3, since)) == {0}
    assert on_the_wire(modules) == (12000, 0)


def test_one_lost_frame_is_not_a_lost_output(modules, feeding):
    drops = [True]
    modules.tamper = lambda reply: b"" if reply[1] == 6 and drops and drops.pop() else reply
    feeding.set(regulator_kpa=450)
    wait_for(lambda: written(modules, 2).count(16000) >= 2)
    feeding.samples("p", 3)
    assert on_the_wire(modules) == (16000, 1)


def test_an_output_that_its_unit_refuses_is_lost_alone(modules, bus):
    modules[3].refuses = lambda _, start, count: start + count > 1
    with Ticking(bus, {}, {"a": relay(coil=0), "b": relay(coil=1)}) as field:
        wait_for(lambda: "no such address" in field.faults["b"])
        assert list(field.faults) == ["b"]
        modules[3].refuses = lambda *_: False


def test_a_unit_that_ignores_writes_keeps_its_inputs(modules, bus):
    modules[3].input_registers[0] = 12000
    modules.tamper = lambda reply: b"" if reply[1] == 5 else reply
    with Ticking(bus, {"p": transmitter(3)}, {"feed_valve": relay()}) as field:
        wait_for(lambda: "No reply" in field.faults["feed_valve"])
        field.samples("p", 3)
        modules.tamper = lambda reply: reply
    assert {readings["p"].quality for readings in field.history} <= {"no_data", "good", "stale"}


@pytest.mark.parametrize(("raw", "step"), [((4000, 20000), 1), ((20000, 4000), -1)])
def test_a_ramp_in_steps_under_one_count_reaches_every_count(modules, bus, raw, step):
    with Ticking(bus, {}, {"regulator_kpa": regulator(raw=raw)}) as field:
        for quarters in range(9):
            kpa = 300 + quarters * 0.26 * 600 / 16000
            field.set(regulator_kpa=kpa)
            wait_for(lambda kpa=kpa: field.hal.confirmed()["regulator_kpa"].value == kpa)
            assert modules[2].holding_registers[0] == 12000 + step * round(quarters * 0.26)


def test_a_module_that_restarts_is_put_right(modules, feeding):
    modules[2].holding_registers.clear()
    modules[3].coils.clear()
    wait_for(lambda: on_the_wire(modules) == (12000, 1))
    assert not feeding.faults


@pytest.mark.parametrize("read_back", [True, False])
def test_a_module_that_cannot_be_read_back_is_put_right_too(modules, bus, read_back):
    modules[3].refuses = lambda function, *_: function == 1
    with Ticking(bus, {}, {"feed_valve": relay(read_back=read_back)}) as field:
        wait_for(lambda: not field.faults)
        modules[3].coils[0] = 1
        wait_for(lambda: modules[3].coils[0] == 0)
        assert not field.faults


def test_a_coil_that_will_not_keep_its_value_is_at_fault_until_it_does(modules, bus):
    def overwrite(reply):
        modules[3].coils[0] = 1
        return reply

    modules.tamper = overwrite
    with Ticking(bus, {}, {"feed_valve": relay()}) as field:
        wait_for(lambda: "does not keep" in field.faults.get("feed_valve", ""))
        modules.tamper = lambda reply: reply
        wait_for(lambda: not field.faults)


def test_an_output_module_in_the_wrong_range_is_at_fault(modules, bus):
    modules[2].holding_registers[200] = 0x32
    output = ModbusOutput(bus="bus", address=2, preset="adam-4024", channel=0, range=(0, 600))
    with Ticking(bus, {}, {"regulator_kpa": output}) as field:
        wait_for(lambda: "0-20 mA" in field.faults.get("regulator_kpa", ""))


def test_a_held_output_is_left_alone_at_both_ends_but_restored_after_a_restart(modules, bus):
    with Ticking(bus, {}, {"tailings_valve_pct": regulator(range=(0, 100), safe="hold")}) as field:
        wait_for(lambda: not field.faults)
        assert not modules.writes
        field.set(tailings_valve_pct=50)
        wait_for(lambda: modules.writes)
        field.set(tailings_valve_pct=None)
        modules[2].holding_registers.clear()
        wait_for(lambda: modules[2].holding_registers[0] == 12000)
        assert field.close() == {}
    assert set(written(modules, 2)) == {12000}


def test_a_hung_tick_has_its_outputs_made_safe_and_is_told_so(modules, feeding):
    feeding.hung = True
    wait_for(lambda: on_the_wire(modules) == (4000, 0))
    since = len(modules.writes)
    feeding.hal.write({"regulator_kpa": 300, "feed_valve": 1})
    assert feeding.hal.output_faults() == dict.fromkeys(OUTPUTS, HUNG)
    feeding.wanted |= {"regulator_kpa": 0, "feed_valve": 0}
    feeding.hung = False
    wait_for(lambda: not feeding.hal.output_faults())
    assert 1 not in written(modules, 3, since)


def test_a_driver_that_hangs_shows_as_stale_readings_and_lost_outputs(feeding, monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(Client, "_exchange", lambda *_: released.wait() and 1 / 0)
    feeding.until("p", quality="stale")
    wait_for(lambda: "is stuck" in feeding.faults.get("feed_valve", ""))
    released.set()
    assert "ZeroDivisionError" in feeding.until("p", quality="device_error").detail
    monkeypatch.undo()
    feeding.until("p", 500)


def test_an_output_that_changes_on_every_tick_leaves_room_for_the_polls(tmp_path):
    with RtuModules(tmp_path / "slow", baud=2400) as modules:
        modules[1].input_registers[0] = 12000
        bus = Bus(port=modules.port, baud=2400, timeout_s=1)
        hal = open_field({"bus": bus}, {"p": transmitter()}, {"heartbeat": relay()}, 0.02)
        sampled = set()

        def tick():
            hal.write({"heartbeat": 1 - modules[3].coils[0]})
            sampled.add(hal.read(time.monotonic())["p"].time_s)
            return len(sampled) > 4 and len(modules.writes) > 4

        wait_for(tick)
        assert hal.close() == {}


@pytest.mark.parametrize("name", ["regulator_kpa", "feed_valve"])
def test_a_register_that_stays_on_is_at_fault_and_is_shown_as_it_is(server, name):
    outputs = {"regulator_kpa": regulator(), "feed_valve": regulator(3, raw=(0, 1), range=(0, 1))}
    unit, on = {"regulator_kpa": (2, 20000), "feed_valve": (3, 1)}[name]
    server.answer = lambda *asked: (server.honest(*asked), server.held.update({(unit, 0): on}))[0]
    with Ticking(server.bus(), {}, outputs) as field:
        wait_for(lambda: "does not keep" in field.faults.get(name, ""))
        wait_for(lambda: field.hal.confirmed().get(name, [0])[0] == max(outputs[name].range))
        server.answer = server.honest
        wait_for(lambda: not field.faults)


def test_a_register_that_rounds_to_its_converters_step_is_confirmed(server):
    def rounding(*asked):
        server.held[2, 0] -= server.held[2, 0] % 39
        return server.honest(*asked)

    server.answer = rounding
    assert drive_safe({"bus": server.bus()}, {"regulator_kpa": regulator()}) == {}
    assert server.held[2, 0] == 3978


def test_a_unit_that_takes_writes_but_ignores_every_read_counts_by_its_acknowledgement(server):
    server.answer = lambda unit, asked: asked[0] > 4 and server.honest(unit, asked)
    with Ticking(server.bus(timeout_s=0.25), {}, {"feed_valve": relay()}) as field:
        field.set(feed_valve=1)
        wait_for(lambda: field.hal.confirmed().get("feed_valve", [0])[0] == 1)


@pytest.mark.parametrize(("mode", "counts"), [(0x30, {819}), (0x31, {0}), (0x32, set())])
def test_the_safe_value_follows_the_modules_range_or_is_not_guessed(
    modules, bus, monkeypatch, mode, counts
):
    monkeypatch.setattr(driver, "CLOSE_S", 0.1)
    modules[2].holding_registers[200] = mode
    output = ModbusOutput(bus="bus", address=2, preset="adam-4024", channel=0, range=(0, 600))
    failed = drive_safe({"bus": replace(bus, timeout_s=1)}, {"regulator_kpa": output})
    assert (set(written(modules, 2)), bool(failed)) == (counts, mode != 0x30)
