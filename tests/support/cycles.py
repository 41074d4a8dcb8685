"""Runs a plant through a cycle without the firmware: a trace in a few milliseconds."""

from control.cycle.stages import STAGES
from control.cycle.trace import CycleTrace, StageTrace

INPUTS = (
    *("feed_pressure_kpa", "press_pressure_kpa", "air_pressure_kpa"),
    *("filtrate_mass_kg", "filter_mass_kg", "slurry_density_kg_m3", "power_kw"),
)
_TOTALS = {"filtrate_kg": "filtrate_mass_kg", "filter_gain_kg": "filter_mass_kg"}


def run_cycle(
    plant,
    number,
    inputs=INPUTS,
    pressure_kpa=500,
    ramp_s=20,
    filtrate_kg=2000,
    press_s=60,
    dry_s=60,
    discharge_s=20,
    dt_s=0.5,
):
    trace = CycleTrace(number, outcome="completed")
    tare = plant.step(dt_s, {})
    totals = {total: mass for total, mass in _TOTALS.items() if mass in inputs}
    times_s = {"feed": 150, "press": press_s, "dry": dry_s, "discharge": discharge_s}
    for stage, time_s in times_s.items():
        if not time_s:
            continue
        record = trace.stages[stage] = StageTrace([*inputs, *totals, "regulator_kpa"])
        outputs = {}
        for tick in range(round(time_s / dt_s) + 1):
            now_s = tick * dt_s
            values = plant.step(dt_s, outputs)
            outputs = {STAGES[stage].valve: 1, "regulator_kpa": 0}
            if stage == "feed":
                outputs["regulator_kpa"] = pressure_kpa * min(1, (now_s + dt_s) / (ramp_s + dt_s))
            outputs["discharge"] = stage == "discharge" and now_s > time_s / 2
            gained = {total: values[mass] - tare[mass] for total, mass in _TOTALS.items()}
            record.record(now_s, values | gained | outputs)
            if stage == "feed" and gained["filtrate_kg"] >= filtrate_kg:
                break
    if not discharge_s:
        for _ in range(20):
            plant.step(1, {"discharge": 1})
    return trace
