"""The installed `filterctl run`, wired to independent instruments on pseudo-terminals."""

import os
import signal
import subprocess
import threading
import time
from pathlib import Path

from tests.support.instruments import Balance, RtuModules
from tests.support.paths import FILTERCTL

LOOP = {"driver": "modbus", "bus": "rs485", "raw": [4000, 20000]}
WIRED = {
    "gateway": {"site": "plant1", "node": "filter1", "publish_hz": 5, "realtime_priority": 0},
    # Patient, since tests share their machine.
    "buses": {"rs485": {"port": "rs485", "baud": 115200, "timeout_s": 1}},
    "inputs": {
        "feed_pressure_kpa": LOOP | {"address": 1, "register": 0, "range": [0, 1000]},
        "column_p1_kpa": LOOP | {"address": 1, "register": 1, "range": [0, 40]},
        "column_p2_kpa": LOOP | {"address": 1, "register": 2, "range": [0, 40]},
        "filtrate_mass_kg": {"driver": "balance", "port": "balance", "protocol": "mt-sics"},
    },
    "outputs": {
        "regulator_kpa": LOOP | {"address": 2, "register": 0, "range": [0, 600]},
        "feed_valve": {"driver": "modbus", "bus": "rs485", "address": 3, "coil": 0},
    },
    "filter": {"area_m2": 0.008, "max_pressure_kpa": 600, "trip_pressure_kpa": 660},
    "feed": {"pressure_kpa": 300, "target_filtrate_kg": 5, "max_time_s": 600},
    "column": {"h1_m": 1.4, "h2_m": 2.4, "froth_density_kg_m3": 250},
}


class WiredRig:
    """Steps a plant in real time behind a pymodbus server and a balance, as `WIRED` names them."""

    def __init__(self, folder, plant):
        self.plant = plant
        self.modules = RtuModules(folder / "rs485")
        self.balance = Balance(folder / "balance")
        self._done = threading.Event()
        self._step(0.01)
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def wires(self):
        """The regulator's register and the valve's coil."""
        return self.modules[2].holding_registers[0], self.modules[3].coils[0]

    def is_safe(self):
        return self.wires == (4000, 0)

    def is_feeding(self):
        return self.wires[0] > 4000 and self.wires[1] == 1

    def _step(self, dt_s):
        register, coil = self.wires
        outputs = {"regulator_kpa": max(0, register - 4000) * 600 / 16000, "feed_valve": coil}
        readings = self.plant.step(dt_s, outputs)
        self.balance.grams = 1000 * readings["filtrate_mass_kg"]
        for name, wiring in WIRED["inputs"].items():
            if "register" in wiring:
                microamps = round(4000 + 16000 * readings[name] / wiring["range"][1])
                self.modules[1].input_registers[wiring["register"]] = microamps

    def _run(self):
        then_s = time.monotonic()
        while not self._done.wait(0.02):
            now_s = time.monotonic()
            self._step(now_s - then_s)
            then_s = now_s

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._done.set()
        self._thread.join()
        self.balance.close()
        self.modules.close()


class Gateway:
    def __init__(self, config, *arguments, environment=None):
        self._log = Path(config).with_name(f"run-{time.monotonic_ns()}.log")
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(
                [FILTERCTL, "run", config, *arguments],
                stderr=log,
                env=os.environ | (environment or {}),
            )

    @property
    def log(self):
        return self._log.read_text()

    def uplinks(self):
        tasks = Path(f"/proc/{self.process.pid}/task")
        return [int(pid) for task in tasks.iterdir() for pid in _children(task)]

    def end(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return self.process.wait(30)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        if self.process.poll() is None:
            self.process.send_signal(signal.SIGCONT)
            self.end()


def _children(task):
    try:
        return (task / "children").read_text().split()
    except FileNotFoundError:
        return []
