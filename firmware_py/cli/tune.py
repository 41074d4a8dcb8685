from dataclasses import replace
from pathlib import Path

import click

from control.flow.step_response import NoStep, StepModel, fit_step
from control.flow.tuning import LoopSimulation
from firmware_py.analysis import step_test
from firmware_py.analysis.tuning_results import as_text, results
from firmware_py.cli.log_options import echo_notes, log_options
from firmware_py.cli.options import POSITIVE, echo_json, json_option
from firmware_py.config import Config, load_config
from firmware_py.config.feed import Feed
from firmware_py.errors import Failure, InputError
from firmware_py.logs.log import Choices
from firmware_py.logs.reader import read_log

_MOST_KPA = 600.0
_FEWEST_SAMPLES = 4


@click.command()
@click.argument("source", metavar="CONFIG|LOG", type=click.Path(path_type=Path))
@click.argument("log_path", metavar="[LOG]", required=False, type=click.Path(path_type=Path))
@click.option("--on-hardware", is_flag=True, help="Really open the feed valve and run the test.")
@click.option("--from-kpa", type=POSITIVE, help="Before the step; by default 15% of the limit.")
@click.option("--to-kpa", type=POSITIVE, help="After the step; by default twice that.")
@click.option("--hold-s", type=click.IntRange(5, 600), default=25, help="At each pressure: 25.")
@click.option("--flow-l-min", type=POSITIVE, help="The set point; by default the config's.")
@click.option("--sample-time-s", type=POSITIVE, help="By default the config's, or 5.")
@click.option("--max-pressure-kpa", type=POSITIVE, help="By default the config's, or 600.")
@log_options
@json_option
def command(
    source: Path,
    log_path: Path | None,
    on_hardware: bool,
    from_kpa: float | None,
    to_kpa: float | None,
    hold_s: int,
    flow_l_min: float | None,
    sample_time_s: float | None,
    max_pressure_kpa: float | None,
    choices: Choices,
    as_json: bool,
) -> None:
    """Find controller settings from a pressure step, and compare the controllers in simulation.

    With a CONFIG (.toml) the step is made on its plant: in virtual time if every driver is
    "mock". With a LOG, the step is read from it.

    `Ziegler-Nichols` is the reaction-curve rule, and only a first guess. `refined` has the least
    ITAE, with a penalty for overshoot above 30%, at both its gain and 1.5 times that. ISE, IAE and
    ITAE are integrals of the error, as a share of the set point. The offset is the mean error over
    the second half, and the flow settles when it comes within ±5% to stay.
    """
    has_config = log_path is not None or source.suffix.lower() == ".toml"
    config = load_config(source) if has_config else Config()
    log_path = log_path if has_config else source
    if log_path and (on_hardware or from_kpa or to_kpa):
        raise InputError("A log's step is already made. Drop --on-hardware, --from-kpa, --to-kpa.")
    if sample_time_s and not 0.1 <= sample_time_s <= 600:
        raise InputError(f"--sample-time-s cannot be {sample_time_s:g}. Give 0.1 to 600.")
    if log_path:
        density = config.slurry.filtrate_density_kg_m3
        choices = replace(choices, filtrate_density_kg_m3=density)
        model = _from_log(log_path, choices, sample_time_s or (config.feed or Feed()).sample_time_s)
    else:
        try:
            plan = step_test.plan_for(config, from_kpa, to_kpa, hold_s)
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
        model = _from_plant(source, config, plan, on_hardware)

    feed = config.feed or Feed()
    flow_l_min = flow_l_min or feed.flow_l_min or float(f"{model.flow_l_min:.2g}")
    sample_time_s = sample_time_s or feed.sample_time_s
    most_kpa = max_pressure_kpa or config.filter.max_pressure_kpa or max(_MOST_KPA, model.to_kpa)
    simulation = LoopSimulation(model, flow_l_min, most_kpa, sample_time_s)
    if simulation.duration_s < _FEWEST_SAMPLES * sample_time_s:
        raise InputError(
            f"At {flow_l_min:g} L/min this filter nears {most_kpa:g} kPa in "
            f"{simulation.duration_s:.0f} s, too soon to control. Lower --flow-l-min or "
            "--sample-time-s."
        )
    trials = simulation.trials(config.filter.area_m2)
    result = results(model, trials, flow_l_min, simulation.start_kpa)
    if as_json:
        echo_json(result)
    else:
        click.echo(as_text(result))


def _from_log(path: Path, choices: Choices, sample_time_s: float) -> StepModel:
    log = read_log(path, ["filtrate_l"], ["regulator_kpa", "feed_pressure_kpa"], choices)
    echo_notes(log)
    records = step_test.from_log(log)
    if "regulator_kpa" not in log.columns:
        click.echo("  With no regulator_kpa column, the regulator's own lag is not seen.", err=True)
    why = "no row has both a pressure and a filtrate. Check the columns."
    for record in reversed(records):
        try:
            return step_test.fit_logged(record, sample_time_s)
        except NoStep as error:
            why = str(error)
    raise InputError(f"{path}: {why}")


def _from_plant(
    path: Path, config: Config, plan: step_test.StepPlan, on_hardware: bool
) -> StepModel:
    test = f"{plan.hold_s:g} s at {plan.from_kpa:g} kPa, then {plan.hold_s:g} s at {plan.to_kpa:g}"
    if on_hardware:
        click.echo(f"Feeding for {test} kPa. Ctrl-C stops it safely.", err=True)
        record = step_test.on_hardware(path, plan)
    elif step_test.is_simulated(config):
        click.echo(f"On the simulated plant: {test} kPa.", err=True)
        record = step_test.in_virtual_time(config, plan)
    else:
        raise InputError(
            f"{path}: a step test would open the real feed valve, for {test} kPa. Make the filter "
            "ready and add --on-hardware, or give a log."
        )
    try:
        return fit_step(*record)
    except NoStep as error:
        raise Failure(f"The step test failed: {error}") from None
