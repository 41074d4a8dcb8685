"""Checks across the config's tables."""

from firmware_py.config.root import Config
from hal.settings import check_wiring


def check_config(config: Config) -> None:
    check_wiring(config.buses, config.inputs, config.outputs)
