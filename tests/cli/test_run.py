import os
import pty
import subprocess

import pytest

from tests.support.configs import LEAF, write_config
from tests.support.paths import FILTERCTL


@pytest.mark.parametrize("is_terminal", [True, False])
def test_only_a_person_is_told_that_it_is_running(tmp_path, is_terminal):
    config = write_config(tmp_path, LEAF, {"gateway": {"realtime_priority": 0}})
    ours, theirs = pty.openpty() if is_terminal else os.pipe()
    subprocess.run([FILTERCTL, "run", config, "--duration-s", "0.1"], stderr=theirs, check=True)
    os.write(theirs, b"\n")
    said = os.read(ours, 4096)
    for end in (ours, theirs):
        os.close(end)
    assert (b"Running, until Ctrl-C" in said) == is_terminal
