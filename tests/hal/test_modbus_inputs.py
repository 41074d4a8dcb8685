import itertools
import time
from pathlib import Path

import pytest
from msgspec.structs import replace

from hal.drivers.faults import NoReply
from hal.drivers.modbus.client import Client
from hal.drivers.modbus.decoder import Decoder
from hal.drivers.modbus.jobs import plan_reads
from hal.registers import pack
from hal.settings import Bus, ModbusInput
from tests.support.field import Ticking, regulator, relay, transmitter
from tests.support.instruments import TcpModules
from tests.support.waiting import wait_for

APART = {"a": transmitter(register=0), "b": transmitter(register=10)}


@pytest.fixture
def two_pressures(modules):
    modules[1].input_registers.update({0: 8000, 10: 16000})


def preset(name, channel):
    return ModbusInput(bus="bus", address=1, preset=name, channel=channel, range=(0, 1000))


def test_every_table_and_type_is_read_and_neighbours_share_a_request(modules, bus):
    modules[1].input_registers.update(enumerate([12000, *pack(-1.5, "float32", "CDAB"), 0b100]))
    modules[1].holding_registers.update(enumerate(pack(-70000, "int32", "DCBA")))
    modules[1].coils[5] = modules[1].discrete_inputs[7] = 1
    plain = {"bus": "bus", "address": 1}
    inputs = {
        "loop": transmitter(),
        "float": ModbusInput(**plain, register=1, type="float32", word_order="CDAB"),
        "bit": ModbusInput(**plain, register=3, bit=2),
        "long": ModbusInput(
            **plain, function=3, register=0, type="int32", word_order="DCBA", scale=0.001
        ),
        "coil": ModbusInput(**plain, coil=5),
        "estop": ModbusInput(**plain, function=2, register=7),
    }
    with Ticking(bus, inputs) as field:
        assert [field.until(name).value for name in inputs] == [500, -1.5, 1, -70, 1, 0]
    assert (1, 4, 0, 4) in modules.reads
    assert (1, 4, 0, 1) not in modules.reads


def test_one_wrong_address_spoils_no_neighbour(modules, bus):
    modules[1].input_registers[0] = 12000
    modules[1].refuses = lambda _, start, count: start + count > 1
    with Ticking(bus, {"a": transmitter(), "b": transmitter(register=1)}) as field:
        assert "no such address" in field.until("b", quality="refused").detail
        field.until("a", 500)


def test_a_silent_unit_backs_off_while_the_others_stay_fresh_and_then_returns(modules, bus):
    modules[1].input_registers[0] = modules[2].input_registers[0] = 12000
    inputs = {"a": transmitter(1), "b": transmitter(2)}
    with Ticking(bus, inputs, {"feed_valve": relay()}) as field:
        field.until("b", 500)
        modules[2].silent = True
        detail = field.until("b", quality="no_reply").detail
        assert detail.startswith("bus, unit 2, register 0: No reply.")
        errors = field.hal.error_count()
        field.samples("a", 20)
        assert field.hal.error_count() - errors < 10
        assert (field["b"].detail, field.faults) == (detail, {})
        modules[2].silent = False
        field.until("b", 500)


@pytest.mark.usefixtures("two_pressures")
@pytest.mark.parametrize("delay_s", [0.15, 0.5])
def test_a_late_reply_is_never_taken_for_the_next_requests(modules, delay_s):
    count = itertools.count(1)
    modules.tamper = lambda reply: time.sleep(delay_s * (next(count) % 7 == 0)) or reply
    with Ticking(Bus(port=modules.port), APART) as field:
        wait_for(lambda: len(modules.reads) > 22)
        field.samples("a", 2)
        field.samples("b", 2)
    assert field.hal.error_count()
    assert (field.values("a"), field.values("b")) == ({250}, {750})


@pytest.mark.usefixtures("two_pressures")
def test_a_reply_that_is_overtaken_by_the_next_request_is_dropped(modules, bus):
    held = []
    client = Client(bus)
    modules.tamper = lambda reply: held.append(reply) or b""
    with pytest.raises(NoReply):
        client.read(1, 4, 0, 1)
    wait_for(lambda: held)
    modules.tamper = lambda reply: (held.pop() if held else b"") + reply
    assert client.read(1, 4, 10, 1) == [16000]
    client.close()


@pytest.mark.usefixtures("two_pressures")
def test_a_unit_that_is_always_slow_is_given_longer(modules):
    modules.tamper = lambda reply: time.sleep(0.16) or reply
    with Ticking(Bus(port=modules.port), APART) as field:
        field.samples("a", 2)
        field.samples("b", 2)
    assert (field.values("a"), field.values("b")) == ({250}, {750})


@pytest.mark.usefixtures("two_pressures")
@pytest.mark.parametrize(
    "spoil",
    [
        lambda reply: reply[:3] + bytes([reply[3] ^ 0x10]) + reply[4:],
        lambda reply: reply[:4],
        lambda reply: b"\x01\x04\xff" * 200,
        lambda reply: b"",
    ],
    ids=["bad checksum", "cut short", "junk", "lost"],
)
def test_after_a_spoilt_reply_the_next_read_is_good(modules, bus, spoil):
    client = Client(bus)
    modules.tamper = spoil
    with pytest.raises(NoReply):
        client.read(1, 4, 0, 1)
    modules.tamper = lambda reply: reply
    assert [client.read(1, 4, start, 1) for start in (10, 0)] == [[16000], [8000]]
    client.close()


