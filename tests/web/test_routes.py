import contextlib
import csv
import gzip
import io
import json
import re
import signal
import socket
import tomllib
from pathlib import Path

import pytest

from firmware_py.config import load_config
from firmware_py.errors import InputError
from firmware_py.uplink.web.server import MAX_CONNECTIONS
from tests.support.configs import LEAF, write_config
from tests.support.manual import blocks
from tests.support.waiting import wait_for
from tests.web.rig import MARKUP

PAST = "start=2026-03-01T06:00:00Z&end=2026-03-01T06:05:00Z"
SAMPLE = re.compile(r'filterctl_(\w+)(?:\{((?:\w+="(?:[^"\\]|\\.)*",?)+)\})? (\S+)')


def rows(site, path):
    reply = site.ask(f"/api/history/{path}")
    assert reply.status == 200, reply.body
    assert re.fullmatch(r'attachment; filename="[\w-]+\.csv"', reply.headers["Content-Disposition"])
    return list(csv.DictReader(io.StringIO(reply.body.decode("utf-8-sig"), newline="")))


def metrics(site):
    lines = site.ask("/metrics").body.decode().splitlines()
    samples = [SAMPLE.fullmatch(line).groups() for line in lines if not line.startswith("#")]
    return {(name, labels): float(value) for name, labels, value in samples}


def test_telemetry_is_thinned_evenly_to_the_fields_asked_for(site):
    found = site.get(f"/api/history/telemetry?{PAST}&limit=4&fields=filtrate_l")
    assert [row["time"][14:19] for row in found] == ["00:00", "01:39", "03:19", "04:59"]
    assert all(list(row["values"]) == ["filtrate_l"] for row in found)


def test_cycles_and_events_are_selected(site):
    assert site.get("/api/history/cycles?cycle=2&fields=cycle") == [{"cycle": 2}]
    assert site.get("/api/history/cycles?cycle=99") == []
    (newest,) = site.get(f"/api/history/events?{PAST}&kinds=service&limit=1")
    assert newest["message"] == "=note 449, é"


def test_a_long_answer_is_compressed(site):
    reply = site.ask(f"/api/history/telemetry?{PAST}&limit=300", {"Accept-Encoding": "gzip"})
    assert len(json.loads(gzip.decompress(reply.body))) == 300


@pytest.mark.parametrize(
    ("query", "said"),
    [
        ("telemetry?limit=501", "1 to 500"),
        ("telemetry?cycle=1%20OR%201", "whole number"),
        ("telemetry?start=2026-03-01T06:00", "zone"),
        ("telemetry?start=2026-03-02T00:00Z&end=2026-03-01T00:00Z", "Swap"),
        ("telemetry?form=now", "not a parameter"),
        ("events?cycle=1", "does not apply"),
        ("cycles?kinds=trip", "only to events"),
        ("events.csv?limit=5", "not a parameter"),
    ],
)
def test_a_bad_query_is_explained(site, query, said):
    reply = site.ask(f"/api/history/{query}")
    assert reply.status == 400
    assert said in reply.json()["error"]


def test_downloads_are_whole_and_in_order(site):
    assert [row["message"] for row in rows(site, f"events.csv?{PAST}")] == [
        f"'=note {n}, é" for n in range(450)
    ]
    cycles = rows(site, "cycles.csv")
    assert [(c["cycle"], c["feed_s"], c["tonnes_per_h"]) for c in cycles] == [
        (number, "60", "9.5") for number in "123"
    ]
    assert len(rows(site, "telemetry.csv?cycle=2")) == 100


@pytest.mark.parametrize("note", ["=1+1", "@SUM(A1)", "\t-2+3", '+a,"b"\r=c'])
def test_a_note_stays_text_in_a_spreadsheet(site, note):
    assert site.command("stop", note=note)["ok"]
    assert rows(site, "commands.csv")[-1]["note"] == f"'{note}"


