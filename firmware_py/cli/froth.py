from pathlib import Path
from typing import Any

import click
import msgspec

from firmware_py.analysis.froth import FrothSummary, correct_log
from firmware_py.cli.log_options import echo_notes, log_options
from firmware_py.cli.options import POSITIVE, echo_json, json_option
from firmware_py.config.column import Column
from firmware_py.errors import InputError
from firmware_py.logs.log import Choices
from firmware_py.logs.reader import read_log
from firmware_py.reports.saving import replacing
from firmware_py.signals import GAUGES

_SHOWN_WARNINGS = 10


@click.command()
@click.argument("log_path", metavar="LOG", type=click.Path(path_type=Path))
@click.option("--out", required=True, type=click.Path(dir_okay=False, path_type=Path))
@click.option("--method", type=click.Choice(["adaptive", "ar2"]), help="By default adaptive.")
@click.option("--h1-m", type=POSITIVE, help="The upper gauge's depth below the lip: 1.4.")
@click.option("--h2-m", type=POSITIVE, help="The lower gauge's: 2.4.")
@click.option("--h3-m", type=POSITIVE, help="That of a third gauge, in the froth.")
@click.option(
    "--froth-density-kg-m3",
    type=click.FloatRange(1, 999),
    help="As assumed for the raw height: 250.",
)
@click.option("--slurry-density-kg-m3", type=POSITIVE, help="Without air; gives the air hold-up.")
@click.option("--float-step-m", type=click.FloatRange(0, 0.5), help="The float's marks: 0.05.")
@log_options
@json_option
def command(log_path: Path, out: Path, choices: Choices, as_json: bool, **settings: Any) -> None:
    """Work out the froth height from a log of two gauges, corrected by its float readings.

    Each row's corrected height is made before that row's float reading is used.

    Beside the published values, each row has `quality` and `float_use`. That is `used`; `refused`
    or `outlier`, if the float was left out; or `repeat`, if it equals one at most 5 minutes
    earlier, as when a historian copies it down.
    """
    given = {key: value for key, value in settings.items() if value is not None}
    try:
        column = msgspec.convert(given, Column)
    except msgspec.ValidationError as error:
        message = str(error)
        for key in settings:
            message = message.replace(key, "--" + key.replace("_", "-"))
        raise InputError(message) from None
    log = read_log(log_path, GAUGES, ["float_m", "column_p3_kpa"], choices)
    echo_notes(log)
    with replacing(out, [log_path]) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        summary = correct_log(log, column, file)
    for warning in summary.warnings[:_SHOWN_WARNINGS]:
        click.echo(f"  {warning}", err=True)
    if (more := len(summary.warnings) - _SHOWN_WARNINGS) > 0:
        click.echo(f"  And {more} more: see the float_use column.", err=True)
    if as_json:
        echo_json(summary)
    else:
        click.echo(_in_words(summary, out))


def _in_words(summary: FrothSummary, out: Path) -> str:
    lines = [
        f"{summary.rows} rows written to {out}, {summary.rows_with_height} with a height. "
        f"{summary.floats_used} float readings used."
    ]
    if summary.rms_m is not None:
        lines.append(
            f"RMS against the float: {summary.raw_rms_m:.3f} m raw, {summary.rms_m:.3f} m "
            f"corrected by {summary.method}."
        )
    return "\n".join(lines)
