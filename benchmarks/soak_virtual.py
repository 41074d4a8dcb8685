"""Simulated weeks of a press and a column, with random faults, commands and restarts."""

import contextlib
import gc
import math
import random
import statistics
import sys
from array import array
from collections import Counter, defaultdict
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from pathlib import Path

import psutil

from benchmarks.site import markdown, scratch
from benchmarks.tick import SITES
from firmware_py import Bench
from firmware_py.config import load_config
from firmware_py.simulation.plants import build_plant
from firmware_py.store.reader import History
from tests.support.configs import PRESSURES, SUPPLIES, merged, mocks, write_config

CAP_MB = 40
PACE = {"gateway": {"rate_hz": 1, "publish_hz": 0.2}, "store": {"max_size_mb": CAP_MB}}
OWN_PARTS = {
    "gateway": {"manual": True},
    "inputs": mocks("plates_closed", "curtain_clear"),
    "outputs": mocks("close_plates") | {"core_valve": {"driver": "mock", "supply": True}},
    "steps": {
        "close": {
            "before": "feed",
            "outputs": ["close_plates"],
            "until": "plates_closed",
            "timeout_s": 30,
        },
        "core_blow": {"after": "dry", "outputs": ["core_valve"], "time_s": 10},
    },
    "permissives": {"curtain": {"input": "curtain_clear", "min": 1, "stages": ["discharge"]}},
    "recipes": {"fine_ore": {"press.time_s": 240}},
    "alarms": {"deep": {"value": "froth_height_m", "high": 0.85, "deadband": 0.05, "delay_s": 20}},
    "mock": {"inputs": {"plates_closed": {"follows": "close_plates", "delay_s": 4}}},
}
SITE = merged(SITES["Press and column"], OWN_PARTS)
MOVING = (*SUPPLIES, "core_valve", "discharge")
LONGEST_STANDSTILL_S = 3 * 3600
STEP_S = 20
BEGAN = datetime(2027, 1, 1, tzinfo=UTC)


class Crash(Exception):
    pass


class Audited:
    """Checks each tick's outputs against the readings that the tick was given, and the truth."""

    def __init__(self, plant):
        self.plant = plant
        self.curtain_broken_until_s = 0.0
        self._readings, self._outputs = {}, {}

    @property
    def is_vented(self):
        return all(self.plant.truth[pressure] < 40 for pressure in PRESSURES)

    def step(self, dt_s, outputs):
        seen = self._readings
        opened = [name for name in MOVING if outputs.get(name) or self._outputs.get(name)]
        assert len(opened) <= 1, opened
        assert 0 <= outputs["regulator_kpa"] <= 700
        assert 0 <= outputs["tailings_valve_pct"] <= 100
        if outputs["discharge"]:
            assert all((seen.get(pressure) or 0) < 20 for pressure in PRESSURES), seen
            opens = not self._outputs["discharge"]
            assert not opens or (self.is_vented and seen["curtain_clear"]), self.plant.truth
        if seen.get("estop", 0) != 0 or (seen.get("feed_pressure_kpa") or 0) > 770:
            assert not any(map(outputs.get, MOVING)), seen
        curtain = {"curtain_clear": float(self.plant.time_s > self.curtain_broken_until_s)}
        self._outputs, self._readings = outputs, self.plant.step(dt_s, outputs) | curtain
        return self._readings


def random_command(chance, cycle, alarms):
    """Sensible or not, but never a false word that the filter is vented or empty."""
    unit, entry = {"unit": chance.choice(["filter", "column"])}, {"id": chance.randrange(10**9)}
    alarm = chance.choice([*alarms, "deep"])
    stroke = {"output": chance.choice([*MOVING, "vent_valve"]), "value": 1, "for_s": 5}
    return chance.choice(
        [
            *({"action": action} for action in ("hold", "skip", "finish", "vent", "discharge")),
            {"action": "stop", **unit},
            {"action": "manual", **stroke},
            {"action": "manual", "output": "tailings_valve_pct", "value": chance.uniform(30, 60)},
            {"action": "set", "key": "feed.pressure_kpa", "value": chance.choice([600, 9000])},
            {"action": "set", "key": "dry.time_s", "value": chance.uniform(0, 600)},
            {"action": "set", "key": "column.set_point_m", "value": chance.uniform(0.6, 0.9)},
            {"action": "float", "value_m": chance.choice([95, -1, 0.3]), **entry},
            {"action": "moisture", "cycle": cycle, "value_pct": chance.choice([1.1, 16]), **entry},
            {"action": "shelve", "alarm": alarm, "for_s": 600},
            {"action": "acknowledge", "alarm": alarm},
            {"action": "accept_advice"},
            {"action": "nonsense"},
        ]
    )