def test_health_and_metrics_tell_when_the_loop_is_silent(site):
    assert site.get("/healthz")["ok"]
    live = metrics(site)
    assert live["up", None] == live["state", 'unit="filter",state="idle"'] == 1
    assert 0 < live["signal", 'signal="froth_height_m"'] < 1.4
    assert any(MARKUP.replace('"', '\\"') in labels for name, labels in live if name == "info")
    site.gateway.process.send_signal(signal.SIGSTOP)
    try:
        wait_for(lambda: site.ask("/healthz").status == 503)
        silent = metrics(site)
    finally:
        site.gateway.process.send_signal(signal.SIGCONT)
    assert silent["up", None] == 0
    assert not any(name == "signal" for name, _ in silent)
    wait_for(lambda: site.ask("/healthz").status == 200)


def test_stalled_clients_keep_nobody_from_stopping_the_plant(site):
    with contextlib.ExitStack() as stack:

        def stall(request):
            client = stack.enter_context(socket.socket())
            client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
            client.connect(("127.0.0.1", site.port))
            client.sendall(request)

        for _ in range(3):
            stall(b"GET /api/history/telemetry.csv HTTP/1.1\r\nHost: localhost\r\n\r\n")
        stall(b"GET /static/chart.js HTTP/1.1\r\nHost: localhost\r\n\r\n" * 100)
        for _ in range(MAX_CONNECTIONS + 10):
            stall(b"GET / HTTP/1.1\r\nHost: 127.")
        assert site.command("stop")["ok"]
        assert site.get("/api/history/cycles?limit=1")[0]["cycle"] == 3
    wait_for(lambda: site.ask("/api/history/cycles.csv").status == 200)


def test_serving_every_route_loads_no_numpy(site):
    for kind in ("telemetry", "events", "cycles", "commands"):
        assert site.ask(f"/api/history/{kind}.csv?{PAST}").status == 200
        assert site.ask(f"/api/history/{kind}").status == 200
    (uplink,) = site.gateway.uplinks()
    assert "numpy" not in Path(f"/proc/{uplink}/maps").read_text()
    assert "numpy" in Path(f"/proc/{site.gateway.process.pid}/maps").read_text()


def test_trends_totals_entries_and_reports_are_served_without_numpy(site):
    trend = site.get(f"/api/trend?{PAST}&fields=feed_pressure_kpa")
    assert max(trend["signals"]["feed_pressure_kpa"]["greatest"]) == 300
    assert site.get(f"/api/totals?{PAST}")["cycles"] == 3
    for query in (f"shift?{PAST}", "cycle?cycle=2"):
        reply = site.ask(f"/api/report/{query}")
        assert reply.status == 200
        assert "script-src" not in reply.headers["Content-Security-Policy"]
        assert MARKUP.encode() not in reply.body
    for query, said in (("shift", "start is missing"), ("cycle?cycle=99", "99")):
        error = site.ask(f"/api/report/{query}").json()["error"]
        assert said in error
        framed = site.ask(f"/api/report/{query}", {"Accept": "text/html"})
        assert (framed.headers.get_content_type(), framed.body.decode()) == ("text/plain", error)

    for number in (1, 2):
        assert site.command("float", id=number, value_m=0.8)["ok"]
    assert not site.command("float", id=3, value_m=80)["ok"]
    assert site.command("withdraw", of=2)["ok"]
    wait_for(lambda: [entry["ack"]["id"] for entry in site.get("/api/entries")] == [1])
    (uplink,) = site.gateway.uplinks()
    assert "numpy" not in Path(f"/proc/{uplink}/maps").read_text()


def test_the_manuals_config_loads_and_a_bad_shift_is_explained(tmp_path):
    manuals = tomllib.loads(blocks("page.md", "toml")[0])
    assert load_config(write_config(tmp_path, LEAF, manuals)).web.pressure_unit == "bar"
    for starts in ([], ["7"], ["24:00"]):
        with pytest.raises(InputError, match="times of day"):
            load_config(write_config(tmp_path, LEAF, {"web": {"shift_starts": starts}}))
