"""For how long a pump of constant rate has run, from a log of its pressure alone.

The pump is off while the gauge rests at zero. On a bare cloth the pressure may also creep up from
zero, so a rest at the start counts only if it ends abruptly. This is our own heuristic.
"""

import numpy as np

from control.numerics.arrays import Array
from control.numerics.robust import noise_sd

_ZERO = 0.03  # of the highest pressure: a gauge may be this far out
_FLAT = 0.001  # of the highest pressure
_NOISE_SDS = 4
_FEWEST_ROWS = 3
_ABRUPT = 5  # a cake with n = 0.8 takes more than a third as long again to raise a pressure so


def pumped_s(time_s: Array, pressure_kpa: Array) -> Array:
    """`time_s`, less the rests up to each row."""
    known = np.isfinite(pressure_kpa)
    if known.sum() <= 2 * _FEWEST_ROWS:
        return time_s
    kpa = np.interp(time_s, time_s[known], pressure_kpa[known])
    kpa = kpa if kpa.mean() >= 0 else -kpa
    top_kpa, zero_kpa = float(np.quantile(kpa, 0.98)), float(np.median(kpa[:_FEWEST_ROWS]))
    zero_kpa *= abs(zero_kpa) < _ZERO * top_kpa
    digit_kpa = np.diff(np.unique(kpa)).min(initial=_ZERO * abs(top_kpa))
    band_kpa = max(_FLAT * top_kpa, _NOISE_SDS * noise_sd(kpa), digit_kpa)
    off = kpa <= zero_kpa + band_kpa
    risen = int(np.argmax(kpa > zero_kpa + _ABRUPT * band_kpa))
    resting = int(np.flatnonzero(off[:risen]).max(initial=0))
    waited = resting > 0 and risen - resting <= max(resting / 3, 1)
    off[:risen] = False
    off[: resting + 1] = waited
    ran_s = np.diff(time_s, prepend=0.0) * ~off
    return np.cumsum(ran_s)
