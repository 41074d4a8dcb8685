"""The TOML config: its tables, and reading it with errors that name the key and the remedy."""

from firmware_py.config.loader import load_config, parse_config
from firmware_py.config.root import Config

__all__ = ["Config", "load_config", "parse_config"]
