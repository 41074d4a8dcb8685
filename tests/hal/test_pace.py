import pytest

from hal.drivers.pace import Pace
from hal.settings import MockInput


@pytest.mark.parametrize(("period_s", "interval_s"), [(0.1, 0.1), (0.005, 0.02), (1, 0.5)])
def test_polling_follows_the_tick_but_neither_races_nor_goes_stale(period_s, interval_s):
    assert Pace(period_s).interval_s([MockInput()]) == pytest.approx(interval_s)


@pytest.mark.parametrize("polled_s", [100.03, 100.06, 100.1])
def test_a_poll_is_timed_to_end_just_before_a_tick(polled_s):
    pace = Pace(0.1)
    pace.tick_s = 100.0
    assert pace.next_s(polled_s, 0.1, takes_s=0.03) == pytest.approx(100.16)
