"""Running the plant from Now, in Chromium and virtual time."""

import re
import tomllib

from playwright.sync_api import expect

from tests.support.browser import Visit
from tests.support.configs import LEAF, PRESS, Rig
from tests.support.manual import blocks
from tests.web.rig import Virtual, demo_plant


def commands(visit):
    return visit.view.get_by_role("region", name="Filter").locator(".commands button:visible")


def doing(visit):
    return visit.page.locator(".filter .doing")


def test_a_whole_cycle_with_a_sites_own_steps(browser, tmp_path):
    manuals = tomllib.loads(blocks("cycle.md", "toml")[0])
    with Virtual(tmp_path, manuals) as site, Visit(browser, site.address) as visit:
        steps = ["Close", "Clamp", "Feed", "Core blow", "Discharge", "Clear belt"]
        expect(visit.view.get_by_role("listitem")).to_have_text(steps)
        expect(visit.device("curtain_clear")).to_have_text("Curtain clear Yes")
        visit.press("Start filter")
        visit.choose("Recipe", "Thin cake")
        visit.fill("Run's name", "Night 1")
        visit.confirm("Start now")
        site.run_to("close", 1)
        expect(doing(visit)).to_contain_text(re.compile("waiting for plates closed.*Thin cake"))
        skip = visit.page.get_by_role("button", name="Skip filter")
        expect(skip).to_be_disabled()
        expect(visit.view).to_contain_text("Skip: Close waits for plates closed")
        skip.dispatch_event("click")
        expect(visit.notice).to_contain_text("cannot be skipped")
        visit.press("Dismiss")

        for stage, on, contents in (
            ("clamp", ["clamp_pump"], "Empty"),
            ("feed", ["feed_valve", "feed_pump"], "Filling"),
            ("core_blow", ["core_air_valve"], "Cake inside"),
        ):
            site.run_to_open(on[0])
            title = stage.replace("_", " ").capitalize()
            expect(visit.view.locator("[aria-current=step]")).to_have_text(title)
            expect(visit.view.locator(".contents")).to_have_text(contents)
            for name in manuals["outputs"]:
                said = "Open|On" if name in on else "Shut|Off"
                expect(visit.device(name).locator(".position")).to_have_text(re.compile(said))

        visit.press("Hold filter")
        expect(visit.state("filter")).to_have_text("Held")
        expect(visit.device("core_air_valve")).to_contain_text("Shut")
        visit.press("Resume filter")
        visit.confirm("Resume now")
        visit.press("Finish filter")
        visit.confirm("Finish cycle")
        expect(doing(visit)).to_contain_text("Stops after this cycle")
        expect(visit.view.get_by_role("button", name="Finish filter")).to_have_count(0)
        visit.press("Skip filter")
        visit.confirm("Skip now")
        expect(doing(visit)).to_contain_text(re.compile("Discharge.*waiting for the supplies"))
        site.run_to_open("discharge")
        expect(visit.view.locator(".contents")).to_have_text("Open")
        site.run_to(None)
        expect(visit.view.locator(".contents")).to_have_text("Empty")
        expect(doing(visit)).not_to_contain_text("Stops after")
        expect(visit.view.locator("[data-key=cake]")).to_contain_text("Cycle 1")
        assert [(c["recipe"], c["name"]) for c in site.bench.cycles] == [("thin_cake", "Night 1")]
        assert visit.errors == []


def test_from_a_trip_to_an_empty_filter_whose_cake_counts(browser, tmp_path):
    with Virtual(tmp_path, demo_plant()) as site, Visit(browser, site.address) as visit:
        site.send("start")
        site.run_to("press", 8)
        site.do(lambda bench: bench.plant.inject("overpressure", signal="press_pressure_kpa"))
        site.run(10)
        expect(visit.banner).to_contain_text(re.compile(r"Filter tripped.*: press pressure is \d+"))
        expect(visit.view.locator(".contents")).to_have_text("Cake inside")
        site.do(lambda bench: bench.plant.clear())
        visit.press("Vent filter")
        visit.confirm("Vent now")
        assert site.history.commands()[-1]["command"]["action"] == "vent"
        site.run(60)
        visit.press("Reset filter")
        visit.confirm("Reset now")
        offered = ["Vent", "Discharge", "Confirm empty", "Manual"]
        expect(commands(visit)).to_have_text(offered)
        expect(visit.page.get_by_role("button", name="Resume filter")).to_be_enabled()

        start, end = site.bench.telemetry[0]["time"], site.get("/api/now")["time"]
        shift = f"/#shift?start={start}&end={end}"
        visit.page.goto(site.origin + shift)
        tonnes = visit.view.locator("[data-key='Dry solids'] .value")
        expect(tonnes).to_have_text("0 t")
        visit.open("Now")
        visit.press("Discharge filter")
        visit.page.get_by_label("I have read a gauge").check()
        visit.confirm("Discharge now")
        assert site.history.commands()[-1]["command"]["vented"] is True
        site.run_to_open("discharge")
        expect(visit.device("vent_valve")).to_contain_text("Open")
        site.run_to(None)
        expect(visit.view.locator(".contents")).to_have_text("Empty")
        expect(doing(visit)).not_to_contain_text("Stops after")

        visit.page.goto(site.origin + shift)
        expect(tonnes).to_have_text(f"{site.bench.cycles[-1]['dry_solids_kg'] / 1000:.2f} t")
        expect(visit.view.locator("[data-key='Time lost']")).to_contain_text("Overpressure")
        visit.follow("Report")
        expect(visit.page.frame_locator("iframe").locator("body")).to_contain_text("Overpressure")
        visit.press("Back")
        visit.press("Earlier shift")
        expect(visit.view.get_by_role("heading").first).to_have_text(
            re.compile("06:00 to 14:00|14:00 to 22:00|22:00 to 06:00")
        )

        site.send("start")
        site.run_to("feed", 10)
        site.send("stop", unit="filter")
        site.send("vent")
        site.run(60)
        visit.open("Now")
        visit.press("Confirm empty filter")
        visit.confirm("It is empty")
        expect(visit.view.locator(".contents")).to_have_text("Empty")
        assert visit.errors == []


