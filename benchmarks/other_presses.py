"""Presses that share no code with the built-in one, as a second opinion on the diagnosis.

The seed draws each press's structure as well as its size: how the chamber fills, how the filtrate
reaches its scale, what each transmitter sees, how noisy they are. Each fault can be injected in
several of the ways it shows on real filters.
"""

import math
import random
from collections import deque

# fault -> way -> the factors it puts on the press, for a size from 0 to 1.
WAYS = {
    "low_feed_pressure": {
        "weak pump": lambda s: {"pump": 1 - 0.3 * s},
        "supply limited": lambda s: {"supply": 1 - 0.35 * s},
    },
    "feed_density_change": {
        "thinner": lambda s: {"solids": 1 - 0.2 * s},
        "thicker": lambda s: {"solids": 1 + 0.15 * s},
    },
    "cloth_clogged": {
        "evenly": lambda s: {"cloth": 1 + 3 * s},
        "as the cake grows": lambda s: {"blinding": 1 + 5 * s},
    },
    "cloth_torn": {
        "less resistance": lambda s: {"cloth": 1 - 0.8 * s},
        "solids lost too": lambda s: {"cloth": 1 - 0.7 * s, "retained": 1 - 0.2 * s},
    },
    "cake_cracked": {
        "air escapes": lambda s: {"crack_air": 1 - 0.4 * s, "crack_drying": 1 - 0.6 * s},
        "poor drying": lambda s: {"crack_drying": 1 - 0.6 * s},
    },
    "diaphragm_leak": {
        "pressure lost": lambda s: {"diaphragm": 1 - 0.35 * s},
        "water in the filtrate": lambda s: {"leak": 1 + s},
        "both": lambda s: {"diaphragm": 1 - 0.25 * s, "leak": 1 + 0.5 * s},
    },
    "valve_stuck": {
        "feed shut": lambda s: {"feed_valve": 0},
        "press shut": lambda s: {"press_valve": 0},
        "air shut": lambda s: {"air_valve": 0},
        "air open": lambda s: {"air_valve": 2},
        "press open": lambda s: {"press_valve": 2},
        "discharge shut": lambda s: {"discharge": 0},
    },
    "sensor_drift": {
        "feed offset": lambda s: {"feed_zero": 1 + 40 * s},
        "feed reads high": lambda s: {"feed_gain": 1 + 0.12 * s},
        "feed reads low": lambda s: {"feed_gain": 1 - 0.25 * s},
        "press offset": lambda s: {"press_zero": 1 + 18 * s},
        "air reads high": lambda s: {"air_gain": 1 + 0.2 * s},
        "filtrate scale": lambda s: {"filtrate_gain": 1 + 0.2 * s},
        "load cells": lambda s: {"cells_gain": 1 - 0.2 * s},
    },
}


class _Factors(dict):
    def __missing__(self, key):
        return 1.0


