"""An operator's work, in Chromium."""

import re
import signal
import tomllib
from datetime import UTC, datetime, timedelta
from urllib.parse import urlsplit

from playwright.sync_api import expect

from firmware_py import Bench
from tests.support.browser import Demo, Visit
from tests.support.configs import LEAF, mocks
from tests.support.paths import ROOT
from tests.support.waiting import wait_for
from tests.web.rig import MARKUP, TOKEN, Client, Served


def shown(visit, name):
    digits = re.match(r"[\d.]+", visit.readout(name).locator(".value").inner_text())
    return float(digits[0]) if digits else 0


def test_a_shift_on_the_demo_from_start_to_trip_and_reset(browser, tmp_path):
    with (
        Demo(tmp_path, "--port", "0", "--past-cycles", "1") as demo,
        Visit(browser, demo.address) as visit,
    ):
        gateway = Client(urlsplit(demo.address).port)
        expect(visit.state("filter")).to_have_text("Running")
        assert "token" not in visit.page.url
        visit.press("Stop filter")
        expect(visit.state("filter")).to_have_text("Idle")
        visit.press("Start filter")
        visit.confirm("Start now")
        expect(visit.state("filter")).to_have_text("Running")
        expect(visit.page.locator("#units")).to_contain_text("cycle 3, feed")
        first_kpa = shown(visit, "feed_pressure_kpa")
        wait_for(lambda: shown(visit, "feed_pressure_kpa") > min(first_kpa + 50, 450))
        expect(visit.view.locator("[data-key=Pressure] .plot .line").first).to_be_attached()

        visit.press("Enter float reading")
        visit.fill("Froth height", "0,83")
        visit.confirm("Enter reading")
        expect(visit.view).to_contain_text("Last float reading: 0.83 m")
        visit.press("Enter moisture")
        visit.fill("Moisture", "13,1")
        visit.fill("Of cycle", "1")
        visit.confirm("Enter result")
        entered = wait_for(lambda: gateway.get("/api/history/events?kinds=moisture")[1:])
        assert [(event["cycle"], event["value_pct"]) for event in entered] == [(1, 13.1)]

        visit.open("Simulator")
        visit.press("Inject overpressure")
        expect(visit.state("filter")).to_have_text("Tripped")
        expect(visit.banner).to_contain_text(re.compile(r"Filter tripped.*pressure.*\d+ kPa"))
        expect(visit.state("column")).to_have_text("Running")
        visit.press("Clear faults")
        wait_for(lambda: gateway.get("/api/now")["telemetry"]["values"]["feed_pressure_kpa"] < 20)
        visit.press("Reset filter")
        visit.confirm("Reset now")
        expect(visit.state("filter")).to_have_text("Idle")
        expect(visit.banner).to_be_empty()
        visit.open("Alarms")
        expect(visit.view.get_by_role("row")).to_contain_text(["Reset", "Trip"])

        visit.open("Simulator")
        visit.press("Inject sensor silent")
        visit.open("Now")
        expect(visit.readout("filter_gain_kg")).to_contain_text(re.compile("No reply|Stale"))
        wait_for(lambda: len(gateway.get("/api/now")["overview"]["alarms"]) >= 8)
        visit.open("Alarms")
        expect(visit.view).to_contain_text(re.compile(r"([89]|\d\d) are new"))
        visit.press("Acknowledge all")
        expect(visit.view.get_by_text("· acknowledged").nth(7)).to_be_attached()
        assert visit.errors == []
        assert {urlsplit(url).netloc for url in visit.requests} == {urlsplit(demo.address).netloc}


def press_with_a_leak(folder):
    """The demo's press, after enough cycles to learn from and then one with a fault."""
    plant = tomllib.loads((ROOT / "firmware_py/demo/plant.toml").read_text())
    unwired = {"buses": None, "inputs": None, "outputs": None, "column": None}
    mocked = {
        side: mocks(*(name for name in plant[side] if not name.startswith(("column", "tailings"))))
        for side in ("inputs", "outputs")
    }
    site = Served(folder, plant, unwired, mocked, {"cycle": {"repeat": False}})
    with Bench(site.config, start_time=datetime.now(UTC) - timedelta(hours=1)) as bench:
        for cycle in range(1, 13):
            if cycle == 12:
                bench.plant.inject("diaphragm_leak", 0.12)
            bench.command({"action": "start"})
            while len(bench.cycles) < cycle:
                bench.run(1)
            found_pct = bench.plant.cakes[-1].moisture_pct
            if cycle < 12:
                bench.command({"action": "moisture", "cycle": cycle, "value_pct": found_pct})
    for file in (site.state / "bench").iterdir():
        file.rename(site.state / file.name)
    return site


