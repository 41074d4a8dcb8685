import re
from types import SimpleNamespace

import pytest

from firmware_py import Bench
from hal.mock.faults import KINDS
from hal.mock.settings import Mock
from tests.mock.rigs import example
from tests.support.paths import ROOT

PAGE = ROOT / "docs" / "simulation.md"


def test_the_manuals_own_tests_pass(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "plant.toml").write_text(example("lab-filter"))
    names = {}
    exec(re.search(r"```python\n(.*?)```", PAGE.read_text(), re.S)[1], names)
    tests = [test for name, test in names.items() if name.startswith("test_")]
    assert len(tests) == 3
    for test in tests:
        test()


def test_the_manual_names_every_key_and_fault():
    page = PAGE.read_text()
    assert [name for name in (*Mock.__struct_fields__, *KINDS) if f"`{name}`" not in page] == []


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
