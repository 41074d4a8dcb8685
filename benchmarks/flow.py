"""Flow control: the adaptive controller against the paper's, in Bench, on the true flow."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.flow_plants import (
    Plant,
    Rig,
    coarse_leaf,
    dry_leaf,
    leaf,
    press,
    upset_leaf,
    worn_leaf,
)
from control.flow.performance import Scores, score
from firmware_py import Bench
from tests.support import sites

MOST_KPA = 600
CELL_L_MIN = 0.24
GOALS = (1, 20, 25)
"""Offset and overshoot in %, and settling time in s."""
PAPERS_P = {"controller": "p", "gain_kpa_per_l_min": 666.7, "sample_time_s": 20}
"""A gain of 4e5 bar per m³/s."""
FAST_P = {"controller": "p", "gain_kpa_per_l_min": 167, "sample_time_s": 5}


def _keys(table: dict[str, object]) -> list[str]:
    return [f"{key} = {json.dumps(value)}" for key, value in table.items()]


def config_text(rig: Rig, rate_hz: float = 10, **feed: object) -> str:
    """The product is told the set point, the area and the limits, and nothing of the slurry."""
    keys = {"mode": "constant_rate", "flow_l_min": rig.flow_l_min}
    keys |= {"start_pressure_kpa": rig.start_kpa} | feed
    return "\n".join(
        [
            f"[gateway]\nrate_hz = {rate_hz}",
            f"[filter]\narea_m2 = {rig.area_m2}",
            f"max_pressure_kpa = {MOST_KPA}\ntrip_pressure_kpa = 700",
            "[feed]",
            *_keys(keys),
            *(f'[inputs.{s}]\ndriver = "mock"' for s in ("feed_pressure_kpa", "filtrate_mass_kg")),
            *(f'[outputs.{s}]\ndriver = "mock"' for s in ("regulator_kpa", "feed_valve")),
        ]
    )


@contextmanager
def feeding(rig: Rig, **feed: object) -> Iterator[Bench]:
    with TemporaryDirectory() as folder:
        path = Path(folder, "plant.toml")
        path.write_text(config_text(rig, **feed))
        with Bench(path, plant=Plant(rig), remember=False) as bench:
            bench.command({"action": "start"})
            yield bench


def run(rig: Rig, duration_s: float, **feed: object) -> Plant:
    with feeding(rig, **feed) as bench:
        bench.run(duration_s)
        return bench.plant


def judge(plant: Plant) -> Scores:
    """Up to the moment that the pressure reaches its limit."""
    time_s, flow_l_min, command_kpa = np.array(plant.truth).T
    end = int(np.argmax(command_kpa >= MOST_KPA)) or len(time_s)
    return score(time_s[:end], flow_l_min[:end], plant.rig.flow_l_min)


def run_cell(
    seed: int, duration_s: float = 120, set_l_min: float = CELL_L_MIN, **feed: object
) -> Scores:
    """The student's cell of the mock HAL."""
    with TemporaryDirectory() as folder:
        path = Path(folder, "plant.toml")
        path.write_text(sites.cell(set_l_min, "\n".join(_keys(feed))))
        with Bench(path, seed=seed, remember=False) as bench:
            bench.command({"action": "start"})
            flows = []
            while len(flows) < 10 * duration_s and bench.outputs["regulator_kpa"] < MOST_KPA:
                bench.run(0.1)
                if bench.outputs["feed_valve"] or flows:
                    flows.append(bench.plant.filter.flow_l_min)
    return score(np.arange(1, len(flows) + 1) / 10, flows, set_l_min)


def _row(name: str, runs: list[Scores]) -> str:
    offsets = [abs(each.offset_pct) for each in runs]
    overshoots = [each.overshoot_pct for each in runs]
    times = [np.inf if each.settling_s is None else each.settling_s for each in runs]

    def spread(figures: list[float], digits: int) -> str:
        picks = np.percentile(figures, [50, 95, 100], method="higher")
        return " / ".join(f"{x:.{digits}f}" if np.isfinite(x) else "never" for x in picks)

    met = np.all(np.transpose([offsets, overshoots, times]) <= GOALS, axis=1).sum()
    cells = (spread(offsets, 2), spread(overshoots, 0), spread(times, 0), str(met))
    return f"| {name} | {len(runs)} | " + " | ".join(cells) + " |"


def table() -> str:
    lines = [
        "| Simulated flow control: median / 95th percentile / worst | Plants | Offset, % "
        "| Overshoot, % | Settles to ±5%, s | Within 1%, 20% and 25 s |",
        "|---|---|---|---|---|---|",
    ]
    seeds = range(sites.HELD_OUT, sites.HELD_OUT + 40)
    for name, feed in (("`p` (the paper's)", FAST_P), ("`adaptive`", {})):
        lines.append(_row(f"{name}, student's cells", [run_cell(seed, **feed) for seed in seeds]))
    slow = [run_cell(seed, set_l_min=CELL_L_MIN / 2) for seed in seeds]
    lines.append(_row("`adaptive`, student's cells at 0.12 L/min", slow))
    for name, make, count, duration_s, feed in (
        ("`p` (the paper's), leaves", leaf, 30, 120, FAST_P),
        ("`pi`, leaves", leaf, 30, 120, FAST_P | {"controller": "pi"}),
        ("`adaptive`, leaves", leaf, 200, 120, {}),
        ("`adaptive`, leaves with an upset balance", upset_leaf, 70, 120, {}),
        ("`adaptive`, leaves with a 0.5 or 1 g balance", coarse_leaf, 200, 120, {}),
        ("`adaptive`, leaves with a dry tube", dry_leaf, 40, 120, {}),
        ("`adaptive`, worn leaves", worn_leaf, 40, 120, {}),
        ("`adaptive`, 60 m² presses", press, 20, 180, {}),
    ):
        rigs = map(make, range(5000, 5000 + count))
        lines.append(_row(name, [judge(run(rig, duration_s, **feed)) for rig in rigs]))
    lines += [
        "",
        "| Share of the set point reached on the paper's leaf | 0.12 L/min | 0.24 | 0.36 |",
        "|---|---|---|---|",
        "| The paper's experiments | 95% | | 81% |",
    ]
    for name, feed in (("`p`, 667 kPa per L/min, 20 s samples", PAPERS_P), ("`adaptive`", {})):
        runs = (judge(run(Rig(flow_l_min=flow), 600, **feed)) for flow in (0.12, 0.24, 0.36))
        lines.append(f"| {name} | " + " | ".join(f"{100 + r.offset_pct:.1f}%" for r in runs) + " |")
    return "\n".join(lines)


def plot(path: Path) -> None:
    from matplotlib.figure import Figure

    rig = Rig(flow_l_min=0.36)
    figure = Figure(figsize=(9, 5.5), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    for label, colour, feed in (
        ("p (paper)", "tab:orange", FAST_P),
        ("pi", "tab:green", FAST_P | {"controller": "pi"}),
        ("adaptive", "tab:blue", {}),
    ):
        time_s, flow_l_min, command_kpa = np.array(run(rig, 260, **feed).truth).T
        above.plot(time_s, flow_l_min, color=colour, label=label)
        below.plot(time_s, command_kpa, color=colour)
    above.axhspan(0.95 * rig.flow_l_min, 1.05 * rig.flow_l_min, color="0.9", label="Set point ±5%")
    above.set(ylabel="True flow, L/min", title="A simulated leaf filter at constant rate")
    above.legend(ncols=4, loc="lower right")
    below.set(xlabel="Seconds", ylabel="Regulator, kPa")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    print(table())
