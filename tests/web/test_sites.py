"""Each kind of site shows what it has, and every view is within reach on the smallest screens."""

import pytest
from playwright.sync_api import expect

from tests.support.browser import PANEL, PHONE, Visit, viewport
from tests.support.paths import ROOT
from tests.support.waiting import wait_for
from tests.web.rig import Virtual, demo_plant, example

FILTER = [
    *("Now", "Alarms", "Trends", "Shift", "History"),
    *("Set points", "Diagnosis", "Instruments", "Engineer"),
]
NO_TOKEN = {"web": {"token_file": None}}
SITES = {
    "lab": ("lab-filter", {}, FILTER, ["Start", "Stop"], "flow_l_min", "froth_height_m"),
    "column": (
        *("flotation-column", {}, [v for v in FILTER if v not in ("History", "Diagnosis")]),
        *(["Start", "Stop"], "froth_height_m", "feed_pressure_kpa"),
    ),
    "PLC": ("plc-press", {}, FILTER, ["Mark start", "Mark end"], "feed_m3", "regulator_kpa"),
    "read-only": ("press-filter", NO_TOKEN, FILTER, [], "air_pressure_kpa", "froth_height_m"),
}
OUT_OF_REACH = """() => [...document.querySelectorAll("a, button, select, input, td, .readout")]
    .map((part) => [part.closest(".tick") ?? part, !part.matches("td, .readout")])
    .filter(([part, isTarget]) => {
        const {width, height, left, right} = part.getBoundingClientRect();
        const isSmall = isTarget && Math.min(width, height) < 44;
        return part.checkVisibility() && (isSmall || left < 0 || right > innerWidth);
    })
    .map(([part]) => part.outerHTML.slice(0, 200))"""
# The page's clock is stopped meanwhile, or on a slow machine it would dim itself as out of date.
SERIOUS = """async () => {
    const {gateway, redraw} = await import("./static/gateway.js");
    while (gateway.link !== "live") await new Promise((resume) => setTimeout(resume, 100));
    const nowMs = performance.now() - 1000;
    performance.now = () => nowMs;
    redraw();
    const {violations} = await axe.run({resultTypes: ["violations"], iframes: false});
    delete performance.now;
    return violations
        .filter(({impact}) => ["serious", "critical"].includes(impact))
        .map(({id, nodes}) => `${id}: ${nodes[0].html} ${nodes[0].failureSummary}`);
}"""


def drawn(visit):
    expect(visit.view).not_to_contain_text("Loading")
    assert not {"undefined", "NaN", "null", "false"} & set(visit.view.inner_text().split())


@pytest.mark.parametrize("kind", SITES)
def test_a_site_shows_what_it_has(browser, tmp_path, kind):
    name, changes, views, buttons, present, absent = SITES[kind]
    with Virtual(tmp_path, example(name), changes) as site, Visit(browser, site.address) as visit:
        assert visit.views() == views
        assert visit.page.locator("#units button").all_inner_texts() == buttons
        expect(visit.page.locator("#header")).to_contain_text("Simulated")
        expect(visit.readout(present)).to_be_visible()
        expect(visit.readout(absent)).to_have_count(0)
        for view in views:
            visit.open(view)
            drawn(visit)
        assert visit.errors == []


def test_every_view_is_within_reach_and_axe_finds_nothing_serious(browser, tmp_path):
    axe = ROOT / "tests/node_modules/axe-core/axe.min.js"
    if not axe.exists():
        pytest.skip("axe-core is not installed: run make tests/node_modules")
    with Virtual(tmp_path, demo_plant(), hours_ago=0.2) as site:
        site.cycle()
        site.send("start")
        site.run_to("press", 5)
        with Visit(browser, site.address, PHONE) as visit:
            for signal in ("feed_pressure_kpa", "air_pressure_kpa", "filtrate_l"):
                expect(visit.readout(signal)).to_be_in_viewport(ratio=1)
            wait_for(lambda: visit.view.bounding_box()["height"] > 0.8 * PHONE[1])
            visit.page.set_viewport_size(viewport(PANEL))
            for part in visit.view.locator(".plant > .card").all():
                expect(part).to_be_in_viewport(ratio=1)

            site.do(lambda bench: bench.plant.inject("sensor_failed", signal="press_pressure_kpa"))
            site.run(15)
            expect(visit.banner).to_contain_text("tripped")
            visit.page.evaluate(axe.read_text())

            def check(scheme):
                for size in (PHONE, PANEL):
                    visit.page.set_viewport_size(viewport(size))
                    assert visit.page.evaluate(OUT_OF_REACH) == []
                visit.page.emulate_media(color_scheme=scheme)
                assert visit.page.evaluate(SERIOUS) == []

            for index, view in enumerate(FILTER):
                visit.open(view)
                drawn(visit)
                check(("light", "dark")[index % 2])
            visit.open("Now")
            visit.press("Enter float reading")
            check("dark")
            assert visit.errors == []


def test_a_view_that_cannot_be_fetched_spoils_no_other_and_offers_a_reload(browser, tmp_path):
    with Virtual(tmp_path, example("lab-filter")) as site, Visit(browser, "about:blank") as visit:
        visit.page.route("**/view-shift.js", lambda route: route.abort())
        visit.page.goto(site.address)
        expect(visit.readout("flow_l_min")).to_be_visible()
        visit.open("Shift")
        expect(visit.view).to_contain_text("could not be loaded")
        visit.page.unroute("**/view-shift.js")
        visit.press("Reload")
        expect(visit.view.get_by_role("heading").first).to_be_visible()
