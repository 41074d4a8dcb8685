import math
import sys
import time
from pathlib import Path

import click

from firmware_py.cli.options import POSITIVE, config_argument
from firmware_py.config import Config
from firmware_py.protocol.commands import Stop
from firmware_py.runtime.service import ControlLoop


@click.command()
@config_argument
@click.option("--duration-s", type=POSITIVE, help="Stop cleanly after this long.")
@click.option("--start", is_flag=True, help="Start at once, as the start command would.")
def command(config_path: Path, duration_s: float | None, start: bool) -> None:
    """Run the controller in real time, until SIGTERM or Ctrl-C.

    Ctrl-Z makes the outputs safe before it suspends; after fg, nothing starts by itself.
    """
    service = ControlLoop(config_path)
    with service.catching_signals():
        with service:
            _greet(service.config)
            if start:
                service.controller.autostart(even_if_interrupted=True)
            until_s = time.monotonic() + (duration_s or math.inf)
            _run(service, until_s)
        while service.suspend_if_asked():
            with service:
                service.command(Stop())  # which cancels autostart
                _run(service, until_s)


def _greet(config: Config) -> None:
    """An idle gateway has no events to log, and a person should not be left wondering."""
    if sys.stderr.isatty():
        page = f"The page is on port {config.web.port}" if config.web else "Add [web] for a page"
        click.echo(f"Running, until Ctrl-C. Events appear here. {page}.", err=True)


def _run(service: ControlLoop, until_s: float) -> None:
    for _ in service.ticks():
        if time.monotonic() >= until_s:
            break
