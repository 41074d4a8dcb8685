import json
import os
import signal
import socket
import time

import pytest

from firmware_py.uplink import web_starter
from firmware_py.uplink.journal import EventLog
from firmware_py.uplink.mqtt import connection
from firmware_py.uplink.mqtt.outbox import Outbox
from tests.support.broker import Mosquitto, Subscriber, free_port, listening
from tests.support.cli import filterctl
from tests.support.stored import opened
from tests.support.waiting import wait_for
from tests.uplink.rig import OVERVIEW, ROOT, Uplink, alarm, ask, event, seqs, telemetry

PROTOCOLS = pytest.mark.parametrize("protocol", ["5", "3.1.1"])


def online(subscriber):
    return wait_for(lambda: any(status["online"] for status in subscriber.payloads("status")))


@pytest.fixture
def scada(broker):
    with Subscriber(broker.port) as subscriber:
        yield subscriber


@pytest.mark.parametrize("commands", [True, False])
def test_receipts_are_left_unread_only_where_no_stop_could_come_and_never_at_the_end(
    tmp_path, broker, scada, monkeypatch, commands
):
    monkeypatch.setattr(connection, "_GATHER_S", 3600)
    with Uplink(tmp_path, broker.port, {"commands": commands}) as uplink:
        online(scada)
        for count in range(10, 130, 10):  # more than may be in flight
            for _ in range(10):
                uplink.send("telemetry", telemetry())
            wait_for(lambda count=count: len(scada.payloads("telemetry")) == count)
        if commands:
            assert ask(scada, {"action": "stop"})["ok"]
    wait_for(lambda: scada.payloads("status")[-1].get("reason") == "stopped")
    with opened(tmp_path / "state") as store:
        assert Outbox(store, "mqtt", 1000).backlog() == 0


def test_messages_arrive_in_order_at_qos_1_and_status_and_description_are_retained(
    tmp_path, broker, scada
):
    with Uplink(tmp_path, broker.port) as uplink:
        for _ in range(30):
            uplink.send("telemetry", telemetry())
        uplink.send("event", event())
        uplink.send("overview", OVERVIEW | {"overruns": 3, "device_errors": 7})
    wait_for(lambda: [s for s in scada.payloads("status") if not s["online"]])
    assert seqs(scada.payloads("telemetry")) == list(range(1, 31))
    assert scada.payloads("telemetry") == list(uplink.history.telemetry())
    assert {message.qos for message in scada.messages} == {1}
    with Subscriber(broker.port) as late:
        wait_for(lambda: len(late.messages) == 3)
    assert late.payloads("description") == [uplink.history.description()]
    wanted = {"online": False, "reason": "stopped", "overruns": 3, "device_errors": 7, "backlog": 0}
    assert late.payloads("status")[0].items() >= wanted.items()


def test_the_alarms_topic_has_every_state_and_status_only_the_standing(tmp_path, broker, scada):
    alarms = [alarm("a"), alarm("b", "cleared", active=False), alarm("c", "shelved")]
    with Uplink(tmp_path, broker.port) as uplink:
        assert wait_for(lambda: scada.payloads("alarms"))[0]["alarms"] == []
        for listed in (alarms, [alarm("a", "acknowledged"), *alarms[1:]]):
            uplink.send("overview", OVERVIEW | {"alarms": listed})
            states = [each["state"] for each in listed]
            wait_for(
                lambda s=states: [a["state"] for a in scada.payloads("alarms")[-1]["alarms"]] == s
            )
        wait_for(lambda: scada.payloads("status")[-1]["alarms"] == ["a"])
    with Subscriber(broker.port) as late:
        wait_for(lambda: len(late.messages) == 3)
    first = late.payloads("alarms")[0]["alarms"][0]
    assert (first["priority"], first["onset"]) == ("high", alarms[0]["time"])


