"""What counts as confirmed, and what waits for what. In virtual time, with no driver."""

import pytest

from hal import outputs
from hal.outputs import UNCONFIRMED, OutputTable
from hal.settings import MockOutput
from tests.support.field import Clock

NAMES = ("cloth_wash", "feed_valve", "press_valve", "vent_valve", "discharge", "regulator_kpa")


class Rig:
    def __init__(self, clock):
        tables = {name: MockOutput() for name in (*NAMES, "heartbeat")}
        tables |= {"core_air": MockOutput(supply=True), "dcs": MockOutput(source="feed_m3")}
        self.clock, self.table = clock, OutputTable(tables, period_s=600)
        self.states = [self.table.get(name) for name in tables]
        for name in tables:
            self.send(name, shows=0)

    def send(self, name, shows=None):
        state = self.table.get(name)
        self.table.acknowledge(state, self.table.begin(state))
        if shows is not None:
            self.table.read_back(state, shows, "there")

    def set(self, **wanted):
        self.table.write(wanted)
        for name, value in wanted.items():
            self.send(name, shows=value)

    @property
    def pending(self):
        return [state.name for state in self.table.pending(self.states)]

    def stick(self, name, at):
        while name not in self.table.faults():
            self.clock.sleep(0.2)
            self.send(name, shows=at)


@pytest.fixture
def rig(monkeypatch):
    clock = Clock()
    monkeypatch.setattr(outputs, "time", clock)
    return Rig(clock)


@pytest.mark.parametrize("supply", ["feed_valve", "core_air", "regulator_kpa"])
def test_an_opening_waits_until_a_supply_is_read_back_shut(rig, supply):
    rig.set(**{supply: 1})
    rig.table.write({supply: 0, "press_valve": 1})
    assert rig.pending == [supply]
    rig.send(supply)
    assert (rig.pending, rig.table.confirmed()[supply].value) == ([], 1)
    rig.clock.sleep(0.05)
    rig.table.read_back(rig.table.get(supply), 0, "there")
    assert rig.pending == ["press_valve"]
    assert rig.table.confirmed()[supply] == (0, rig.clock.now_s)


def test_supplies_are_shut_first_and_a_source_is_written_last(rig):
    rig.set(cloth_wash=1, core_air=1, regulator_kpa=300)
    rig.clock.sleep(2)
    rig.table.write({"dcs": 5, "heartbeat": 1, "regulator_kpa": 0, "cloth_wash": 0, "core_air": 0})
    assert rig.pending == ["core_air", "cloth_wash", "regulator_kpa", "heartbeat", "dcs"]


def test_a_supply_stuck_open_lets_the_filter_vent_but_not_open_or_be_fed(rig):
    rig.set(feed_valve=1)
    wanted = {"feed_valve": 0, "press_valve": 1, "vent_valve": 1, "discharge": 1}
    rig.table.write(wanted | {"regulator_kpa": 100})
    rig.stick("feed_valve", at=1)
    assert rig.pending == []
    rig.table.write(wanted)
    assert rig.pending == ["vent_valve"]
    assert rig.table.confirmed()["feed_valve"].value == 1


def test_a_lost_closing_holds_up_the_vent_only_until_the_tick_has_heard(rig):
    rig.set(feed_valve=1)
    rig.table.lose([rig.table.get("feed_valve")], "gone")
    rig.table.write({"vent_valve": 1})
    assert "vent_valve" not in rig.pending
    assert (rig.table.faults(), "feed_valve" in rig.table.confirmed()) == (
        {"feed_valve": "gone"},
        False,
    )
    rig.table.write({"vent_valve": 1})
    assert "vent_valve" in rig.pending


def test_a_valve_that_may_have_opened_has_not_been_shut_all_along(rig):
    rig.table.write({"feed_valve": 1})
    rig.send("feed_valve")
    rig.clock.sleep(0.5)
    assert rig.table.confirmed()["feed_valve"] == (0, rig.clock.now_s)
    rig.set(feed_valve=0)
    shut_s = rig.clock.now_s
    rig.clock.sleep(5)
    rig.table.read_back(rig.table.get("feed_valve"), 0, "there")
    assert rig.table.confirmed()["feed_valve"] == (0, shut_s)


def test_a_device_that_shows_its_writes_late_is_not_at_fault(rig):
    for kpa in range(10, 500, 10):
        rig.table.write({"regulator_kpa": kpa})
        rig.send("regulator_kpa", shows=max(0, kpa - 40))
        rig.clock.sleep(0.1)
    rig.table.write({"regulator_kpa": 0})
    for shows in (470, 480, 490, 490, 0):
        rig.send("regulator_kpa", shows)
        rig.clock.sleep(0.1)
    assert (rig.table.faults(), rig.table.confirmed()["regulator_kpa"].value) == ({}, 0)


def test_a_plc_that_overwrites_on_its_next_scan_is_found_out(rig):
    for _ in range(4):
        rig.clock.sleep(0.5)
        rig.table.read_back(rig.table.get("feed_valve"), 1, "there")
        rig.send("feed_valve", shows=0)
    assert "does not keep" in rig.table.faults()["feed_valve"]


def test_modules_that_restart_now_and_then_add_up_to_no_fault(rig):
    for _ in range(5):
        rig.table.read_back(rig.table.get("feed_valve"), 1, "there")
        rig.send("feed_valve", shows=0)
        rig.clock.sleep(0.5)
        rig.table.read_back(rig.table.get("feed_valve"), 0, "there")
        assert not rig.table.faults()


def test_a_source_that_drifts_is_written_once_a_second_and_a_steady_one_never(rig):
    written = 0
    for tick in range(80):
        rig.clock.sleep(0.125)
        rig.table.write({"dcs": min(tick + 1, 40)})
        if rig.pending:
            rig.send("dcs")
            written += 1
    assert (written, rig.table.confirmed()["dcs"].value) == (5, 40)


@pytest.mark.parametrize(
    ("written", "wanted", "is_sent"),
    [(300, 300.4, False), (300, 300.6, True), (0.2, 0, True), (0, 0.2, True)],
)
def test_only_a_change_that_the_device_cannot_show_is_spared_and_never_a_safe_value(
    rig, written, wanted, is_sent
):
    state = rig.table.get("regulator_kpa")
    rig.table.write({state.name: written})
    rig.table.acknowledge(state, rig.table.begin(state), (written - 0.5, written + 0.5))
    rig.table.read_back(state, written, "there")
    rig.table.write({state.name: wanted})
    assert rig.pending == [state.name] * is_sent
    assert rig.table.confirmed()[state.name].value == (written if is_sent else wanted)


def test_a_fault_that_heals_between_two_ticks_is_still_reported(rig):
    feed = rig.table.get("feed_valve")
    rig.table.lose([feed], "gone")
    rig.send("feed_valve", shows=0)
    rig.table.write({"feed_valve": 1})
    assert (feed.wanted, rig.table.faults()) == (0, {"feed_valve": "gone"})


def test_an_output_is_at_fault_until_confirmed_and_a_nan_makes_it_safe():
    table = OutputTable({"regulator_kpa": MockOutput(safe=20)}, period_s=600)
    state = table.get("regulator_kpa")
    table.write({"regulator_kpa": 300})
    assert (state.wanted, table.faults()) == (20, {"regulator_kpa": UNCONFIRMED})
    table.confirm(state, 20)
    table.write({"regulator_kpa": 300})
    table.write({"regulator_kpa": float("nan")})
    assert (state.wanted, table.faults()) == (20, {})