def test_advice_diagnosis_and_history_are_read_and_acted_on(browser, tmp_path):
    with press_with_a_leak(tmp_path) as site, Visit(browser, site.address) as visit:
        visit.open("Diagnosis")
        expect(visit.view).to_contain_text(re.compile(r"Leaking diaphragm\d+ %.*below normal"))
        visit.press("No")
        visit.press("Record finding")
        visit.page.get_by_label("Finding").last.select_option("diaphragm_leak")
        visit.confirm("Record")
        expect(visit.view).to_contain_text("Confirmed: Leaking diaphragm")

        visit.open("Alarms")
        visit.press("Acknowledge")
        expect(visit.view).to_contain_text("· acknowledged")

        visit.open("Diagnosis")
        visit.press("Replaced: Diaphragms")
        visit.confirm("Record replacement")
        expect(visit.view.locator("[data-key=diaphragm]")).to_contain_text("Diaphragms0 of")

        visit.open("Set points")
        visit.press("Accept advice")
        visit.confirm("Accept now")
        expect(visit.view).to_contain_text("from the optimiser")

        visit.open("History")
        for title in ("Production", "Moisture", "Cost", "Cloth resistance"):
            expect(visit.view.get_by_role("img", name=title)).to_be_visible()
        visit.press("Overlay cycle 4")
        expect(visit.view.locator("[data-key=Filtrate] .plot .line")).to_have_count(4)
        with visit.page.expect_download() as download:
            visit.page.get_by_role("link", name="Cycles CSV").click()
        assert len(download.value.path().read_text().splitlines()) == 1 + 12
        done = {c["command"]["action"] for c in site.get("/api/history/commands") if c["ack"]["ok"]}
        assert done >= {"answer", "confirm_fault", "acknowledge", "replace_part", "accept_advice"}
        assert visit.errors == []


def test_unlocking_bad_entries_and_markup(browser, site):
    with Visit(browser, site.origin) as visit:
        expect(visit.page.get_by_role("heading", level=1)).to_contain_text(MARKUP)
        visit.open("Set points")
        visit.press("Change feed pressure")
        dialog = visit.page.get_by_role("dialog")
        visit.fill("Token", "not the token at all")
        dialog.get_by_role("button", name="Unlock").click()
        expect(dialog).to_contain_text("not this gateway's token")
        visit.fill("Token", TOKEN)
        dialog.get_by_role("button", name="Unlock").click()
        for typed, said in (("3 bar", "number alone"), ("", "number alone"), ("9000", "600")):
            visit.fill("New value", typed)
            visit.press("Set")
            expect(dialog.get_by_role("alert")).to_contain_text(said)
        visit.fill("New value", "312,5")
        visit.fill("Note", MARKUP)
        visit.confirm("Set")
        expect(visit.view).to_contain_text("312.5 kPa")
        visit.open("Alarms")
        visit.press("Commands")
        expect(visit.view.locator(".note")).to_have_text(MARKUP)
        assert visit.page.locator("img").count() == 0
        assert MARKUP in visit.page.title()
        assert visit.errors == []


def test_bad_values_silence_and_a_lost_connection_look_so_and_recover(browser, tmp_path):
    failed = {"mock": {"fault": "sensor_failed"}}
    with Served(tmp_path, LEAF, failed) as site, Visit(browser, site.address) as visit:
        expect(visit.readout("feed_pressure_kpa").get_by_role("img", name="Alarm")).to_be_visible()
        expect(visit.readout("feed_pressure_kpa").locator(".value")).to_have_count(0)
        site.gateway.process.send_signal(signal.SIGSTOP)
        expect(visit.banner).to_contain_text("The controller is not reporting")
        site.gateway.process.send_signal(signal.SIGCONT)
        site.gateway.end()
        expect(visit.banner).to_contain_text("No connection")
        expect(visit.state("filter")).to_have_text("Unknown")
        visit.press("Stop filter")
        expect(visit.page.get_by_role("status")).to_contain_text("check the plant")
        site.start()
        expect(visit.state("filter")).to_have_text(re.compile("Idle|Tripped"))
        expect(visit.banner).not_to_contain_text("No connection")
