"""What integrators are given, against what the gateway really sends."""

import json

import jsonschema
import pytest

from firmware_py import Bench
from firmware_py.protocol.commands import action_of, parse_command
from firmware_py.uplink.schemas import schemas
from tests.support.broker import Subscriber
from tests.support.cli import filterctl
from tests.support.configs import COLUMN, PRESS, Rig, write_config
from tests.support.paths import ROOT
from tests.support.waiting import wait_for
from tests.uplink.rig import Gateway, ask

SHIPPED = ROOT / "integration" / "schemas"
RELEASED = ROOT / "tests" / "fixtures" / "schemas-0.1.0"
SHIFT = [
    {"action": "start", "name": "Night ü", "sample": "7"},
    *({"action": action} for action in ("hold", "resume", "skip", "finish", "stop", "vent")),
    {"id": "odd", "action": "float", "value_m": 0.05},
    {"action": "withdraw", "of": "odd"},
    {"action": "manual", "output": "tailings_valve_pct", "value": 40},
    {"action": "stop", "unit": "Filter"},
    {"action": "discharge", "vented": True},
    {"action": "confirm_empty"},
    {"action": "manual", "output": "vent_valve", "value": 1, "for_s": 2},
]


def validator(topic):
    """Stricter than the shipped schema: a field that it does not describe fails."""
    schema = schemas()[topic]
    jsonschema.Draft202012Validator.check_schema(schema)
    if topic not in ("cmd", "support"):
        schema["additionalProperties"] = False
    return jsonschema.Draft202012Validator(schema)


def conform(topic, payloads):
    """To today's schema, and to the one that a client of an earlier release validates with."""
    checks = [validator(topic)]
    if topic != "cmd" and (released := RELEASED / f"{topic}.json").exists():
        checks.append(jsonschema.Draft202012Validator(json.loads(released.read_text())))
    assert payloads, topic
    for payload in payloads:
        for check in checks:
            check.validate(payload)


def test_the_shipped_schemas_are_current():
    shipped = {path.stem: json.loads(path.read_text()) for path in SHIPPED.iterdir()}
    assert shipped == schemas(), "Run: python -m firmware_py.uplink.schemas integration/schemas"


def test_every_topic_of_a_real_gateway_matches_its_schema(tmp_path, broker):
    settings = {"mqtt": {"port": broker.port, "commands": True}}
    with Subscriber(broker.port) as scada:
        with Gateway(tmp_path, COLUMN, settings):
            wait_for(lambda: scada.payloads("telemetry"))
            for action in ("start", "start", "stop", "support"):
                ask(scada, {"id": action, "action": action})
            for fields in SHIFT:
                ask(scada, fields)
            wait_for(lambda: scada.payloads("cycle"))
        wait_for(lambda: not scada.payloads("status")[-1]["online"])
    assert {message.topic.rpartition("/")[2] for message in scada.messages} == set(schemas())
    for topic in schemas():
        payloads = scada.payloads(topic)
        conform(topic, [each for each in payloads if each.get("unit") != "Filter"])
    signals = scada.payloads("description")[0]["signals"]
    assert all(m["values"].keys() == signals.keys() for m in scada.payloads("telemetry"))


def test_a_whole_press_cycle_matches_the_schemas(tmp_path):
    (tmp_path / "plant.toml").write_text(filterctl("init", "press-filter").out)
    with Bench(tmp_path / "plant.toml") as bench:
        bench.command({"action": "start"})
        while not bench.cycles:
            bench.run(60)
    assert bench.cycles[0]["outcome"] == "completed"
    sent = {"cycle": bench.cycles, "event": bench.events, "telemetry": bench.telemetry[::50]}
    for topic, payloads in sent.items():
        conform(topic, payloads)


def test_a_shift_of_every_command_with_alarms_and_a_trip_matches_the_schemas(tmp_path):
    config = write_config(tmp_path, PRESS, COLUMN, {"gateway": {"publish_hz": 1}})
    with Bench(config, Rig(), overrides={"gateway.manual": True}) as bench:
        bench.run(2)
        acks = []
        for fields in SHIFT:
            acks.append(bench.command(fields))
            bench.run(4)
        bench.plant.forced["filtrate_mass_kg"] = None
        bench.run(3)
        for fields in ({"action": "shelve", "for_s": 2}, {"action": "acknowledge"}):
            acks.append(bench.command(fields | {"alarm": "reading.filtrate_mass_kg"}))
        bench.plant.forced.clear()
        bench.run(12)
        acks.append(bench.command({"action": "start"}))
        bench.run(4)
        bench.fail_output("feed_valve")
        bench.run(4)
    assert {"trip", "alarm", "shelve", "clear"} <= {event["kind"] for event in bench.events}
    assert any(now["held"] for now in bench.telemetry)
    assert any(now["manual"] for now in bench.telemetry)
    sent = {"cycle": bench.cycles, "event": bench.events, "telemetry": bench.telemetry, "ack": acks}
    for topic, payloads in sent.items():
        conform(topic, payloads)


@pytest.mark.parametrize(
    ("topic", "payload"),
    [("cmd", {"action": "fly"}), ("cmd", {"action": "float"}), ("ack", {"id": 1, "ok": "yes"})],
)
def test_the_schemas_refuse_what_is_wrong(topic, payload):
    assert not validator(topic).is_valid(payload)


def test_the_node_red_flow_is_wired_whole_and_its_buttons_are_commands():
    nodes = json.loads((ROOT / "integration/node-red/flow.json").read_text())
    wired = {target for node in nodes for port in node.get("wires", ()) for target in port}
    sources = ("tab", "mqtt-broker", "mqtt in", "inject")
    assert wired == {node["id"] for node in nodes if node["type"] not in sources}
    buttons = [json.loads(node["payload"]) for node in nodes if node["type"] == "inject"]
    offered = {action_of(parse_command(button)) for button in buttons}
    assert offered >= {"start", "stop", "reset", "set", *(f["action"] for f in SHIFT)} - {"float"}
