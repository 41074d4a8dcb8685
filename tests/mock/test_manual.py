import re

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
