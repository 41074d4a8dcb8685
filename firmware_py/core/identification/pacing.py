"""When a feed is fitted again, and how much of that work falls in one tick."""

from collections.abc import Iterator

from control.identification.forecast import Forecast

_REFIT_S = 1.0
_REFIT_SHARE, _REFIT_LEFT = 0.06, 0.4  # of the time since the fill, and of the time left
_EARLY_SHARE, _EARLY_WHOLE = 0.25, 0.01  # the start of a long feed needs no fit every second
_UNMOVED, _CALM_WAITS = 0.003, 3.0
_REST_PER_SLICE_S = 0.2  # so that at 10 Hz two ticks in three carry no fitting
_LONGEST_REST_S = 3.0
_SLICES_PER_S, _MOST_SLICES = 10, 8


def slices_in(tick_s: float) -> int:
    """A slow loop takes more of the work in each tick."""
    return min(max(round(tick_s * _SLICES_PER_S), 1), _MOST_SLICES)


class FitPacer:
    """Times are from the feed's start."""

    def __init__(self) -> None:
        self.due_s = 0.0
        self.job: Iterator[None] | None = None
        self._last_end_s = 0.0
        self._slices = 0

    def begin(
        self, job: Iterator[None], time_s: float, fill_s: float, last: Forecast | None, calm: bool
    ) -> None:
        """The next is due later if `calm`, or if the `last` forecast changed little."""
        age_s = time_s - fill_s
        early_s = min(_EARLY_SHARE * age_s, _EARLY_WHOLE * self._last_end_s)
        wait_s = max(_REFIT_S, _REFIT_SHARE * age_s, early_s)
        if last:
            moved_s, self._last_end_s = abs(last.end_s - self._last_end_s), last.end_s
            if calm or (last.settled and moved_s < _UNMOVED * last.end_s):
                wait_s *= _CALM_WAITS
            wait_s = max(_REFIT_S, min(wait_s, _REFIT_LEFT * (last.end_s - time_s)))
        self.job, self._slices, self.due_s = job, 0, time_s + wait_s - 1e-6

    def work(self, time_s: float, tick_s: float) -> None:
        slices = slices_in(tick_s)
        for _ in range(slices):
            self._slices += 1
            if self.job is None or next(self.job, True):
                rest_s = min(_REST_PER_SLICE_S * self._slices / slices, _LONGEST_REST_S)
                self.job, self.due_s = None, max(self.due_s, time_s + rest_s)
                return
