"""From a true value to a reading: noise, rounding, and a sensor's faults."""

from collections.abc import Mapping
from math import floor
from typing import NamedTuple

from hal.mock.faults import Faults
from hal.mock.parts import gauss_stream

DRIFT_S = 60.0


class SimulatedInstrument(NamedTuple):
    span: float
    noise: float = 0.0
    step: float = 0.0
    resting: float = 0.0
    """The true value of a signal that no simulated plant gives."""
    relative_noise: float = 0.0
    period_s: float = 0.0
    """Between its samples, if it is slower than the gateway."""
    repeats: bool = False
    """Between samples it gives the last again, as a PLC's register does, and not nothing."""


Instruments = Mapping[str, SimulatedInstrument]


class Sensor:
    def __init__(self, signal: str, instrument: SimulatedInstrument, seed: int) -> None:
        self.signal = signal
        self.instrument = instrument
        self._noise, self._step = instrument.noise, instrument.step
        self._relative_noise = instrument.relative_noise
        self.error = gauss_stream(seed, signal, 1.0 if self._relative_noise else self._noise)
        self.is_plain = not (self._step or self._relative_noise)
        """Its reading is the truth plus its `error`."""
        self._due_s = 0.0
        self._held: float | None = None

    def read(self, true: float) -> float:
        error, step = self.error(), self._step
        if self._relative_noise:
            error *= self._noise + self._relative_noise * abs(true)
        value = true + error
        return step * floor(value / step + 0.5) if step else value

    def pace(self, samples: dict[str, float | None], now_s: float) -> None:
        """Take back this step's sample unless one is due."""
        signal, period_s = self.signal, self.instrument.period_s
        if signal not in samples:
            return
        if now_s >= self._due_s:
            self._due_s = (now_s // period_s + 1) * period_s
            self._held = samples[signal]
        elif self.instrument.repeats:
            samples[signal] = self._held
        else:
            del samples[signal]

    def read_faulty(
        self, true: float, last: float | None, faults: Faults, now_s: float
    ) -> float | None:
        signal = self.signal
        if faults.size("sensor_failed", signal):
            return None
        if faults.size("sensor_frozen", signal) and last is not None:
            return last
        true *= 1 + faults.size("sensor_gain", signal)
        if drift := faults.size("sensor_drift", signal):
            grown = min(1.0, (now_s - faults["sensor_drift"].since_s) / DRIFT_S)
            true += drift * grown * self.instrument.span
        return self.read(true)
