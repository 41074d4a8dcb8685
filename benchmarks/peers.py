"""Node-RED 4 and thingsboard-gateway on a lighter job than ours: two values a second to MQTT.

They run in a network namespace that has only loopback, since thingsboard-gateway calls home.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.site import CACHE, markdown, running, scratch, usage
from tests.support.broker import Mosquitto, Subscriber
from tests.support.instruments import TcpModules
from tests.support.waiting import wait_for

NODE_RED = CACHE / "node-red"
THINGSBOARD = CACHE / "thingsboard"
SECONDS = 30


def install():
    if not (NODE_RED / "node_modules").exists():
        quiet = ("--silent", "--no-audit", "--no-fund")
        subprocess.run(["npm", "install", "--prefix", NODE_RED, *quiet, "node-red@4"], check=True)
    if not (THINGSBOARD / "bin" / "thingsboard-gateway").exists():
        subprocess.run([sys.executable, "-m", "venv", THINGSBOARD], check=True)
        packages = ("thingsboard-gateway==3.8.5", "pymodbus==3.9.2", "pyserial", "pyserial-asyncio")
        subprocess.run([THINGSBOARD / "bin" / "pip", "install", "-q", *packages], check=True)


def node_red(folder, broker_port, modbus_port):
    sample = {"payload": '{"a": 1, "b": 2}', "payloadType": "json", "repeat": "1"}
    flow = [
        {"id": "b", "type": "mqtt-broker", "broker": "127.0.0.1", "port": str(broker_port)},
        {"id": "t", "type": "tab"},
        {"id": "i", "z": "t", "type": "inject", "wires": [["o"]], **sample},
        {"id": "o", "z": "t", "type": "mqtt out", "topic": "peer/telemetry", "broker": "b"},
    ]
    (folder / "flows.json").write_text(json.dumps(flow))
    program = NODE_RED / "node_modules" / ".bin" / "node-red"
    return running(program, "-u", folder, "-D", "uiHost=127.0.0.1", "--no-telemetry", "flows.json")


def thingsboard(folder, broker_port, modbus_port):
    (config,) = THINGSBOARD.glob("lib/*/site-packages/thingsboard_gateway/config")
    gateway = json.loads((config / "tb_gateway.json").read_text())
    gateway["thingsboard"] |= {"host": "127.0.0.1", "port": broker_port}
    gateway["thingsboard"] |= {key: "0:0" for key in gateway["thingsboard"] if "ateLimits" in key}
    gateway["thingsboard"]["remoteConfiguration"] = False
    gateway["connectors"] = [{"name": "modbus", "type": "modbus", "configuration": "modbus.json"}]
    point = {"type": "16uint", "functionCode": 4, "objectsCount": 1}
    slave = {"host": "127.0.0.1", "port": modbus_port, "type": "tcp", "method": "socket"}
    slave |= {"unitId": 1, "pollPeriod": 1000, "deviceName": "module", "timeout": 1}
    slave["timeseries"] = [point | {"tag": f"r{n}", "address": n} for n in range(2)]
    (folder / "tb_gateway.json").write_text(json.dumps(gateway))
    (folder / "logs.json").write_text((config / "logs.json").read_text())
    (folder / "modbus.json").write_text(json.dumps({"master": {"slaves": [slave]}}))
    return running(
        THINGSBOARD / "bin" / "python",
        *("-c", "from thingsboard_gateway.tb_gateway import main; main()"),
        cwd=folder,
        env=os.environ | {"TB_GW_CONFIG_DIR": str(folder)},
        stderr=subprocess.DEVNULL,
    )


def answer_as_platform(client, data, request):
    """thingsboard-gateway sends no data until it has been told the session's limits."""
    free = dict.fromkeys(("messages", "telemetryMessages", "telemetryDataPoints"))
    limits = {"rateLimits": free, "gatewayRateLimits": free, "maxPayloadSize": 65536}
    client.publish(request.topic.replace("request", "response"), json.dumps(limits))


def measure(name, start, evidence):
    with (
        scratch() as folder,
        Mosquitto(Path(folder) / "broker") as broker,
        Subscriber(broker.port) as scada,
        TcpModules() as modules,
        start(Path(folder), broker.port, modules.port) as process,
    ):
        scada.client.message_callback_add("v1/devices/me/rpc/request/+", answer_as_platform)
        wait_for(lambda: any(evidence in message.payload for message in scada.messages), 90)
        time.sleep(10)
        cpu_pct, pss_mib, rss_mib = usage(process.pid, SECONDS)
    return name, f"{pss_mib:.0f} MiB", f"{rss_mib:.0f} MiB", f"{cpu_pct:.1f}%"


def table():
    install()
    # Root needs no user namespace, and mosquitto would try to change its user inside one.
    isolated = ("unshare", "-n") if os.geteuid() == 0 else ("unshare", "-cn", "--keep-caps")
    inside = 'ip link set lo up && exec "$0" -m benchmarks.peers --isolated'
    return subprocess.check_output([*isolated, "sh", "-c", inside, sys.executable], text=True)


if __name__ == "__main__":
    if sys.argv[1:] == ["--isolated"]:
        rows = [
            measure("Node-RED 4, publishing a constant at 1 Hz", node_red, b'"a"'),
            measure("thingsboard-gateway 3.8.5, two registers at 1 Hz", thingsboard, b'"r1"'),
        ]
        print(markdown(("Peer", "PSS", "RSS", "CPU"), rows))
    else:
        print(table())
