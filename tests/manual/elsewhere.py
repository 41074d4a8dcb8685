"""The few things that a page prints and that cannot be run here, with what stands in for that."""

import ast
import os
import re
import shlex
import subprocess

from tests.support.paths import ROOT

NOT_RUN = {
    " a thread per port ": "a diagram",
    "gateway ─┐": "a diagram",
    "                       RS-485:": "a diagram",
    "dtoverlay=": "only a Raspberry Pi's firmware reads it",
}


def _calls(path, function):
    """The texts that are given, written out in full, to this function."""
    calls = (node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Call))
    return {
        argument.value
        for call in calls
        if getattr(call.func, "id", None) == function
        for argument in call.args
        if isinstance(argument, ast.Constant)
    }


def _is_typed_on_the_gateway(command):
    """It needs root, systemd or udev, which `make gateway-test` has."""
    assert command in _calls(ROOT / "tests/gateway/on_debian.py", "typed"), "Not in on_debian.py"


def _is_run_by_ci(command):
    """It would run this test again."""
    assert re.search(rf"(?m)^{command}( +#.*)?$", (ROOT / ".ci/run").read_text()), "Not in .ci/run"


def _is_staged_by_the_installs_test(command):
    """It builds a whole environment, which once is enough."""
    path = ROOT / "tests/test_install.py"
    assert "install" in _calls(path, "make")
    assert "DESTDIR=" in path.read_text()


def _leads_to_a_trial(command):
    """It takes from minutes to hours, so make only says what it would run."""
    make, *words = shlex.split(command.removeprefix("sudo "))
    alone = {"PATH": os.environ["PATH"]}  # without the ARGS of a make that runs the tests
    plan = subprocess.run([make, "-n", *words], cwd=ROOT, env=alone, capture_output=True, text=True)
    assert plan.returncode == 0, plan.stderr
    for module, parts in re.findall(r"-m (benchmarks[\w.]*)((?: [a-z][\w-]*)*)", plan.stdout):
        stem = ROOT / module.replace(".", "/")
        source = (stem / "__main__.py" if stem.is_dir() else stem.with_suffix(".py")).read_text()
        assert [part for part in parts.split() if f'"{part}"' not in source] == []


_TRIALS = "bench|figures|soak|fuzz|fleet|dependencies|test-lowest|gateway-test"
_ELSEWHERE = {
    rf"(sudo )?make ({_TRIALS})( .*)?": _leads_to_a_trial,
    r"make (lint|test)": _is_run_by_ci,
    r"make install DESTDIR=\S+": _is_staged_by_the_installs_test,
    r"sudo .*|ls /dev/serial/by-id": _is_typed_on_the_gateway,
}


def check_for(command):
    """None for a command that is to be run here."""
    return next((check for form, check in _ELSEWHERE.items() if re.fullmatch(form, command)), None)
