"""Configs written from dicts, and a plant just rich enough to test the interlocks against."""

import json
import math
import random

PRESSURES = ("feed_pressure_kpa", "press_pressure_kpa", "air_pressure_kpa")
SUPPLIES = ("feed_valve", "press_valve", "wash_valve", "air_valve")
VALVES = (*SUPPLIES, "vent_valve", "discharge", "cloth_wash")


def mocks(*names):
    return {name: {"driver": "mock"} for name in names}


LEAF = {
    "gateway": {"site": "plant1", "node": "filter1", "publish_hz": 10},
    "inputs": mocks("feed_pressure_kpa", "filtrate_mass_kg"),
    "outputs": mocks("regulator_kpa", "feed_valve"),
    "filter": {"area_m2": 0.008, "max_pressure_kpa": 600, "trip_pressure_kpa": 660},
    "feed": {"pressure_kpa": 400, "target_filtrate_kg": 0.5, "max_time_s": 300},
}
COLUMN = {
    "inputs": mocks("column_p1_kpa", "column_p2_kpa"),
    "outputs": {"tailings_valve_pct": {"driver": "mock", "safe": 20}},
    "column": {"h1_m": 1.4, "h2_m": 2.4, "froth_density_kg_m3": 250, "set_point_m": 0.8},
}


def merged(*layers):
    """Later layers win, table by table; None removes a key."""
    result = {}
    for layer in layers:
        for key, value in layer.items():
            if value is None:
                result.pop(key, None)
            else:
                is_table = isinstance(value, dict)
                result[key] = merged(result.get(key, {}), value) if is_table else value
    return result


PRESS = merged(
    LEAF,
    {
        "inputs": mocks(*PRESSURES, "estop", *(f"{valve}_open" for valve in VALVES)),
        "outputs": mocks(*VALVES),
        "feed": {"target_filtrate_kg": 0.15},
        "press": {"time_s": 6, "min_time_s": 3, "max_time_s": 9, "trip_pressure_kpa": 1700},
        "wash": {"time_s": 4},
        "second_press": {"time_s": 4, "trip_pressure_kpa": 1750},
        "dry": {"time_s": 6, "trip_pressure_kpa": 700},
        "discharge": {"time_s": 4, "vent_timeout_s": 20},
    },
)


def toml(table, heading=""):
    plain = {key: value for key, value in table.items() if not isinstance(value, dict)}
    lines = [f"[{heading}]"] * bool(heading) + [
        f"{json.dumps(key)} = {json.dumps(value, default=str)}" for key, value in plain.items()
    ]
    for key in (key for key in table if key not in plain):
        lines.append(toml(table[key], f"{heading}.{json.dumps(key)}".lstrip(".")))
    return "\n".join(lines) + "\n"


def write_config(folder, *layers):
    path = folder / "plant.toml"
    path.write_text(toml(merged(*layers)))
    return path


class Rig:
    """Lags towards its supplies, and filters by Darcy's law. `forced` overrides readings."""

    def __init__(self):
        self.forced = {}
        self.silent = set()
        self.supply_share = 1.0
        self.outputs = {}
        self.history = []
        self.kpa = dict.fromkeys(PRESSURES, 0.0)
        self.cake_l = self.filtrate_kg = 0.0
        self.height_m = 0.7
        self._noise = random.Random(0)

    def step(self, dt_s, outputs):
        self.outputs = outputs
        self.history.append(outputs)
        supplies = {
            "feed_pressure_kpa": outputs.get("feed_valve", 0) * outputs.get("regulator_kpa", 400)
            or outputs.get("wash_valve", 0) * 300,
            "press_pressure_kpa": outputs.get("press_valve", 0) * 1600,
            "air_pressure_kpa": outputs.get("air_valve", 0) * 600,
        }
        for name, kpa in supplies.items():
            self.kpa[name] += (self.supply_share * kpa - self.kpa[name]) * -math.expm1(-dt_s / 0.5)
        if outputs.get("feed_valve"):
            litres = dt_s * self.kpa["feed_pressure_kpa"] / (160_000 * self.cake_l + 8000)
            self.cake_l += litres
            self.filtrate_kg += litres
        else:
            self.cake_l = 0.0
        self.height_m += dt_s * 1e-4 * (outputs.get("tailings_valve_pct", 40) - 40)
        readings = {name: kpa + self._noise.gauss(0, 0.3) for name, kpa in self.kpa.items()}
        for name, depth_m in (("column_p1_kpa", 1.4), ("column_p2_kpa", 2.4)):
            readings[name] = 9.81e-3 * (250 * self.height_m + 1050 * (depth_m - self.height_m))
        readings |= {f"{valve}_open": outputs.get(valve, 0) for valve in VALVES}
        readings |= {"filtrate_mass_kg": round(0.3 + self.filtrate_kg, 5), "estop": 0}
        return {k: v for k, v in (readings | self.forced).items() if k not in self.silent}


def latest(bench):
    return bench.telemetry[-1]


def events(bench, kind):
    return [event["message"] for event in bench.events if event["kind"] == kind]


def send(bench, action, **fields):
    """The error, or None if the command was carried out."""
    return bench.command({"action": action, **fields})["error"]


def run_until(bench, condition, limit_s=600):
    began_s = bench.time_s
    while not (bench.telemetry and condition(latest(bench))):
        assert bench.time_s - began_s < limit_s, latest(bench)
        bench.run(0.1)


def run_to(bench, stage):
    assert send(bench, "start") is None
    run_until(bench, lambda now: now["stage"] == stage and now["stage_time_s"] > 1)


def filter_is_safe(bench):
    return not any(value for name, value in bench.outputs.items() if name != "tailings_valve_pct")