class Soak:
    def __init__(self, path, seed):
        self.path, self.chance = path, random.Random(seed)
        self.plant = build_plant(load_config(path), seed)
        self.audited = Audited(self.plant)
        self.counts = Counter()
        self.obeyed = Counter()
        self.errors = defaultdict(lambda: defaultdict(lambda: array("f")))
        """By estimate and by day, from cycles and hours that had no fault."""
        self.resources = {}
        self._mend_s = self._calm_s = self._float_s = self._cake_s = 0.0
        self._forecast_s = None
        self._discharged_cycle = self._latest_cycle = 0
        self.last_seqs = array("q")
        """Of each cycle's last message."""

    def run(self, days):
        while self.plant.time_s < days * 86_400:
            start_time = BEGAN + timedelta(seconds=self.plant.time_s)
            with (
                contextlib.suppress(Crash),
                Bench(self.path, self.audited, start_time=start_time) as bench,
            ):
                self._shift(bench, min(days * 86_400, self.plant.time_s + self._uptime_s(days)))
                if self.chance.random() < 0.5:
                    raise Crash
            self._collect(bench)
            self.counts["restarts"] += 1

    def _uptime_s(self, days):
        # One run in the middle lasts a quarter of the time, or restarts would hide a slow leak.
        is_long = self.plant.time_s > days * 86_400 / 3 and not self.counts["long runs"]
        self.counts["long runs"] += is_long
        return days * 86_400 / 4 if is_long else self.chance.expovariate(1 / 40_000)

    def _send(self, bench, action, **fields):
        obeyed = bench.command({"action": action, **fields})["ok"]
        self.obeyed[action] += obeyed
        return obeyed

    def _shift(self, bench, until_s):
        while self.plant.time_s < until_s:
            bench.run(STEP_S)
            self._collect(bench)
            self._disturb(bench)
            self._operate(bench)
            if (day := int(self.plant.time_s // 86_400)) not in self.resources:
                gc.collect()
                process = psutil.Process()
                self.resources[day] = (process.memory_info().rss / 2**20, process.num_fds())
                used = f"{self.resources[day][0]:.0f} MiB, {sys.getallocatedblocks():,} objects"
                print(f"day {day}: {used}, {dict(self.counts)}", file=sys.stderr, flush=True)

    def _disturb(self, bench):
        chance, plant = self.chance, self.plant
        if plant.faults:
            self._calm_s = plant.time_s + 3600
            if plant.time_s > self._mend_s:
                plant.clear()
        elif chance.random() < STEP_S / 20_000:
            plant.inject(chance.choice(plant.possible_faults))
            self._mend_s = plant.time_s + chance.uniform(10, 2500)
            self.counts["faults"] += 1
        if chance.random() < STEP_S / 10_000:
            self.audited.curtain_broken_until_s = plant.time_s + chance.uniform(5, 300)
        if chance.random() < STEP_S / 2500:
            alarms = [alarm["alarm"] for alarm in bench.overview["alarms"]]
            command = random_command(chance, self._now["cycle"] - chance.randrange(3), alarms)
            if self._send(bench, **command) and "id" in command:
                self._send(bench, "withdraw", of=command["id"])
            self.counts["random commands"] += 1

    def _get_filter_going(self, bench):
        chance, now = self.chance, self._now
        if now["held"]:
            self._send(bench, "resume")
        elif now["state"] != "idle":
            return
        elif chance.random() < 0.1:
            self._send(bench, "manual", output=chance.choice(MOVING), value=1, for_s=2)
        elif now["contents"] == "empty":
            if not self._send(
                bench, "start", unit="filter", recipe=chance.choice([None, "fine_ore"])
            ):
                self._send(bench, "vent")
        elif (way := chance.choice(["resume", "resume", "discharge", "confirm_empty"])) == "resume":
            self._send(bench, way)
        elif way == "discharge":
            self._send(bench, way, vented=self.audited.is_vented and chance.random() < 0.5)
        elif self.audited.is_vented and self._send(bench, way):
            self.plant.filter._discharge()

    def _operate(self, bench):
        now = self._now
        assert self.plant.time_s - self._cake_s < LONGEST_STANDSTILL_S, (now, bench.overview)
        if "tripped" in (now["state"], now["column_state"]):
            self._send(bench, "reset")
        self._get_filter_going(bench)
        if now["column_state"] == "idle" or "tailings_valve_pct" in now["manual"]:
            self._send(bench, "start", unit="column")
        if self.plant.time_s > self._float_s:
            self._float_s = self.plant.time_s + 720
            bench.command({"action": "float", "value_m": self.plant.column.float_m()})

    def _collect(self, bench):
        for now in bench.telemetry:
            self._now = now
            if now["stage"] == "feed" and 25 <= now["stage_time_s"] < 30:
                self._forecast_s = now["values"]["feed_end_s"] or math.inf
        height_m = self._now["values"]["froth_height_m"]
        self._note(
            "Froth height, m",
            math.inf if height_m is None else height_m - self.plant.column.height_m,
        )
        for event in bench.events:
            assert "nternal error" not in event["message"], event
        self.counts["trips"] += sum(event["kind"] == "trip" for event in bench.events)
        self.counts["events"] += len(bench.events)
        self.counts["telemetry"] += len(bench.telemetry)
        cycles = list(bench.cycles)
        for kept in (bench.telemetry, bench.events, bench.cycles):
            kept.clear()
        for cycle in cycles:
            self._judge(bench, cycle)

    def _judge(self, bench, cycle):
        """A cycle that is cut short is published again, but its cake comes out only once."""
        self.counts["cycle messages"] += 1
        assert cycle["seq"] == self.counts["cycle messages"]
        if cycle["cycle"] == self._latest_cycle:
            self.last_seqs.pop()
        self._latest_cycle = cycle["cycle"]
        self.last_seqs.append(cycle["seq"])
        if cycle["discharged"]:
            assert cycle["cycle"] == self._discharged_cycle + 1, (self._discharged_cycle, cycle)
            self._discharged_cycle, self._cake_s = cycle["cycle"], self.plant.time_s
            self.counts["cakes"] += 1
        if cycle["outcome"] != "completed" or cycle["interrupted"]:
            return
        moisture_pct = self.plant.cakes[-1].moisture_pct
        self._note(
            "Feed's end at 25 s, %", 100 * self._forecast_s / cycle["durations_s"]["feed"] - 100
        )
        self._note("Moisture, points", (cycle["moisture_estimate_pct"] or math.inf) - moisture_pct)
        self._note("Diagnosed as faulty, share", float(bool(cycle["diagnosis"])))
        with contextlib.suppress(RuntimeError):  # the Bench has just been closed
            if self.chance.random() < 0.25:
                value_pct = round(moisture_pct + self.chance.gauss(0, 0.03), 2)
                self._send(bench, "moisture", cycle=cycle["cycle"], value_pct=value_pct)
            due = bench.overview["diagnosis"]["cloth_due"]
            if due and due["cycles"] == 0 and self._send(bench, "replace_part", part="cloth"):
                self.plant.filter.replace_cloth()

    def _note(self, name, error):
        if self.plant.time_s > self._calm_s and not self.plant.faults:
            self.errors[name][int(self.plant.time_s // 86_400)].append(abs(error))


def check_store(folder, counts, last_seqs):
    history = History(folder)
    events = [event["seq"] for event in history.events(limit=10**9)]
    assert events == list(range(1, counts["events"] + 1)), (len(events), counts["events"])
    assert [cycle["seq"] for cycle in history.cycles(limit=10**9)] == list(last_seqs)
    stored = [now["seq"] for now in history.telemetry()]
    assert stored[-1] == counts["telemetry"]
    assert all(b == a + 1 for a, b in pairwise(stored))
    size_mb = sum(file.stat().st_size for file in folder.iterdir()) / 1e6
    assert size_mb <= CAP_MB
    return (
        f"{size_mb:.1f} MB of {CAP_MB}; every event and cycle, and the newest {len(stored):,} rows"
    )


def table(days=30, seed=1):
    with scratch() as folder:
        soak = Soak(write_config(Path(folder), SITE, PACE), seed)
        soak.run(days)
        rows = [
            ("Store", check_store(Path(folder) / "state" / "bench", soak.counts, soak.last_seqs))
        ]
    rows.insert(0, ("Ran", ", ".join(f"{n:,} {what}" for what, n in soak.counts.items())))
    rows.append(("Obeyed", ", ".join(f"{n:,} {what}" for what, n in soak.obeyed.most_common())))
    (early_mib, early_fds), (late_mib, late_fds) = soak.resources[1], soak.resources[days - 1]
    memory = f"{early_mib:.0f}, {soak.resources[days // 2][0]:.0f} and {late_mib:.0f} MiB"
    rows.append(("Memory: second, middle and last day", memory))
    rows.append(("File descriptors", f"{early_fds} and {late_fds}"))
    drifted = []
    for name, by_day in soak.errors.items():
        middle = statistics.fmean if "share" in name else statistics.median
        early, late = (
            middle(error for day in span for error in by_day[day])
            for span in (range(1, 1 + -(-days // 5)), range(days - -(-days // 5), days))
        )
        rows.append((f"{name}: early and late", f"{early:.3f} and {late:.3f}"))
        drifted += [name] * (not late <= 2 * early + 0.02)
    result = markdown((f"{days} simulated days", "Result"), rows)
    assert not drifted and late_fds <= early_fds and late_mib < early_mib + 15, result
    return result


if __name__ == "__main__":
    print(table(*map(int, sys.argv[1:])))
