"""What a balance shows: a flow, seen through noise and rounding, and what people do to it."""

import math
import random
from typing import NamedTuple

import numpy as np

LENGTH_S = 120.0

# Each gives a filtrate that reaches about 1 at LENGTH_S.
FLOWS = {
    "steady": lambda t: t / 120,
    "late": lambda t: max(t - 6, 0) / 114,
    "full pressure": lambda t: (math.sqrt(max(t - 1, 0) + 0.3) - math.sqrt(0.3)) / 10.4,
    "ramp": lambda t: (t / 120) ** 1.6,
    "burst": lambda t: min(t, 60) / 100 - 0.4 * math.expm1(-max(t - 80, 0) / 5),
    "tenfold": lambda t: (t + 9 * max(t - 80, 0)) / 480,
    "drips": lambda t: math.floor(t / 2.5) / 48,
}


def _knock(age_s, on_pan):
    return 0.3 * math.exp(-age_s / 0.4) * math.cos(17 * age_s) if age_s < 4 else 0.0


# Each gives what is added, from the time since it began and the mass that was then on the pan.
EVENTS = {
    "spike": lambda age_s, on_pan: 2.0 * (age_s < 0.95),
    "dip": lambda age_s, on_pan: -0.1 * (age_s < 0.95),
    "knock": _knock,
    "hand": lambda age_s, on_pan: (0.4 + 0.1 * math.sin(5 * age_s)) * (age_s < 6),
    "vessel": lambda age_s, on_pan: 0.25,
    "vessel, gently": lambda age_s, on_pan: -0.25 * math.expm1(-age_s / 0.5),
    "tare": lambda age_s, on_pan: -on_pan,
    "drained": lambda age_s, on_pan: -(on_pan - 0.2) * min(age_s / 5, 1),
}


class Balance(NamedTuple):
    tick_s: float = 0.1
    noise: float = 1e-4
    digit: float = 1e-5
    update_s: float = 0.0
    size_kg: float = 1.0

    def log(self, flow, event=None, at_s=40.0, seed=0):
        """Times, readings, and the readings less the first as they would be undisturbed."""
        draw, filtrate = random.Random(seed), FLOWS[flow]
        rows, shown_s = [], -math.inf
        for time_s in np.arange(0, LENGTH_S, self.tick_s).tolist():
            if time_s - shown_s >= self.update_s - 1e-9:
                shown_s = time_s
                calm = reading = 0.2 + filtrate(time_s)
                if time_s >= at_s and event == "emptied":  # lifted off for 12 s
                    reading = 0.0 if time_s < at_s + 12 else calm - filtrate(at_s)
                elif time_s >= at_s and event:
                    reading += EVENTS[event](time_s - at_s, 0.2 + filtrate(at_s))
                noise = draw.gauss(0, self.noise)
            rows.append((time_s, self._round(reading + noise), self._round(calm + noise)))
        time_s, readings, calm = np.array(rows).T
        return time_s, readings * self.size_kg, (calm - calm[0]) * self.size_kg

    def _round(self, value):
        return round(value / self.digit) * self.digit if self.digit else value


BALANCES = (
    Balance(),
    Balance(noise=0, digit=0),
    Balance(noise=0, digit=1e-3),
    Balance(noise=1e-3, digit=5e-4, size_kg=4000),
    Balance(noise=3e-4, digit=1e-3, size_kg=0.02),
    Balance(tick_s=1.0),
    Balance(tick_s=1.0, noise=1e-3, size_kg=4000),
    Balance(tick_s=0.01, update_s=0.15),
    Balance(tick_s=0.02, noise=3e-4),
    Balance(update_s=1.0),
)
