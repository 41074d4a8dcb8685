"""The mock HAL: every driver replaced by a plant."""

import math
from collections import deque
from collections.abc import Mapping
from typing import Protocol

from hal.interface import GOOD, NO_DATA, STALE, Confirmed, Outputs, Reading
from hal.scaling import good_reading
from hal.settings.base import Input, MeasuredInput, Output

HISTORY_LENGTH = 10_000
_SLACK_S = 1e-8  # of rounding in the clock
_FAILED = "The simulated output has failed."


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
        self._tops = [(name, _plain_below(one)) for name, one in inputs.items()]
        self._period_s = period_s
        self._safe = {name: output.safe_value for name, output in outputs.items()}
        self._stepped_s: float | None = None
        self._readings = {
            name: Reading(None, NO_DATA, -math.inf, detail="The plant has not returned it.")
            for name in inputs
        }
        self._confirmed: dict[str, Confirmed] = {}
        self._faults: dict[str, str] = {}
        self.outputs: dict[str, float] = {}
        self.history: deque[tuple[float, dict[str, float]]] = deque(maxlen=HISTORY_LENGTH)
        """The latest changes of the outputs, each with its time."""
        self.write(self._safe)

    def read(self, now_s: float) -> Mapping[str, Reading]:
        samples = self._plant.step(self._step_s(now_s), self.outputs.copy())
        try:
            sample_of = samples.get
        except AttributeError:
            raise TypeError(
                f"{type(self._plant).__name__}.step returned {samples!r:.80}. "
                f"Return a dict of the inputs: {', '.join(self._inputs)}."
            ) from None
        readings, bottom = self._readings.copy(), -math.inf
        for name, top in self._tops:
            sample = sample_of(name)
            if type(sample) is float and bottom < sample < top:
                readings[name] = Reading(sample, GOOD, now_s, sample)
            elif name in samples:
                readings[name] = _reading(name, self._inputs[name], sample, now_s)
            else:
                readings[name] = _aged(readings[name], self._inputs[name], now_s)
        self._readings = readings
        return readings

    def _step_s(self, now_s: float) -> float:
        last_s, self._stepped_s = self._stepped_s, now_s
        if last_s is None:
            self._confirmed = {n: Confirmed(one.value, now_s) for n, one in self._confirmed.items()}
        elif abs(now_s - last_s - self._period_s) > _SLACK_S:
            return now_s - last_s
        return self._period_s

    def write(self, outputs: Outputs) -> None:
        if outputs == self.outputs:
            return
        changes = {
            name: value
            for name, value in outputs.items()
            if value is not None and value != self.outputs.get(name) and name not in self._faults
        }
        if changes:
            now_s = self._stepped_s or 0.0
            self.outputs = self.outputs | changes
            self._confirmed = self._confirmed | {n: Confirmed(v, now_s) for n, v in changes.items()}
            self.history.append((now_s, self.outputs))

    def fail_output(self, name: str) -> None:
        """From now on it stays where it is, and its writes fail."""
        if name not in self._safe:
            raise ValueError(f"{name!r} is not an output. Use one of: {', '.join(self._safe)}.")
        self._faults = self._faults | {name: _FAILED}
        self._confirmed = {n: one for n, one in self._confirmed.items() if n != name}

    def repair_output(self, name: str) -> None:
        """As on a real bus, it comes back at its safe value."""
        self._faults = {n: why for n, why in self._faults.items() if n != name}
        self.write({name: self._safe[name]})
        if name in self.outputs:
            confirmed = Confirmed(self.outputs[name], self._stepped_s or 0.0)
            self._confirmed = self._confirmed | {name: confirmed}

    def confirmed(self) -> Mapping[str, Confirmed]:
        return self._confirmed

    def output_faults(self) -> Mapping[str, str]:
        return self._faults

    def error_count(self) -> int:
        return 0

    def close(self) -> Mapping[str, str]:
        self.write(self._safe)
        return {name: why for name, why in self._faults.items() if self._safe[name] is not None}


def _plain_below(settings: Input) -> float:
    """Under this, a sample is its reading as it stands."""
    if getattr(settings, "calibration", None):
        return -math.inf
    return max(settings.range) if settings.range else math.inf


def _aged(last: Reading, settings: Input, now_s: float) -> Reading:
    if last.quality == GOOD and now_s - last.time_s > settings.stale_after_s:
        return Reading(None, STALE, last.time_s, detail="The plant has stopped returning it.")
    return last


def _reading(name: str, settings: Input, sample: float | None, now_s: float) -> Reading:
    try:
        if sample is None or not math.isfinite(sample):
            return Reading(None, "failed", now_s, detail="The simulated sensor has failed.")
    except TypeError:
        raise TypeError(
            f"The plant's step returned {sample!r:.80} for {name}. Return a real number, or None."
        ) from None
    value = float(sample)
    if isinstance(settings, MeasuredInput):
        return good_reading(settings, value, value, now_s)
    return Reading(value, GOOD, now_s, value)
