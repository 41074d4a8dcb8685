"""`filterctl fit`."""

from pathlib import Path

import click

from firmware_py.analysis.figures import Figure
from firmware_py.analysis.laboratory import Analysis, describe, verdict
from firmware_py.cli.fit_options import fit_options
from firmware_py.cli.options import echo_json, json_option
from firmware_py.reports.laboratory import overview_charts
from firmware_py.reports.render.picture import picture
from firmware_py.reports.saving import save


@click.command("fit")
@fit_options
@click.option(
    "--plot",
    type=click.Path(path_type=Path, dir_okay=False),
    help="Draw the fit in this .svg, .png or .pdf file.",
)
@json_option
def command(analysis: Analysis, plot: Path | None, as_json: bool) -> None:
    """Find a cake's and a cloth's resistance from laboratory runs.

    Each LOG is a text, xlsx or LabVIEW file of time and filtrate, and perhaps of pressure.

    --json gives `alpha_m_kg` and `medium_resistance_1_m` of all the sound runs, at `reference_kpa`;
    `compressibility` and `alpha0`, which are n and α₀ of α = α₀(1−n)Δpⁿ with Δp in Pa;
    `intervals_95`, the low and high of each figure beside it; `solids_kg_m3`; `slurry_toml`; and
    `notes`. With several samples, `samples` has the same for each. What is unknown is null.

    `pooled_samples` names the samples that were taken as one slurry.

    Each of its `runs` has `ruth_a_s_l2`, `ruth_b_s_l`, `alpha_m_kg`, `medium_resistance_1_m` and
    `compressibility` at its `pressure_kpa` (the mean if steady, else the last); its whole
    `filtrate_l`; `mode`; `follows_ruth` and `reason`; and what was fitted: `file`, `cycle`, `name`,
    `sample`, `fitted_from_s`, `fitted_to_s`, `fitted_rows`, `notes` and `read_as`.
    """
    if plot:
        sources = [run.log.path for run in analysis.runs]
        save(plot, picture(overview_charts(analysis), plot), sources)
    if as_json:
        echo_json(analysis.payload())
        return
    for run in analysis.runs:
        click.echo(f"{run.name}: {describe(run)}")
        for line in (verdict(run), *run.notes):
            click.echo(f"  {line}")
        _echo_figures(analysis.run_figures(run))
    for name, own in analysis.samples.items():
        click.echo(f"Sample {name}")
        _echo_slurry(own)
        click.echo()
    if analysis.samples:
        click.echo("\n".join(analysis.notes))
    else:
        _echo_slurry(analysis)


def _echo_slurry(analysis: Analysis) -> None:
    if analysis.compression:
        click.echo("The slurry, as α = α₀(1 − n)Δpⁿ with Δp in Pa:")
        _echo_figures(analysis.slurry_figures())
    for note in analysis.notes:
        click.echo(note)
    click.echo(f"\n{analysis.slurry_table()}", nl=False)


def _echo_figures(figures: list[Figure]) -> None:
    for label, value, interval in (figure.cells() for figure in figures if figure.estimate):
        click.echo(f"  {label:<28} {value:<22} 95%: {interval}")
    click.echo()