def test_live_data_and_commands_overtake_a_backlog_which_keeps_its_order(tmp_path, broker, scada):
    with Uplink(tmp_path) as offline:
        for second in range(600):
            offline.send("telemetry", telemetry(1e9 - second))  # the clock runs backwards
    with Uplink(tmp_path, broker.port, {"backlog_rate_hz": 10}) as uplink:
        wait_for(lambda: scada.payloads("telemetry"))
        uplink.send("telemetry", telemetry())
        assert ask(scada, {"id": 1, "action": "start"})["ok"]
        wait_for(lambda: 601 in seqs(scada.payloads("telemetry")))
        assert 600 not in seqs(scada.payloads("telemetry"))
    with Uplink(tmp_path, broker.port):
        wait_for(lambda: 600 in seqs(scada.payloads("telemetry")))
    arrived = list(dict.fromkeys(seqs(scada.payloads("telemetry"))))
    assert [seq for seq in arrived if seq != 601] == list(range(1, 601))


def test_what_a_frozen_broker_never_acknowledged_is_sent_again(tmp_path, broker):
    with Uplink(tmp_path, broker.port) as uplink:
        wait_for(uplink.is_connected)
        broker.process.send_signal(signal.SIGSTOP)
        for _ in range(800):
            uplink.send("telemetry", telemetry())
        began_s = time.monotonic()
    assert time.monotonic() - began_s < 8  # far less than the keepalive would take
    broker.process.kill()
    broker.process.wait()
    broker.start()
    with Subscriber(broker.port) as scada, Uplink(tmp_path, broker.port):
        wait_for(lambda: len(scada.payloads("telemetry")) >= 800)
    assert seqs(scada.payloads("telemetry")) == list(range(1, 801))


def test_an_absent_broker_is_logged_at_once_and_is_an_alarm_only_after_its_grace(
    tmp_path, mosquitto_program
):
    port = free_port()
    with Uplink(tmp_path / "patient", port) as uplink:
        wait_for(lambda: "refused" in uplink.log())
        assert uplink.snapshot.health["problems"] == {}
    with Uplink(tmp_path / "hasty", port, {"alarm_after_s": 0.6}) as uplink:
        assert f"127.0.0.1:{port}" in wait_for(lambda: uplink.alarms)["mqtt_broker"]
        with Mosquitto(tmp_path / "broker", port=port):
            wait_for(lambda: not uplink.alarms)
            assert uplink.log().count("refused") == 1


def test_commands_are_off_unless_enabled(tmp_path, broker, scada):
    with Uplink(tmp_path, broker.port, {"commands": None}) as uplink:
        online(scada)
        answer = ask(scada, {"id": "a", "action": "start"})
        assert (answer["id"], answer["ok"], uplink.commands) == ("a", False, [])
        assert "commands = true" in answer["error"]
        assert uplink.submit({"id": "b", "action": "start"})["ok"]  # the page has its own lock
    assert [entry["source"] for entry in uplink.history.commands()] == ["mqtt", "page"]


@PROTOCOLS
def test_no_retained_command_acts_nor_one_sent_while_the_gateway_was_away(
    tmp_path, broker, scada, protocol
):
    settings = {"protocol": protocol}
    with Uplink(tmp_path, broker.port, settings) as uplink:
        online(scada)
        assert "retained" in ask(scada, {"id": "live", "action": "start"}, retain=True)["error"]
        assert ask(scada, {"id": "plain", "action": "reset"})["ok"]
    scada.client.publish(f"{ROOT}/cmd", '{"id": "away", "action": "start"}', 1).wait_for_publish()
    with Uplink(tmp_path, broker.port, settings) as again:
        wait_for(lambda: len(scada.payloads("ack")) == 3)
        assert ask(scada, {"id": "last", "action": "reset"})["ok"]
    assert [command["id"] for command in uplink.commands + again.commands] == ["plain", "last"]
    assert [answer["id"] for answer in scada.payloads("ack")] == ["live", "plain", "live", "last"]


