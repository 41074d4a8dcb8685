from typing import get_args

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hal.registers import DataType, WordOrder, pack, unpack
from hal.scaling import decode_input, decode_output, encode_input, encode_output
from hal.settings import ModbusInput
from tests.support.field import regulator, relay, transmitter


@pytest.mark.parametrize(
    ("order", "words"),
    [
        ("ABCD", [0x42F6, 0xE979]),
        ("CDAB", [0xE979, 0x42F6]),
        ("BADC", [0xF642, 0x79E9]),
        ("DCBA", [0x79E9, 0xF642]),
    ],
)
def test_a_float_is_read_and_written_in_every_word_order(order, words):
    assert unpack(words, "float32", order) == pytest.approx(123.456)
    assert pack(123.456, "float32", order) == words


def test_signed_and_long_integers_keep_their_sign_and_saturate():
    assert unpack([0xFFFE], "int16", "CDAB") == -2
    assert unpack([0xFFFF, 0xFFFE], "int32", "ABCD") == -2
    assert unpack([0x0002, 0x0001], "uint32", "CDAB") == 65538
    assert pack(70000, "uint16", "ABCD") == [65535]


@given(
    st.floats(0, 1000), st.sampled_from(get_args(DataType)), st.sampled_from(get_args(WordOrder))
)
def test_an_encoded_input_decodes_to_within_a_count(value, data_type, order):
    point = transmitter(type=data_type, word_order=order, calibration=((1, 0), (995, 1000)))
    reading = decode_input("x", point, encode_input("x", point, value))
    assert reading.value == pytest.approx(value, abs=0.04)


@pytest.mark.parametrize(
    ("microamps", "quality"),
    [
        (0, "open_loop"),
        (3600, "under_range"),
        (3800, "good"),
        (20500, "good"),
        (21000, "over_range"),
    ],
)
def test_a_current_loop_has_namur_quality(microamps, quality):
    reading = decode_input("x", transmitter(), [microamps])
    assert (reading.quality, reading.current_ma) == (quality, microamps / 1000)
    assert (reading.value is None) == (quality != "good")


def test_an_open_loop_says_where_it_is_and_what_to_check():
    assert decode_input("x", transmitter(), [0]).detail == (
        "0.0 mA on bus, unit 1, register 0. The loop is open: check its wiring and 24 V supply."
    )


@pytest.mark.parametrize(
    ("words", "quality"),
    [
        ([0x7FC0, 0], "invalid"),
        ([0xFF80, 0], "invalid"),
        ([0x7F7F, 0xFFFF], "invalid"),
        (pack(-60, "float32", "ABCD"), "out_of_range"),
        (pack(1040, "float32", "ABCD"), "good"),
    ],
)
def test_an_impossible_float_is_bad(words, quality):
    assert decode_input("x", transmitter(raw=None, type="float32"), words).quality == quality


def test_a_voltage_signal_is_not_judged_as_a_current():
    point = transmitter(raw=(0, 10000), current_loop=False)
    reading = decode_input("x", point, [0])
    assert (reading.value, reading.quality, reading.current_ma) == (0, "good", None)


def test_calibration_moves_both_points_to_their_true_values():
    point = transmitter(calibration=((250, 240), (750, 760)))
    assert [decode_input("x", point, [raw]).value for raw in (8000, 16000)] == [240, 760]


def test_counts_are_scaled_and_offset():
    point = transmitter(raw=None, range=None, scale=0.1, offset=-5, type="int16")
    assert decode_input("x", point, [0xFFF6]).value == -6


def test_a_dead_emergency_stop_circuit_reads_pressed_and_a_dead_switch_reads_off():
    contact = ModbusInput(bus="bus", address=1, function=2, register=0)
    assert [decode_input("estop", contact, [bit]).value for bit in (0, 1)] == [1, 0]
    assert [decode_input("feed_valve_open", contact, [bit]).value for bit in (0, 1)] == [0, 1]
    assert encode_input("estop", contact, None) == [0]


def test_a_bit_is_picked_out_of_its_register():
    point = ModbusInput(bus="bus", address=1, register=0, bit=3)
    assert [decode_input("x", point, [word]).value for word in (0b1000, 0b0111)] == [1, 0]


def test_an_output_is_rounded_and_never_leaves_its_range():
    assert [encode_output(regulator(), kpa) for kpa in (-5, 100, 900)] == [[4000], [6667], [20000]]
    assert decode_output(regulator(), [0]) == 0


def test_an_active_low_coil_is_set_when_off():
    assert [encode_output(relay(active_high=False), on) for on in (0, 1)] == [[1], [0]]


def scaled(**keys):
    return ModbusInput(bus="b", address=1, register=0, **{"scale": 0.1} | keys)


@pytest.mark.parametrize(
    ("point", "words", "quality"),
    [
        (scaled(type="int16"), [0x7FFF], "no_value"),
        (scaled(type="int16"), [0x8000], "no_value"),
        (scaled(type="int16"), [0xFFFF], "good"),
        (scaled(), [0xFFFF], "no_value"),
        (scaled(), [0], "good"),
        (scaled(type="int32"), [0x8000, 0], "no_value"),
        (scaled(no_value=()), [0xFFFF], "good"),
        (scaled(no_value=(32766,)), [32766], "no_value"),
        (scaled(type="int16", no_value=(0x8001,)), [0x8001], "no_value"),
        (scaled(type="float32", no_value=(-999.9,)), pack(-999.9, "float32", "ABCD"), "no_value"),
    ],
)
def test_a_code_for_no_value_is_not_a_reading(point, words, quality):
    assert decode_input("x", point, words).quality == quality


@pytest.mark.parametrize(
    ("point", "word", "quality", "over_range"),
    [
        (transmitter(), 19999, "good", False),
        (transmitter(), 20000, "good", True),
        (transmitter(), 22000, "over_range", True),
        (transmitter(), 35000, "over_range", True),
        (transmitter(), 65530, "open_loop", False),
        (transmitter(), 65536 - 12000, "open_loop", False),
        (transmitter(), 3000, "under_range", False),
        (transmitter(raw=(13107, 65535)), 65535, "good", True),
        (scaled(range=(0, 1000)), 16000, "out_of_range", True),
        (scaled(range=(0, 1000), type="int16"), 0x7FFF, "no_value", True),
        (scaled(range=(0, 1000), type="int16"), 0xF000, "out_of_range", False),
    ],
)
def test_the_top_of_a_range_is_told_from_a_current_below_zero(point, word, quality, over_range):
    reading = decode_input("x", point, [word])
    assert (reading.quality, reading.over_range) == (quality, over_range)
