import pytest

from hal.settings import BalanceInput
from tests.support.field import Ticking
from tests.support.instruments import Balance
from tests.support.waiting import wait_for


@pytest.fixture
def port(tmp_path):
    return tmp_path / "balance"


def weighing(port, **settings):
    return Ticking(inputs={"mass_kg": BalanceInput(port=port, **settings)})


@pytest.mark.parametrize(
    ("protocol", "replies"),
    [
        ("mt-sics", {b"SI": b"S D     125.00 g\r\n"}),
        ("sbi", {b"\x1bP": b"21.12.2026\r\nT     +    50.00 g  \r\nN     +   125.00 g  \r\n"}),
        ("ohaus", {b"IP": b"     125.00 g ?\r\n"}),
        ("ohaus", {b"IP": b"ES\r\n", b"P": b"      125.00 g   \r\n"}),
        ("kern", {b"SI": b"S S     125.00 g\r\n"}),
        ("kern", {b"w": b"      125.00 g  \r\n"}),
        ("and", {b"Q": b"ST,+000.1250 kg\r\n"}),
        ("radwag", {b"SI": b"SI ?     125.00 g  \r\n"}),
    ],
)
def test_a_balance_is_polled_with_only_its_makers_read_commands(port, protocol, replies):
    with Balance(port, replies) as balance, weighing(port, protocol=protocol) as field:
        field.samples("mass_kg", 2)
    assert field.values("mass_kg") == {0.125}
    assert set(balance.commands) <= {*replies, b"SI"}


@pytest.mark.parametrize(
    ("settings", "frame"),
    [
        ({"protocol": "mt-continuous"}, b"\x02-0    125   000\r"),
        ({"protocol": "generic"}, b"ST,GS,+  0.125kg\r\n"),
        ({"protocol": "sbi", "mode": "listen", "unit": "kg"}, b"+    0.125    \r\n"),
    ],
)
def test_a_balance_that_is_listened_to_is_sent_nothing(port, settings, frame):
    with Balance(port, {}, frame) as balance, weighing(port, **settings) as field:
        field.samples("mass_kg", 3)
    assert (field.values("mass_kg"), balance.commands) == ({0.125}, [])


def test_a_stream_is_started_restarted_after_a_power_cut_and_stopped(port):
    with Balance(port) as balance:
        with weighing(port, mode="stream") as field:
            field.samples("mass_kg", 3)
            balance.restart()
            balance.grams = 40
            field.until("mass_kg", 0.04)
        wait_for(lambda: balance.commands[-1] == b"SI")
    assert set(balance.commands[:-1]) == {b"SIR"}


def test_an_indicator_is_polled_with_the_command_given(port):
    with (
        Balance(port, {b"RW": b"ST,NT,+  1.500kg\r\n"}),
        weighing(port, protocol="generic", command="RW\r\n") as field,
    ):
        field.until("mass_kg", 1.5)


@pytest.mark.parametrize(
    ("reply", "quality"),
    [
        (b"S +\r\n", "overload"),
        (b"S I\r\n", "busy"),
        (b"ET\r\n", "device_error"),
        (b"S S         25 PCS\r\n", "no_weight"),
        (b"S S      99.00 kg\r\n", "out_of_range"),
        (b"", "no_reply"),
    ],
)
def test_a_balance_with_no_weight_to_give_says_why_and_recovers(port, reply, quality):
    good = {b"SI": b"S S     125.00 g\r\n"}
    with Balance(port, good) as balance, weighing(port, stale_after_s=0.4, range=(0, 6)) as field:
        field.until("mass_kg", 0.125)
        balance.replies = {b"SI": reply}
        assert str(port) in field.until("mass_kg", quality=quality).detail
        balance.replies = good
        field.until("mass_kg", 0.125)
    assert field.values("mass_kg") == {0.125}


def test_a_seven_bit_balance_is_reopened_when_its_adapter_returns(port):
    replies = {b"Q": b"ST,+00125.00  g\r\n"}
    with Balance(port, replies) as balance:
        with weighing(port, protocol="and") as field:
            field.until("mass_kg", 0.125)
        with weighing(port, protocol="and") as field:
            field.until("mass_kg", 0.125)
            balance.adapter.unplug()
            field.until("mass_kg", quality="no_port")
            balance.adapter.plug()
            field.until("mass_kg", 0.125)


def test_the_unit_last_seen_outlives_an_unplugged_adapter(port):
    with (
        Balance(port, {}, b"+    1.000 kg \r\n") as balance,
        weighing(port, protocol="sbi") as field,
    ):
        field.until("mass_kg", 1)
        balance.adapter.unplug()
        field.until("mass_kg", quality="no_port")
        balance.stream = b"+    1.250    \r\n"
        balance.adapter.plug()
        assert field.until("mass_kg").value == 1.25
