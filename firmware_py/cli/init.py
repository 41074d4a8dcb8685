from importlib.resources import files

import click

EXAMPLES = ("lab-filter", "press-filter", "flotation-column")


@click.command()
@click.argument("example", type=click.Choice(EXAMPLES))
def command(example: str) -> None:
    """Print a commented config that runs as it is, on the mock HAL."""
    click.echo((files("firmware_py") / "examples" / f"{example}.toml").read_text("utf-8"), nl=False)
