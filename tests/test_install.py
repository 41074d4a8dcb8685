"""The package and the service, installed away from the checkout."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support.paths import FILTERCTL, ROOT

UNIT = ROOT / "systemd" / "filterctl.service"


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.fixture
def systemd_analyze():
    return shutil.which("systemd-analyze") or pytest.skip("systemd is not installed")


def test_the_unit_verifies_and_is_hardened(systemd_analyze, tmp_path):
    unit = tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace("/opt/filterctl/bin/filterctl", str(FILTERCTL)))
    verified = run(systemd_analyze, "verify", "--recursive-errors=no", unit)
    assert verified.stdout + verified.stderr == ""
    run(systemd_analyze, "security", "--offline=true", "--threshold=20", unit)


@pytest.mark.timeout(500)
def test_install_runs_upgrades_and_uninstalls_without_touching_config_or_data(tmp_path):
    root = tmp_path / "root"
    config, data = root / "etc/filterctl/plant.toml", root / "var/lib/filterctl/kept"

    def make(target):
        return ("make", "-C", ROOT, target, f"DESTDIR={root}", f"PYTHON={sys.executable}")

    run(*make("install"))
    (config.parent / "state" / "kept").write_text("history")
    config.write_text(mine := config.read_text() + "# this site's\n")
    run(*make("install"))
    (release,) = (root / "opt/filterctl/releases").iterdir()
    program = root / "usr/local/bin/filterctl"
    assert program.read_text().startswith(f"#!/{release.relative_to(root)}/bin/python")
    assert (root / "etc/systemd/system/filterctl.service").read_text() == UNIT.read_text()

    installed = (release / "bin/python", "-P", program)
    away = {"cwd": tmp_path, "env": {"PATH": os.environ["PATH"]}}
    (tmp_path / "press.toml").write_text(run(*installed, "init", "press-filter", **away).stdout)
    run(*installed, "simulate", "press.toml", "--duration-s", "120", "--out", "run.csv", **away)
    assert len((tmp_path / "run.csv").read_text().splitlines()) == 121
    shipped = {p.name for p in release.glob("lib/*/site-packages/firmware_py/**/*.*")}
    needed = {p.name for p in ROOT.glob("firmware_py/**/*.*") if p.suffix != ".pyc"}
    assert needed <= shipped

    run(*make("uninstall"))
    assert {path for path in root.rglob("*") if path.is_file()} == {config, data}
    assert (config.read_text(), data.read_text()) == (mine, "history")


def test_python_controls_package_is_refused_clearly(tmp_path):
    (tmp_path / "control").mkdir()
    (tmp_path / "control" / "__init__.py").touch()
    done = subprocess.run(
        [FILTERCTL, "check", "plant.toml"],
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 1
    assert "virtual environment of its own" in done.stderr
