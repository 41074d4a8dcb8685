"""From a file to a checked config. Nothing here touches hardware."""

from pathlib import Path

from firmware_py.config.root import Config
from firmware_py.config.rules import check_config
from firmware_py.config.toml import convert, parse_toml, read_text
from firmware_py.errors import InputError


def load_config(path: Path) -> Config:
    return parse_config(read_text(path), path)


def parse_config(text: str, path: Path) -> Config:
    """`path` names the text in errors, and its folder is where relative paths start."""
    config = convert({"gateway": {}} | parse_toml(text, path), Config, path)
    try:
        check_config(config)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    return config
