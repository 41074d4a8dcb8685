"""From overpressure at the transmitter to safe outputs on the wire, at 10 Hz.

The installed `filterctl run` feeds a filter through a pymodbus server on a pseudo-terminal, whose
frames are held back as long as they would take at 9600 baud. At a random moment the pressure
register jumps past the trip limit. The time ends when the server has been written both the closed
valve and the regulator's zero, and its answers to reading each back have left the wire.
"""

import argparse
import random
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from tests.support.instruments import Balance, RtuModules
from tests.support.paths import FILTERCTL
from tests.support.waiting import wait_for

BUDGET_MS = 300
BAUD = 9600
SAFE = {(2, "register", 0, 4000), (3, "coil", 0, 0)}
CONFIG = """
[gateway]
rate_hz = 10
[buses.rs485]
port = "rs485"
[filter]
max_pressure_kpa = 600
trip_pressure_kpa = 660
[feed]
mode = "constant_pressure"
pressure_kpa = 300
target_filtrate_kg = 1
[inputs.filtrate_mass_kg]
driver = "balance"
port = "balance"
[outputs.feed_valve]
driver = "modbus"
bus = "rs485"
address = 3
coil = 0
"""
LOOP = """
[{}]
driver = "modbus"
bus = "rs485"
address = {}
register = 0
raw = [4000, 20000]
range = [0, {}]
"""
LOOPS = (
    ("inputs.feed_pressure_kpa", 1, 1000),
    ("outputs.regulator_kpa", 2, 600),
    ("inputs.power_kw", 4, 50),
)
HEALTHY, SILENT, FAILING = "All four units answer", "One is silent", "One has just gone silent"


def trial_ms(folder: Path, case: str, chance: random.Random) -> tuple[float, float]:
    config = folder / "plant.toml"
    config.write_text(CONFIG + "".join(LOOP.format(*loop) for loop in LOOPS))
    with RtuModules(folder / "rs485", (1, 2, 3, 4), BAUD) as modules, Balance(folder / "balance"):
        modules[1].input_registers[0] = modules[4].input_registers[0] = 4000
        with subprocess.Popen(
            [FILTERCTL, "run", config, "--start"],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        ) as controller:
            try:
                return _trip_ms(modules, case, chance)
            finally:
                controller.terminate()


def _trip_ms(modules: RtuModules, case: str, chance: random.Random) -> tuple[float, float]:
    def feeding() -> bool:
        return bool(modules[3].coils[0]) and modules[2].holding_registers[0] > 4000

    wait_for(feeding)
    modules[1].input_registers[0] = 8800
    time.sleep(0.5)
    modules[4].silent = case != HEALTHY
    time.sleep(chance.uniform(0.6, 1.6) if case == SILENT else chance.uniform(0, 0.3))
    if not feeding():
        raise RuntimeError("The feed stopped before the overpressure.")
    since, confirmed_s = len(modules.writes), {}

    def note_read_back(reply: bytes) -> bytes:
        written = {write[1] for write in modules.writes[since:] if write[1:] in SAFE}
        if reply[0] in written and reply[1] in (1, 3):
            confirmed_s.setdefault(reply[0], time.monotonic())
        return reply

    modules.tamper, began_s = note_read_back, time.monotonic()
    modules[1].input_registers[0] = 15200
    wait_for(lambda: len(confirmed_s) == len(SAFE))
    firsts_s = [next(w[0] for w in modules.writes[since:] if w[1:] == safe) for safe in SAFE]
    return 1000 * (max(firsts_s) - began_s), 1000 * (max(confirmed_s.values()) - began_s)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20, help="for each case")
    trials = parser.parse_args().trials
    chance = random.Random(0)
    print(
        f"| Bus at {BAUD} baud | Trips | Written: median, ms | Worst | Read back: median, ms "
        f"| Worst | Within {BUDGET_MS} ms |"
    )
    print("|---|---|---|---|---|---|---|")
    for case in (HEALTHY, SILENT, FAILING):
        pairs_ms = []
        for _ in range(trials):
            with tempfile.TemporaryDirectory() as folder:
                pairs_ms.append(trial_ms(Path(folder), case, chance))
        figures = (
            f"{statistics.median(ms):.0f} | {max(ms):.0f}" for ms in zip(*pairs_ms, strict=True)
        )
        within = sum(read_ms <= BUDGET_MS for _, read_ms in pairs_ms)
        print(f"| {case} | {trials} | {' | '.join(figures)} | {within} |", flush=True)


if __name__ == "__main__":
    main()
