"""`filterctl emulate`: the simulated plant at the config's serial and TCP ports."""

import math
import time
from pathlib import Path

import click

from firmware_py.cli.interrupts import caught_signals
from firmware_py.cli.options import POSITIVE, config_argument, echo_json, json_option
from firmware_py.config import load_config
from firmware_py.errors import Failure, InputError
from firmware_py.simulation.emulation import build_emulator, not_emulated
from hal.mock.emulator import Emulator

_WATCH_S = 0.2


@click.command("emulate")
@config_argument
@click.option("--seed", type=click.IntRange(min=0), help="Overrides [mock] seed.")
@click.option("--duration-s", type=POSITIVE, help="Stop after this long. Default: until Ctrl-C.")
@json_option
def command(config_path: Path, seed: int | None, duration_s: float | None, as_json: bool) -> None:
    """Emulate the config's instruments, with a simulated plant behind them.

    Modbus has functions 1 to 6, 15, 16 and 22, with each channel's scaling, type and word order, a
    preset's mode registers, `echo` and `counter`. A unit has whole banks of eight addresses around
    those configured, and refuses others. An unknown unit or a bad checksum gets no reply.

    A balance speaks any of the eight protocols, polled or streaming at 20 Hz, to 0.01 g while six
    digits allow. MT-SICS also answers S, T, TI, TAC, Z, ZI, I4 and @.

    The fault `sensor_failed` is 0 mA on a current loop, an open contact on a switch, and an
    overload on a balance. With `sensor_silent`, that unit or balance stops answering.
    """
    config = load_config(config_path)
    try:
        emulator = build_emulator(config, seed)
    except InputError as error:
        raise InputError(f"{config_path}: {error}") from None
    with caught_signals() as caught, emulator:
        _announce(emulator, not_emulated(config), config_path, as_json)
        end_s = time.monotonic() + (duration_s or math.inf)
        while not (caught or emulator.failure) and (left_s := end_s - time.monotonic()) > 0:
            time.sleep(min(_WATCH_S, left_s))
    if emulator.failure:
        raise Failure(f"The emulator stopped: {emulator.failure!r}. Check [mock], and start again.")


def _announce(emulator: Emulator, left_out: list[str], config_path: Path, as_json: bool) -> None:
    if as_json:
        ports = {str(path): speaks for path, speaks in emulator.ports.items()}
        echo_json({"ports": ports, "not_emulated": left_out})
        return
    for path, speaks in emulator.ports.items():
        click.echo(f"{path}: {speaks}")
    if left_out:
        click.echo(
            f"Only Modbus and balances on a serial port or 127.0.0.1 are emulated, so not "
            f"{', '.join(left_out)}."
        )
    click.echo(f"Ready. In another terminal: filterctl run {config_path}. Ctrl-C ends this.")
