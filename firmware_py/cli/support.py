"""`filterctl support`."""

from pathlib import Path

import click
import msgspec

from firmware_py.cli.options import config_argument, echo_json, json_option
from firmware_py.cli.stored import open_history, own_files, state_dir_option
from firmware_py.config import load_config
from firmware_py.reports.saving import save
from firmware_py.store.bundle import build_bundle


@click.command("support")
@config_argument
@click.option(
    "--out",
    type=click.Path(path_type=Path, dir_okay=False),
    help="The JSON file to write; by default, standard output.",
)
@state_dir_option
@json_option
def command(config_path: Path, out: Path | None, state_dir: Path | None, as_json: bool) -> None:
    """Gather recent cycles, faults, events and the config, without secrets, for an expert.

    Nothing is sent anywhere. `filterctl replay` opens the bundle.

    Its `format` is "filterctl-support" and its `version` 1; `created`, `filterctl`, `site` and
    `node` say when and where it was made. `config` has every setting, with the defaults, and
    `memories` the learning and the changed settings. `cycles`, `symptoms` and `faults` cover the
    last 100 cycles. `events` has the last 500, and the last 100 trips and alarms; `commands` the
    last 100.

    `telemetry` has `columns` and `rows`: the last three cycles, the last that tripped or had a
    fault, and the last 10 minutes (2 hours with no filter). Beside a filter, `column_trend` has a
    column's last 2 hours. `shortened` names the parts that were cut to fit in 1 MB.
    """
    config = load_config(config_path)
    history = open_history(config, state_dir, required=False)
    if not history.exists():
        click.echo(
            f"{history.folder} holds no history, so the bundle has only the config. "
            "Name another folder with --state-dir.",
            err=True,
        )
    bundle = build_bundle(config, history)
    if out is None:
        echo_json(bundle)
        return
    content = msgspec.json.encode(bundle)
    save(out, content, own_files(config_path, history))
    counts = {name: len(bundle[name]) for name in ("cycles", "faults", "events")}
    counts["rows"] = len(bundle["telemetry"].get("rows", ()))
    if as_json:
        echo_json({"out": str(out), "bytes": len(content), **counts})
    else:
        held = ", ".join(
            f"{count:,} {name.removesuffix('s') if count == 1 else name}"
            for name, count in counts.items()
        )
        click.echo(f"Wrote {out} ({len(content) / 1000:.0f} kB): {held} of telemetry.")