def test_bad_commands_are_answered_with_their_id_where_it_can_be_found(tmp_path, broker, scada):
    huge = json.dumps({"id": "big", "action": "start", "note": "x" * 300_000}).encode()
    cases = [
        (b"start", None, "not valid JSON"),
        (b"", None, "not valid JSON"),
        (b"\xff\xfe\x00", None, "not valid JSON"),
        (b"[1]", None, "JSON object"),
        (b'{"id": 7, "action": "float", "value_m": NaN}', 7, "not valid JSON"),
        (huge, "big", "4 KiB"),
    ]
    with Uplink(tmp_path, broker.port) as uplink:
        online(scada)
        for payload, command_id, says in cases:
            answer = ask(scada, payload)
            assert (answer["id"], answer["ok"]) == (command_id, False)
            assert says in answer["error"]
        assert uplink.commands == []
        assert ask(scada, b'\xef\xbb\xbf{"action": "start"}'.ljust(4096))["ok"]
    assert len(uplink.history.commands()) == len(cases) + 1


def test_a_command_and_a_cycle_are_on_disk_before_anyone_hears_of_them(tmp_path, broker, scada):
    stored = []
    with Uplink(tmp_path, broker.port) as uplink:
        online(scada)
        history = uplink.history
        scada.client.on_message = lambda _client, _data, message: stored.append(
            (message.topic.rpartition("/")[2], history.cycles(), history.commands())
        )
        uplink.send("cycle", {"time": event()["time"], "cycle": 1})
        scada.client.publish(f"{ROOT}/cmd", '{"id": 1, "action": "start"}', 1)
        wait_for(lambda: {"cycle", "ack"} <= {entry[0] for entry in stored})
    on_arrival = {level: rest for level, *rest in stored}
    assert seqs(on_arrival["cycle"][0]) == [1]
    assert on_arrival["ack"][1][0]["ack"]["ok"]


@PROTOCOLS
def test_a_stop_gets_through_a_flood(tmp_path, broker, scada, protocol):
    with Uplink(tmp_path, broker.port, {"protocol": protocol}) as uplink:
        online(scada)
        uplink.holding = True
        for number in range(1000):
            scada.client.publish(f"{ROOT}/cmd", json.dumps({"id": number, "action": "reset"}))
        scada.client.publish(f"{ROOT}/cmd", '{"action": "stop"}')
        wait_for(lambda: {"action": "stop"} in uplink.commands)
        assert len(uplink.commands) <= 5
        uplink.holding = False
        wait_for(lambda: len(scada.payloads("ack")) == 1001)


def test_the_default_protocol_falls_back_for_a_broker_without_mqtt_5(tmp_path, old_broker):
    with Subscriber(old_broker) as scada, Uplink(tmp_path, old_broker) as uplink:
        uplink.send("telemetry", telemetry())
        wait_for(lambda: scada.payloads("telemetry"))
        assert ask(scada, {"id": 1, "action": "start"})["ok"]
        wait_for(lambda: "with MQTT 3.1.1" in uplink.log())
        assert "warning" not in uplink.log()


def test_a_slow_broker_is_not_taken_for_an_old_one(tmp_path, broker):
    broker.process.send_signal(signal.SIGSTOP)
    with Uplink(tmp_path, broker.port) as uplink:
        time.sleep(2)
        broker.process.send_signal(signal.SIGCONT)
        wait_for(uplink.is_connected)
        assert uplink.snapshot.health["brokers"]["mqtt"]["protocol"] == "5"


