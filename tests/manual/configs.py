"""The configs that a page's fragments are laid over."""

import functools
import re
import tomllib

from tests.mock.rigs import example, wired
from tests.support.configs import merged

_HOST = {"host": "127.0.0.1", "tcp_port": 4001}
_MORE = {
    "web": {},
    "buses": {"server": _HOST},
    "inputs": {
        "filtrate_conductivity_ms_cm": {"driver": "mock"},
        "weight_kg": {"driver": "modbus", "bus": "server", "address": 1, "register": 0, "scale": 1},
        "balance_g": {"driver": "balance", "port": "balance"},
    },
}
# Where each key belongs that a page prints without its table.
_HOMES = {
    "gateway": "state_dir",
    "mqtt": "commands",
    "web": "host allowed_hosts",
    "slurry": "filtrate_density_kg_m3",
    "feed": "target_filtrate_kg",
    "dry": "until",
    "mock": "filter column",
    "inputs.filtrate_conductivity_ms_cm": "driver",
    "inputs.feed_pressure_kpa": "calibration current_loop",
    "inputs.weight_kg": "sign no_value word_order",
    "inputs.balance_g": "mode command unit",
    "inputs.estop": "active_high",
    "outputs.vent_valve": "held safe read_back",
}


def named(name):
    return tomllib.loads(example(name))


@functools.cache
def with_every_table():
    return merged(tomllib.loads(wired("press-filter")), _MORE)


def in_its_table(setting):
    """`key = value`, or `[table] key = value`, as a whole document."""
    table, line, key = re.fullmatch(r"(?s)(?:\[(.*?)\] )?((\w+) = .*)", setting).groups()
    table = table or next((home for home, keys in _HOMES.items() if key in keys.split()), None)
    assert table, f"Say in _HOMES which table {key} belongs to"
    return tomllib.loads(f"[{table}]\n{line}")


def patient(config):
    """For a machine that is shared. A driver takes five missed ticks for a stall."""
    slow = {"rate_hz": 1, "publish_hz": 1} if "buses" in config else {}
    return merged(
        config,
        {
            "gateway": {"realtime_priority": 0} | slow,
            "buses": {name: {"timeout_s": 1} for name in config.get("buses", ())},
            "inputs": {name: {"stale_after_s": 60} for name in config["inputs"]},
        },
    )