def test_manual_control_from_a_panel_with_no_keyboard(browser, tmp_path):
    with Virtual(tmp_path, demo_plant()) as site, Visit(browser, site.address) as visit:
        visit.press("Manual filter")
        visit.choose("Output", "Press valve: open")
        visit.press("Drive now")
        expect(visit.page.get_by_role("dialog").get_by_role("alert")).to_contain_text("empty")
        visit.choose("Output", "Conveyor: on")
        visit.tap_keys("25⌫0")
        visit.confirm("Drive now")
        expect(visit.state("filter")).to_have_text("Manual")
        expect(visit.device("conveyor")).to_have_text("Conveyor OnManual")
        assert site.history.commands()[-1]["command"]["for_s"] == 20
        site.run(20)
        expect(visit.device("conveyor")).to_have_text("Conveyor Off")

        visit.press("Manual column")
        visit.tap_keys("37.5")
        visit.confirm("Set valve")
        expect(visit.state("column")).to_have_text("Manual")
        assert site.bench.outputs["tailings_valve_pct"] == 37.5
        visit.press("Auto column")
        visit.confirm("Start now")
        expect(visit.state("column")).to_have_text("Running")

        site.do(lambda bench: bench.plant.inject("sensor_failed", signal="column_p1_kpa"))
        site.run(10)
        expect(visit.state("column")).to_contain_text("Tripped")
        visit.press("Manual column")
        expect(visit.page.get_by_role("dialog")).to_contain_text("This ends the trip.")
        visit.confirm("Set valve")
        expect(visit.state("column")).to_have_text("Manual")
        assert visit.errors == []


def test_a_valve_is_shown_as_commanded_and_as_confirmed(browser, tmp_path):
    plant = Rig()
    with Virtual(tmp_path, PRESS, plant=plant) as site, Visit(browser, site.address) as visit:
        plant.forced["feed_valve_open"] = 0
        site.send("start")
        expect(visit.device("feed_valve")).to_have_text("Feed Shuttold: open")
        plant.silent.add("air_valve_open")
        site.run(30)
        expect(visit.device("air_valve")).to_contain_text("Unknown")
        expect(visit.banner).to_contain_text("tripped")
        assert "_" not in visit.banner.inner_text()


def test_pressures_in_bar_and_a_saturated_transmitter(browser, tmp_path):
    plant = Rig()
    layer = {"web": {"pressure_unit": "bar"}, "inputs": {"feed_pressure_kpa": {"range": [0, 700]}}}
    with Virtual(tmp_path, LEAF, layer, plant=plant) as site, Visit(browser, site.address) as visit:
        visit.open("Set points")
        visit.press("Change feed pressure")
        visit.fill("New value (bar)", "9")
        visit.press("Set")
        refusal = r"Feed pressure cannot be 9\sbar. Choose from 0.04 to 6\sbar"
        expect(visit.page.get_by_role("dialog")).to_contain_text(re.compile(refusal))
        visit.fill("New value", "3,5")
        visit.confirm("Set")
        assert site.overview["settings"]["feed.pressure_kpa"] == 350

        visit.open("Now")
        plant.forced["feed_pressure_kpa"] = 123
        site.run(2)
        expect(visit.readout("feed_pressure_kpa")).to_contain_text("1.23 barlimit 6.60")
        plant.forced["feed_pressure_kpa"] = 700
        site.run(2)
        expect(visit.readout("feed_pressure_kpa")).to_contain_text(
            re.compile("≥7.00 bar.*Saturated")
        )
        expect(visit.banner).to_contain_text("its limit of 6.6 bar")
        for view in ("Alarms", "Trends", "Instruments"):
            visit.open(view)
            expect(visit.view).to_contain_text("bar")
            assert "kPa" not in visit.view.inner_text()
        expect(visit.view).to_contain_text("top of its range")
