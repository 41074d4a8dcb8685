"""Each kind of site shows what it has, and every view fits the smallest screens."""

import pytest
from playwright.sync_api import expect

from tests.support.browser import PANEL, PHONE, Visit, viewport
from tests.support.waiting import wait_for
from tests.web.rig import Served, example

FILTER = ["Now", "Set points", "Alarms", "Diagnosis", "History", "Instruments"]
FITS = """() => [...document.querySelectorAll("html, #view, #tabs, #header")]
    .every((part) => part.scrollWidth <= part.clientWidth)"""
NO_TOKEN = {"web": {"token_file": None}}
SITES = {
    "lab": ("lab-filter", {}, FILTER, ["Start", "Stop"], "flow_l_min", "froth_height_m"),
    "column": (
        *("flotation-column", {}, [view for view in FILTER if view != "Diagnosis"]),
        *(["Start", "Stop"], "froth_height_raw_m", "feed_pressure_kpa"),
    ),
    "no outputs": (
        *("press-filter", {"outputs": None}, FILTER),
        *(["Mark start", "Mark end"], "press_pressure_kpa", "regulator_kpa"),
    ),
    "read-only": ("press-filter", NO_TOKEN, FILTER, [], "air_pressure_kpa", "froth_height_m"),
}


@pytest.mark.parametrize("kind", SITES)
def test_a_site_shows_what_it_has(browser, tmp_path, kind):
    name, changes, views, buttons, present, absent = SITES[kind]
    with Served(tmp_path, example(name), changes) as site, Visit(browser, site.address) as visit:
        assert visit.views() == views
        assert visit.page.locator("#units button").all_inner_texts() == buttons
        expect(visit.page.locator("#header")).to_contain_text("Simulated")
        expect(visit.readout(present)).to_be_visible()
        expect(visit.readout(absent)).to_have_count(0)
        for view in views:
            visit.open(view)
            expect(visit.page.locator("#tabs [aria-current]")).to_have_text(view)
            expect(visit.view).not_to_contain_text("Loading")
            assert not {"undefined", "NaN", "null"} & set(visit.view.inner_text().split())
            for size in (PHONE, PANEL):
                visit.page.set_viewport_size(viewport(size))
                wait_for(lambda: visit.page.evaluate(FITS))
        assert visit.errors == []
