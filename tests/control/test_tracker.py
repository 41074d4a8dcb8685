import pytest

from control.filtration.belief import first_belief
from control.filtration.habit import Habit
from control.filtration.record import PressureRecord
from control.filtration.tracker import Tracker


def test_a_habit_larger_than_the_feed_so_far_does_not_break_the_fit():
    """Two upset feeds in a row can leave such a habit."""
    pressure, habit = PressureRecord(), Habit([[(0.0, 0.5), (1.0, 0.5)]] * 2)
    tracker = Tracker(pressure, first_belief(None, None), habit, "hybrid", fills=False)
    for tick in range(1, 100):
        pressure.add(tick / 10, 100.0)
        tracker.add(0.004 * tick / 10, 1e-5)
    list(tracker.refit())
    assert tracker.estimate.amount == pytest.approx(tracker.amount, rel=0.2)
