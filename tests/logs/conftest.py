import pytest

from firmware_py.logs.log import Choices
from firmware_py.logs.reader import read_log


@pytest.fixture
def read(tmp_path):
    def written(content, required=("filtrate_l",), optional=("feed_pressure_kpa",), **choices):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(path, required, optional, Choices(**choices))

    return written
