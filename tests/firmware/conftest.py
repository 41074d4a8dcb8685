import contextlib

import pytest

from firmware_py import Bench
from tests.support.configs import Rig, write_config


@pytest.fixture
def bench_of(tmp_path):
    """Opens a Bench on a Rig, from layers of config. Each call is a restart of the one before."""
    with contextlib.ExitStack() as previous:

        def open_bench(*layers, plant=None):
            previous.close()
            return previous.enter_context(Bench(write_config(tmp_path, *layers), plant or Rig()))

        yield open_bench
