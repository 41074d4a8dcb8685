"""Small pieces that the simulated plants share. Each is stable for any length of step."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from itertools import chain

import numpy as np

Gauss = Callable[[], float]

_OPEN_SWITCH = 0.9
_INFLATE_S = 3.0
_SEEP_S = 7200.0
_LEAK_S = 10.0
_LIQUOR_MS_CM = 40.0
_WATER_MS_CM = 0.3


def gauss_stream(seed: int, name: str, sd: float = 1.0) -> Gauss:
    """Normal numbers. Each name has its own, so a new sensor changes no other's."""
    generator = np.random.default_rng([seed % 2**64, *name.encode()])

    def blocks() -> Iterator[list[float]]:
        while True:
            yield (sd * generator.standard_normal(256)).tolist()

    return chain.from_iterable(blocks()).__next__


def approach(dt_s: float, lag_s: float) -> float:
    """The share of its gap that a first-order lag closes in `dt_s`."""
    return -math.expm1(-dt_s / lag_s) if lag_s > 0 else 1.0


class Pressure:
    """A first-order lag that also gives its mean over the step, which is what drives a flow."""

    def __init__(self) -> None:
        self.kpa = 0.0

    def step(self, dt_s: float, target_kpa: float, lag_s: float) -> float:
        if target_kpa == 0 and self.kpa < 0.01:
            self.kpa = 0.0
            return 0.0
        change_kpa = (target_kpa - self.kpa) * approach(dt_s, lag_s)
        self.kpa += change_kpa
        return max(0.0, target_kpa - change_kpa * lag_s / dt_s)


class SimulatedValve:
    """Opened by its actuator, and closed faster by its spring."""

    def __init__(self, travel_s: float) -> None:
        self._travel_s = travel_s
        self.opening = 0.0
        self.least = 0.0
        self.most = 1.0
        """A stuck valve moves only between `least` and `most`."""

    def step(self, dt_s: float, command: float) -> None:
        moved = self.opening + (dt_s if command >= 0.5 else -3 * dt_s) / self._travel_s
        self.opening = self.most if moved > self.most else max(moved, self.least)

    @property
    def switch(self) -> float:
        return 1.0 if self.opening > _OPEN_SWITCH else 0.0


class Delay:
    """A signal as it was `delay_s` ago, interpolated between steps."""

    def __init__(self, delay_s: float) -> None:
        self.delay_s = delay_s
        self._now_s = 0.0
        self._past = deque([(-delay_s - 1, 0.0), (0.0, 0.0)])

    def step(self, dt_s: float, value: float) -> float:
        self._now_s += dt_s
        past, then_s = self._past, self._now_s - self.delay_s
        past.append((self._now_s, value))
        while past[1][0] < then_s:
            past.popleft()
        (before_s, before), (after_s, after) = past[0], past[1]
        return before + (after - before) * (then_s - before_s) / (after_s - before_s)


class Drift:
    """Wanders about zero with a standard deviation of `spread`, forgetting over `memory_s`."""

    def __init__(self, gauss: Gauss, spread: float, memory_s: float) -> None:
        self._gauss, self._spread, self._memory_s = gauss, spread, memory_s
        self._value = 0.0

    def step(self, dt_s: float) -> float:
        kept = math.exp(-dt_s / self._memory_s)
        self._value = kept * self._value + self._spread * math.sqrt(1 - kept * kept) * self._gauss()
        return self._value


class Diaphragms(Pressure):
    """If they `hold`, they keep their pressure once their supply is shut, until they are vented."""

    def __init__(self, hold: bool) -> None:
        super().__init__()
        self.hold = hold

    def inflate(
        self, dt_s: float, supply_kpa: float, opening: float, vent: float, leak: float
    ) -> float:
        """`leak` is the share of the supply's pressure that is lost."""
        if self.hold and not vent:
            if opening:
                return self.step(dt_s, supply_kpa * (1 - leak), _INFLATE_S / opening)
            return self.step(dt_s, 0.0, 1 / (1 / _SEEP_S + leak / _LEAK_S))
        lag_s = _INFLATE_S if opening else 0.5 if vent else 1.5
        return self.step(dt_s, supply_kpa * (1 - leak) * opening, lag_s)


def conductivity_ms_cm(solute: float) -> float:
    """Of a filtrate that has this share of the mother liquor's solute."""
    return _WATER_MS_CM + solute * (_LIQUOR_MS_CM - _WATER_MS_CM)