@pytest.mark.usefixtures("two_pressures")
def test_junk_around_every_reply_costs_nothing(modules, bus):
    modules.tamper = lambda reply: b"\x00\x01\x04\x02" + reply + b"\xff"
    with Ticking(bus, APART) as field:
        field.samples("b", 3)
    assert (field.values("a"), field.values("b")) == ({250}, {750})


@pytest.mark.usefixtures("two_pressures")
def test_a_bad_checksum_on_every_other_reply_still_leaves_readings(modules, bus):
    flips = itertools.cycle([1, 0])
    modules.tamper = lambda reply: reply[:-1] + bytes([reply[-1] ^ next(flips)])
    with Ticking(bus, {"a": APART["a"]}) as field:
        field.samples("a", 3)
    assert field.values("a") == {250}


def test_a_unit_with_a_single_register_recovers_from_a_lost_reply(modules, bus):
    modules[1].input_registers[0] = 12000
    modules[1].refuses = lambda _, start, count: start + count > 1
    client = Client(bus)
    modules.tamper = lambda reply: b""
    with pytest.raises(NoReply):
        client.read(1, 4, 0, 1)
    modules.tamper = lambda reply: reply
    assert client.read(1, 4, 0, 1) == [12000]
    client.close()


@pytest.mark.usefixtures("two_pressures")
def test_an_adapters_echo_is_neither_a_reply_nor_a_confirmation(modules, bus):
    modules.echo = modules[3].silent = True
    outputs = {"feed_valve": relay(), "regulator_kpa": regulator()}
    with Ticking(replace(bus, echo=True), APART, outputs) as field:
        field.until("b", 750)
        wait_for(lambda: "No reply" in field.faults["feed_valve"])
        assert "regulator_kpa" not in field.faults
        modules[3].silent = False


@pytest.mark.usefixtures("two_pressures")
def test_an_echo_that_was_not_configured_is_learnt(modules, bus):
    modules.echo = True
    with Ticking(bus, APART) as field:
        field.until("b", 750)


def test_a_faults_wording_does_not_follow_its_noise(modules, bus):
    with Ticking(bus, {"a": transmitter()}) as field:
        detail = field.until("a", quality="open_loop").detail
        modules[1].input_registers[0] = 200
        wait_for(lambda: field["a"].current_ma == 0.2)
        assert field["a"].detail == detail


def test_a_channel_in_voltage_mode_is_bad_not_a_wrong_number(modules, bus):
    modules[1].input_registers.update({0: 4800, 1: 4800})
    modules[1].holding_registers.update({0x1000: 2, 0x1001: 0})
    inputs = {"a": preset("waveshare-ai8", 1), "b": preset("waveshare-ai8", 2)}
    with Ticking(bus, inputs) as field:
        field.until("a", 50)
        assert "Set it to mode 2" in field.until("b", quality="wrong_mode").detail
    assert not field.values("b")


@pytest.mark.parametrize(("mode", "counts"), [(0x07, 32768), (0x4D, 39321), (0x0D, 52428)])
def test_an_adams_scaling_follows_the_range_that_it_reports(modules, bus, mode, counts):
    modules[1].holding_registers.update({2: counts, 202: mode})
    with Ticking(bus, {"a": preset("adam-4117", 2)}) as field:
        assert field.until("a").value == pytest.approx(500, abs=0.05)


def test_the_same_count_is_scaled_anew_after_a_change_of_mode_and_has_its_own_time():
    points = {"a": preset("adam-4117", 2)}
    decoder, poll = Decoder(points), plan_reads(Bus(port=Path("unused")), points)[-1]
    seen = []
    for now_s, mode in enumerate((0x07, 0x07, 0x4D)):
        decoder.take_mode("a", mode)
        seen += [(round(r.value), r.time_s) for _, r in decoder.readings(poll, [32768], now_s)]
    assert seen == [(500, 0), (500, 1), (375, 2)]


def test_a_module_that_cannot_tell_its_mode_is_read_by_its_preset(modules, bus):
    modules[1].input_registers[0] = 12000
    modules[1].refuses = lambda _, start, count: start >= 0x1000
    with Ticking(bus, {"a": preset("waveshare-ai8", 1)}) as field:
        field.until("a", 500)


def test_modbus_tcp_reads_writes_and_reconnects_with_the_safe_value():
    first = TcpModules(addresses=(0, 255))
    first[255].input_registers[0] = 12000
    bus = Bus(host="127.0.0.1", tcp_port=first.port)
    inputs = {"a": transmitter(255), "absent": transmitter(9)}
    with Ticking(bus, inputs, {"regulator_kpa": regulator(0, type="float32")}) as field:
        with first:
            field.until("a", 500)
            field.until("absent", quality="no_reply")
            field.set(regulator_kpa=300)
            wait_for(lambda: first[0].holding_registers[0] == pack(12000, "float32", "ABCD")[0])
        wait_for(lambda: "cannot be reached" in field.faults.get("regulator_kpa", ""))
        field.until("a", quality="no_port")
        with TcpModules(addresses=(0, 255), port=first.port) as second:
            wait_for(lambda: not field.faults)
            assert [write[4] for write in second.writes[:2]] == pack(4000, "float32", "ABCD")
            assert field.close() == {}


def test_the_lowest_count_of_a_4_to_20_mode_is_not_taken_for_no_pressure(modules, bus):
    modules[1].holding_registers.update({2: 0, 202: 0x07})
    with Ticking(bus, {"a": preset("adam-4117", 2)}) as field:
        assert "may be a broken wire" in field.until("a", quality="under_range").detail