class OtherPress:
    def __init__(self, seed, scatter=0.04, wear_per_cycle=0.002):
        draw = random.Random(seed)
        self._noise = random.Random(seed + 1)
        self._scatter, self.wear_per_cycle = scatter, wear_per_cycle
        self.factors = _Factors()
        self.material = 1.0
        """The cake's specific resistance, against that of the first feed."""
        self.wear = 1.0
        self._solids = draw.uniform(0.3, 0.5)
        self._n = draw.uniform(0.05, 0.45)
        self._cloth_share = math.exp(draw.uniform(math.log(0.06), math.log(0.6)))
        self._feed_s = draw.uniform(40, 70)
        self._lag_s = draw.uniform(0.3, 2.5)
        self._delay_s = draw.choice([0, 1, 2, 4])
        self._pipe_s = draw.choice([0, 0, 1.5])
        self._fills_first = draw.random() < 0.4
        self._sees_chamber = draw.random() < 0.3
        self._holds_diaphragm = draw.random() < 0.3
        self._air_fades = draw.choice([0, 0.25])
        self._grain = draw.choice([0, 0.3, 1, 2])
        self._press_s, self._dry_s = draw.uniform(12, 40), draw.uniform(15, 60)
        self._press_kpa, self._air_kpa = draw.uniform(1000, 1600), draw.uniform(400, 600)
        self._kpa = {"feed": 0.0, "press": 0.0, "air": 0.0}
        self._pipe = deque()
        self._time_s = self._sent_kg = self._piped_kg = self._tank_kg = 0.0
        self._empty()

    def inject(self, fault, way, size=1.0):
        self.factors = _Factors(WAYS[fault][way](size))

    def clear(self):
        self.factors = _Factors()

    def _empty(self):
        self._filtrate_kg = self._cake_kg = self._held_kg = self._slurry_kg = 0.0
        self._pressed = self._dried = self._aired_s = 0.0
        self._alpha = math.exp(self._noise.gauss(0, self._scatter))

    @staticmethod
    def _cake_per_filtrate(solids):
        return 1 / ((1 - solids) / solids - 0.3)

    def _open(self, outputs, valve):
        return {0: False, 2: True}.get(self.factors[valve], outputs.get(valve, 0) > 0)

    def step(self, dt_s, outputs):
        f = self.factors
        feeding, pressing = self._open(outputs, "feed_valve"), self._open(outputs, "press_valve")
        airing = self._open(outputs, "air_valve")
        self._aired_s += dt_s * airing
        cracked = self._aired_s > 8
        through = 1 - self._air_fades * self._dried
        through *= f["crack_air"] if cracked else 1
        told_kpa = outputs.get("regulator_kpa", 0)
        wanted = {
            "feed": feeding
            * min(told_kpa * f["pump"], 500 * f["supply"] + 500 * (f["supply"] == 1)),
            "press": pressing * self._press_kpa * f["diaphragm"],
            "air": airing * self._air_kpa * through,
        }
        if self._holds_diaphragm and not pressing and not outputs.get("vent_valve"):
            wanted["press"] = self._kpa["press"]
        for name, kpa in wanted.items():
            self._kpa[name] += (kpa - self._kpa[name]) * (1 - math.exp(-dt_s / self._lag_s))
        if feeding:
            self._feed(dt_s)
        if pressing:
            self._press(dt_s)
        if airing:
            self._dry(dt_s, f["crack_drying"] if cracked else 1)
        if self._open(outputs, "discharge") and self._cake_kg:
            self.wear += self.wear_per_cycle
            self._empty()
        return self._read(dt_s, 20 + 40 * feeding + 60 * pressing + 120 * airing / through)

    def _feed(self, dt_s):
        f = self.factors
        per_kg = self._cake_per_filtrate(self._solids * f["solids"]) * f["retained"]
        full_kg = 2000 * self._cake_per_filtrate(self._solids)
        unit = 500 * self._feed_s / 2000 / (1 + self._cloth_share)
        for _ in range(4):
            kpa = max(self._kpa["feed"], 1e-6)
            depth = self._cake_kg / full_kg
            cloth = self._cloth_share * self.wear * f["cloth"]
            cloth *= 1 + (f["blinding"] - 1) * (1 - math.exp(-60 * depth**2))
            cake = 2 * depth * self._alpha * self.material
            cake *= (kpa / 500 * cake / (cake + cloth)) ** self._n
            kg = min(kpa / (unit * (cake + cloth)), 400) * dt_s / 4
            self._filtrate_kg += kg
            self._sent_kg += kg
            self._cake_kg += kg * per_kg
            self._held_kg += kg * per_kg * 0.3
        if self._fills_first:
            self._slurry_kg += (0.15 * full_kg - self._slurry_kg) * (1 - math.exp(-dt_s / 3))

    def _drain(self, kg):
        self._held_kg -= kg
        self._sent_kg += kg

    def _press(self, dt_s):
        reach = math.sqrt(self._kpa["press"] / self._press_kpa)
        time_s = self._press_s * self._alpha * self.material * self.factors["cloth"] ** 0.1
        step = max(reach - self._pressed, 0) * (1 - math.exp(-dt_s / time_s))
        self._pressed += step
        self._drain(step * 0.12 * self._cake_kg)
        self._sent_kg += (self.factors["leak"] - 1) * 2 * dt_s

    def _dry(self, dt_s, effect):
        rate = effect * self._kpa["air"] / self._air_kpa / (self._dry_s * self._alpha)
        step = max(effect - self._dried, 0) * (1 - math.exp(-dt_s * rate))
        self._dried += step
        self._drain(step * (0.08 + 0.08 * (1 - self._pressed)) * self._cake_kg)

    def _read(self, dt_s, power_kw):
        f = self.factors
        self._time_s += dt_s
        self._pipe.append((self._time_s + self._delay_s, self._sent_kg))
        while self._pipe and self._pipe[0][0] <= self._time_s + 1e-9:
            self._piped_kg = self._pipe.popleft()[1]
        share = 1 - math.exp(-dt_s / self._pipe_s) if self._pipe_s else 1
        self._tank_kg += (self._piped_kg - self._tank_kg) * share
        kpa = dict(self._kpa)
        if self._sees_chamber:
            kpa["feed"] = max(kpa["feed"], 0.8 * kpa["air"])
        solids = self._solids * f["solids"]
        inside_kg = self._cake_kg + self._held_kg + self._slurry_kg
        gauss, grain = self._noise.gauss, self._grain
        return {
            **{
                f"{name}_pressure_kpa": value * f[f"{name}_gain"]
                + (f[f"{name}_zero"] - 1)
                + gauss(0, grain)
                for name, value in kpa.items()
            },
            "filtrate_mass_kg": self._tank_kg * f["filtrate_gain"] + gauss(0, grain),
            "filter_mass_kg": 30_000 + inside_kg * f["cells_gain"] + gauss(0, 1.5 * grain),
            "slurry_density_kg_m3": 1 / (solids / 2700 + (1 - solids) / 1000) + gauss(0, 2 * grain),
            "power_kw": power_kw + gauss(0, grain),
        }
