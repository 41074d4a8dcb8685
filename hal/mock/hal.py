"""The mock HAL: every driver replaced by a plant."""

import math
from collections import deque
from collections.abc import Mapping
from typing import Protocol

from hal.interface import GOOD, NO_DATA, STALE, Outputs, Reading
from hal.settings import Input, Output

HISTORY_LENGTH = 10_000


class Plant(Protocol):
    def step(self, dt_s: float, outputs: dict[str, float]) -> Mapping[str, float | None]:
        """Advance by `dt_s`. None is a failed sensor; a signal left out has no new sample."""


class MockHal:
    """Steps its plant once for each `read`, with the outputs last written."""

    def __init__(
        self,
        plant: Plant,
        inputs: Mapping[str, Input],
        outputs: Mapping[str, Output],
        period_s: float,
    ) -> None:
        self._plant = plant
        self._inputs = inputs
        self._period_s = period_s
        self._safe = {name: output.safe_value for name, output in outputs.items()}
        self._stepped_s: float | None = None
        self._readings = {
            name: Reading(None, NO_DATA, -math.inf, detail="The plant has not returned it.")
            for name in inputs
        }
        self.outputs: dict[str, float] = {}
        self.history: deque[tuple[float, dict[str, float]]] = deque(maxlen=HISTORY_LENGTH)
        """The latest changes of the outputs, each with its time."""
        self.write(self._safe)

    def read(self, now_s: float) -> Mapping[str, Reading]:
        dt_s = self._period_s if self._stepped_s is None else round(now_s - self._stepped_s, 9)
        self._stepped_s = now_s
        samples = self._plant.step(dt_s, dict(self.outputs))
        if not hasattr(samples, "keys"):
            raise TypeError(
                f"{type(self._plant).__name__}.step returned {samples!r:.80}. "
                f"Return a dict of the inputs: {', '.join(self._inputs)}."
            )
        for name, settings in self._inputs.items():
            if name in samples:
                self._readings[name] = _reading(name, samples[name], now_s)
                continue
            last = self._readings[name]
            if last.quality == GOOD and now_s - last.time_s > settings.stale_after_s:
                self._readings[name] = Reading(
                    None, STALE, last.time_s, detail="The plant has stopped returning it."
                )
        return dict(self._readings)

    def write(self, outputs: Outputs) -> None:
        wanted = self.outputs | {
            name: value for name, value in outputs.items() if value is not None
        }
        if wanted != self.outputs:
            self.outputs = wanted
            self.history.append((self._stepped_s or 0.0, wanted))

    def output_faults(self) -> Mapping[str, str]:
        return {}

    def error_count(self) -> int:
        return 0

    def close(self) -> Mapping[str, str]:
        self.write(self._safe)
        return {}


def _reading(name: str, sample: float | None, now_s: float) -> Reading:
    try:
        if sample is None or not math.isfinite(sample):
            return Reading(None, "failed", now_s, detail="The simulated sensor has failed.")
    except TypeError:
        raise TypeError(
            f"The plant's step returned {sample!r:.80} for {name}. Return a real number, or None."
        ) from None
    return Reading(float(sample), GOOD, now_s, raw=float(sample))