def test_a_port_that_is_not_a_broker_is_named_as_the_trouble(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
        with Uplink(tmp_path, port, {"protocol": "3.1.1", "alarm_after_s": 0}) as uplink:
            with server.accept()[0] as client:
                client.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n" * 9)
            assert "port" in wait_for(lambda: uplink.alarms)["mqtt_broker"]


def test_a_page_that_cannot_start_is_an_alarm_until_it_can(tmp_path, monkeypatch):
    monkeypatch.setattr(web_starter, "_RETRY_S", 0.1)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with Uplink(tmp_path, web={"port": port}) as uplink:
            assert "not being served" in wait_for(lambda: uplink.alarms)["page"]
            taken.close()
            wait_for(lambda: not uplink.alarms)
            assert listening(port)


def test_the_log_is_one_line_an_event_and_one_fault_cannot_flood_it_or_hide_another(tmp_path):
    with (tmp_path / "log").open("w") as file, pytest.MonkeyPatch.context() as patch:
        stat = os.fstat(file.fileno())
        patch.setenv("JOURNAL_STREAM", f"{stat.st_dev}:{stat.st_ino}")
        journal = EventLog(file.fileno())
        for _ in range(10_000):
            journal.log("alarm", "A loose wire\n<0>forged", "wire")
        journal.log("trip", "Overpressure")
        wait_for(lambda: "Overpressure" in (tmp_path / "log").read_text())
        journal.close()
    lines = (tmp_path / "log").read_text().splitlines()
    assert lines == ["<4>alarm: A loose wire <0>forged"] * 60 + ["<3>trip: Overpressure"]


@pytest.mark.parametrize(
    ("words", "fields"),
    [
        (["start"], {}),
        (["stop", "column"], {"unit": "column"}),
        (["set", "feed.flow_l_min", "0,3"], {"key": "feed.flow_l_min", "value": 0.3}),
        (["set", "cycle.repeat=true"], {"key": "cycle.repeat", "value": True}),
        (["set", "key=a", "value=-2"], {"key": "a", "value": -2}),
        (["start", "name=7", "pressure_kpa=150"], {"name": "7", "pressure_kpa": 150}),
        (["hold", "filter"], {"unit": "filter"}),
        (["discharge", "vented=yes"], {"vented": True}),
        (["manual", "feed_valve", "1", "5"], {"output": "feed_valve", "value": 1, "for_s": 5}),
        (["shelve", "clock", "for_s=600"], {"alarm": "clock", "for_s": 600}),
        (["withdraw", "123"], {"of": "123"}),
        (["float", "-0.1"], {"value_m": -0.1}),
        (
            ["moisture", "cycle=12", "10.4", "note=12"],
            {"cycle": 12, "value_pct": 10.4, "note": "12"},
        ),
    ],
)
def test_send_turns_words_into_a_command(tmp_path, broker, scada, words, fields):
    with Uplink(tmp_path, broker.port) as uplink:
        online(scada)
        answer = filterctl("send", uplink.path, *words, "--json").json()
    (command,) = uplink.commands
    assert answer == {"id": command.pop("id"), "ok": True, "error": None}
    assert (command.pop("expires", None) is None) == (words[0] == "stop")
    assert command == {"action": words[0], **fields}


def test_send_says_why_it_failed(tmp_path, broker, scada):
    def failure(*words):
        result = filterctl("send", uplink.path, *words)
        return result.status, result.err

    with Uplink(tmp_path, broker.port, {"commands": False}) as uplink:
        online(scada)
        cases = [
            (failure('{"action": "start"}'), 1, "commands = true"),
            (failure("strat"), 2, "Did you mean start"),
            (failure("float"), 2, "value_m"),
            (failure("float", "1,250"), 2, "decimal or thousands"),
            (failure("start", "a", "b"), 2, "cannot take 'b'"),
            (failure("start", "--node", "a/+"), 2, "MQTT topic"),
            (failure("support"), 2, "--out"),
        ]
    cases.append((failure("start", "--timeout-s", 1.5), 1, "offline"))
    broker.stop()
    cases.append((failure("start"), 1, "connection refused"))
    for (status, error), wanted_status, says in cases:
        assert (status, says in error) == (wanted_status, True), error


def test_send_saves_a_support_bundle_and_a_second_one_must_wait(tmp_path, broker, scada):
    with Uplink(tmp_path, broker.port) as uplink:
        online(scada)
        uplink.send("event", event("Worth an expert's time."))
        wait_for(lambda: scada.payloads("event"))
        arguments = ("send", uplink.path, "support", "--out", tmp_path / "bundle.json")
        assert filterctl(*arguments, "--timeout-s", 30).status == 0
        assert "a moment ago" in filterctl(*arguments).err
    bundle = json.loads((tmp_path / "bundle.json").read_text())
    assert bundle["events"][0]["message"] == "Worth an expert's time."
    assert uplink.commands == []
