"""The package and the service, installed away from the checkout, from one wheelhouse."""

import fcntl
import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

import numpy
import pytest

from tests.support.paths import EXAMPLES, FILTERCTL, ROOT

UNIT = ROOT / "systemd" / "filterctl.service"
PIP = (sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check")
BOTH_WORK = """
import control
assert control.tf([1], [1, 2]).poles() == [-2]
from firmware_py import Bench
from control.filtration import cake, simulation, slurries
bench = Bench("lab-filter.toml")
bench.run(3)
assert bench.telemetry
"""


def attempt(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def run(*command, **options):
    done = attempt(*command, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.fixture(scope="session")
def wheelhouse(tmp_path_factory):
    """Wheels of the project, its dependencies and python-control, made once for all workers."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    house = shared / "wheelhouse"
    with (shared / "wheelhouse.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not house.exists():
            source, wheels = copy_of_the_source(base / "source"), base / "wheels"
            run(*PIP, "wheel", "--wheel-dir", wheels, f"{source}[gpio]", "setuptools", "wheel")
            run(*PIP, "download", "--dest", wheels, "--no-deps", "control")
            wheels.rename(house)
    return house


@pytest.fixture
def offline(wheelhouse):
    return os.environ | {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": str(wheelhouse), "PIP_COMPILE": "0"}


def copy_of_the_source(folder):
    uncompiled = shutil.ignore_patterns("__pycache__")
    for package in ("control", "hal", "firmware_py"):
        shutil.copytree(ROOT / package, folder / package, ignore=uncompiled)
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    return folder


@pytest.fixture
def systemd_analyze():
    return shutil.which("systemd-analyze") or pytest.skip("systemd is not installed")


def test_the_unit_verifies_and_is_hardened(systemd_analyze, tmp_path):
    unit = tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace("/opt/filterctl/bin/filterctl", str(FILTERCTL)))
    verified = run(systemd_analyze, "verify", "--recursive-errors=no", unit)
    assert verified.stdout + verified.stderr == ""
    run(systemd_analyze, "security", "--offline=true", "--threshold=20", unit)


@pytest.mark.timeout(900)
def test_install_upgrade_the_way_back_and_uninstall_leave_config_and_data(tmp_path, offline):
    root = tmp_path / "root"
    config, data = root / "etc/filterctl/plant.toml", root / "var/lib/filterctl/kept"
    program, unit = root / "usr/local/bin/filterctl", root / "etc/systemd/system/filterctl.service"
    # As on Python 3.13, the wheelhouse has no lgpio, and the system has its own.
    system = tmp_path / "dist-packages"
    system.mkdir()
    (system / "_lgpio.py").write_text("WHOSE = 'the system'")
    (system / "lgpio.py").write_text("from _lgpio import *")

    def make(*words, how=run, **more):
        places = ("-C", ROOT, f"DESTDIR={root}", f"PYTHON={sys.executable}")
        return how("make", *places, *words, env=offline | more)

    def release():
        return program.resolve().parents[1]

    make("install", "EXTRAS=pi", PYTHONPATH=str(system))
    first = release()
    assert "no earlier version" in make("rollback", how=attempt).stderr
    (config.parent / "state" / "kept").write_text("history")
    config.write_text(mine := config.read_text() + "# this site's\n")
    unit.write_text("the first release's unit")

    failed = make("install", how=attempt, PIP_FIND_LINKS=str(system))
    assert failed.returncode
    assert "Nothing was changed" in failed.stderr
    assert (release(), list(first.parent.iterdir())) == (first, [first])

    make("install", PYTHONPATH=str(system))
    second = release()
    assert set(first.parent.iterdir()) == {first, second} != {first}
    assert program.read_text().startswith(f"#!/{second.relative_to(root)}/bin/python")
    assert unit.read_text() == UNIT.read_text()

    python = (second / "bin/python", "-P")
    away = {"cwd": tmp_path, "env": {"PATH": os.environ["PATH"]}}
    assert run(*python, "-c", "import lgpio; print(lgpio.WHOSE)", **away).stdout == "the system\n"
    (tmp_path / "p.toml").write_text(run(*python, program, "init", "press-filter", **away).stdout)
    run(*python, program, "simulate", "p.toml", "--duration-s", "20", "--out", "run.csv", **away)
    assert len((tmp_path / "run.csv").read_text().splitlines()) == 21
    (site,) = second.glob("lib/*/site-packages")
    for package in ("control", "hal", "firmware_py"):
        needed = {p.relative_to(ROOT) for p in ROOT.glob(f"{package}/**/*.*") if p.suffix != ".pyc"}
        assert {path for path in needed if not (site / path).exists()} == set()

    config.write_text(f"{mine}[only_in_the_new_version]\n")
    assert "Nothing was changed" in make("rollback", how=attempt).stderr
    assert release() == second
    config.write_text(mine)
    make("rollback")
    assert (release(), unit.read_text()) == (first, "the first release's unit")

    make("uninstall")
    assert {path for path in root.rglob("*") if path.is_file()} == {config, data}
    assert (config.read_text(), data.read_text()) == (mine, "history")


class Environment:
    """A new one, which borrows numpy, scipy and the rest from this one, but not the project."""

    def __init__(self, folder, offline):
        venv.create(folder, symlinks=True)
        (self.site,) = folder.glob("lib/*/site-packages")
        (self.site / "borrowed.pth").write_text(str(Path(numpy.__file__).parents[1]))
        self._folder, self._offline = folder, offline

    def install(self, *what):
        pip = (self._folder / "bin/python", "-m", "pip")
        run(*pip, "install", "--no-deps", "--ignore-installed", *what, env=self._offline)

    def check_both_work(self, first=""):
        shutil.copy(EXAMPLES / "lab-filter.toml", self._folder)
        run(self._folder / "bin/python", "-c", first + BOTH_WORK, cwd=self._folder)


@pytest.mark.parametrize("editable", [False, True], ids=["wheel", "editable"])
def test_it_lives_beside_python_control_in_either_order(tmp_path, offline, editable):
    both = Environment(tmp_path / "venv", offline)
    ours = ("--editable", copy_of_the_source(tmp_path / "source")) if editable else ("filterctl",)
    both.install("control")
    for last in (ours, ("control",)):
        both.install(*last)
        both.check_both_work("import control.filtration.cake\n")


def test_it_is_not_hidden_by_python_control_in_another_folder(tmp_path, offline):
    both = Environment(tmp_path, offline)
    (both.site / "ours.pth").write_text(str(ROOT))
    both.install("control")
    both.check_both_work()
