"""The manual's recipe, run by the installed command against a PLC that obeys its advice."""

import contextlib
import threading
import time

import pytest

from tests.support.broker import Subscriber, free_port
from tests.support.cli import filterctl
from tests.support.gateway import Gateway
from tests.support.instruments import TcpModules
from tests.support.manual import blocks
from tests.support.opcua import UaServer
from tests.support.waiting import wait_for

PRESS, MODBUS, OPCUA, *_ = blocks("plc.md", "toml")
FLOW_M3_H, TARGET_M3 = 360, 0.4
# A feed of seconds in place of an hour, and patience with a machine that is shared.
SMALL = PRESS.replace("= 28 ", f"= {TARGET_M3} ").replace("= 10\n", "= 0.1\n")
PATIENT = "[gateway]\nrealtime_priority = 0\npublish_hz = 5\n[mqtt]\nport = {}\n"


class OverModbus(TcpModules):
    @property
    def tables(self):
        return MODBUS.replace("tcp_port = 502", f"tcp_port = {self.port}\ntimeout_s = 1")

    def serve(self, count, step, flow_m3_h, kpa):
        self[1].holding_registers.update(enumerate((count, step, round(10 * flow_m3_h), kpa)))

    def advice(self):
        return self[1].coils[0], self[1].coils[1]


class OverOpcUa(UaServer):
    def __init__(self):
        super().__init__()
        for name, kind in (("Counter", "UInt16"), ("Step", "Int16")):
            self.add(name, 0, kind)
        for name in ("FeedFlow", "FeedPressure"):
            self.add(name, 0.0)
        for name, kind in (
            ("Heartbeat", "Boolean"),
            ("EndFeed", "Boolean"),
            ("ForecastEnd", "Float"),
        ):
            self.add(name, 0, kind, writable=True)
        self.tables = OPCUA.replace('"opc.tcp://127.0.0.1:4840"', f'"{self.url}"\ntimeout_s = 10')

    def serve(self, count, step, flow_m3_h, kpa):
        self["FeedFlow"], self["FeedPressure"] = float(flow_m3_h), kpa / 100
        self["Counter"], self["Step"] = count, step

    def advice(self):
        return self["Heartbeat"], self["EndFeed"]


class Program(threading.Thread):
    """The PLC's scan. It feeds in step 2, and waits in step 5 once it has been told to end."""

    def __init__(self, plc):
        super().__init__(daemon=True)
        self._plc, self.stopped = plc, threading.Event()
        self.step, self.pumped_m3, self.heartbeats = 0, 0.0, set()

    def run(self):
        count, then_s = 0, time.monotonic()
        while not self.stopped.wait(0.1):
            heartbeat, end_feed = self._plc.advice()
            self.heartbeats.add(bool(heartbeat))
            self.step = 5 if self.step == 2 and end_feed else self.step
            count, now_s, feeding = count + 1, time.monotonic(), self.step == 2
            self.pumped_m3 += feeding * FLOW_M3_H * (now_s - then_s) / 3600
            self._plc.serve(count, self.step, FLOW_M3_H * feeding, 600 * feeding)
            then_s = now_s


@pytest.mark.parametrize("link", [OverModbus, OverOpcUa])
def test_step_meter_and_pressure_go_in_and_advice_comes_out(link, tmp_path, broker):
    def telemetry(condition):
        return wait_for(lambda: [n for n in scada.payloads("telemetry")[-1:] if condition(n)])[0]

    config = tmp_path / "plant.toml"
    with contextlib.ExitStack() as stack:
        plc, scada = stack.enter_context(link()), stack.enter_context(Subscriber(broker.port))
        (program := Program(plc)).start()
        stack.callback(program.join)
        stack.callback(program.stopped.set)
        config.write_text(PRESS + plc.tables)
        assert filterctl("check", config, "--strict").status == 0
        assert filterctl("probe", config).status == 0

        small = SMALL.replace("[web]", f"[web]\nport = {free_port()}")
        config.write_text(PATIENT.format(broker.port) + small + plc.tables)
        gateway = stack.enter_context(Gateway(config))
        telemetry(lambda now: now["values"]["plc_stage"] == 0 and not now["quality"])
        program.step = 2
        wait_for(lambda: program.step == 5)
        assert program.pumped_m3 > 0.8 * TARGET_M3
        program.step = 9
        telemetry(lambda now: now["stage"] == "discharge")
        program.step = 0
        cycle = wait_for(lambda: scada.payloads("cycle"))[0]
        assert 0.8 * TARGET_M3 < cycle["feed_m3"] < 2 * program.pumped_m3
        fed = [now["values"] for now in scada.payloads("telemetry") if now["stage"] == "feed"]
        assert 600 in [values["feed_pressure_kpa"] for values in fed]
        wait_for(lambda: not plc.advice()[1] and program.heartbeats == {False, True})

        program.stopped.set()
        telemetry(lambda now: now["quality"].get("plc_stage") == "stale")
        assert gateway.end() == 0
        assert not any(plc.advice())
        assert "internal error" not in gateway.log
