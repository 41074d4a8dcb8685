from types import SimpleNamespace

import pytest

from firmware_py import Bench
from tests.mock.rigs import example, without
from tests.support import sites
from tests.support.manual import blocks


@pytest.mark.parametrize("feed", blocks("flow-control.md", "toml"))
def test_the_manuals_feeds_run(tmp_path, feed):
    (tmp_path / "plant.toml").write_text(without(sites.cell(), "feed") + feed)
    with Bench(tmp_path / "plant.toml", remember=False) as bench:
        assert bench.command({"action": "start"})["ok"]
        bench.run(30)
        values = bench.telemetry[-1]["values"]
        assert bench.plant.filter.flow_l_min == pytest.approx(values["flow_set_l_min"], rel=0.1)


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (None, "returned None. Return a dict of the inputs: feed_pressure_kpa, filtrate_mass_kg"),
        ((100.0, 0.2), "Return a dict"),
        ({"feed_pressure_kpa": "100"}, "'100' for feed_pressure_kpa"),
        ({"filtrate_mass_kg": (-1) ** 0.5}, "for filtrate_mass_kg. Return a real number"),
    ],
)
def test_a_plant_that_returns_the_wrong_thing_is_told_what_to_return(tmp_path, returned, message):
    (tmp_path / "plant.toml").write_text(example("lab-filter"))
    plant = SimpleNamespace(step=lambda dt_s, outputs: returned)
    with pytest.raises(TypeError, match=message):
        Bench(tmp_path / "plant.toml", plant=plant, remember=False).run(1)
