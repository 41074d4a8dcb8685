"""`filterctl decode`: a balance's captured bytes as JSON lines."""

import codecs
import io
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import cast, get_args

import click

from firmware_py.cli.options import echo_json
from firmware_py.errors import InputError
from firmware_py.text import marked_encoding
from hal.drivers.balance.protocols import DIALECTS, parser_for, recognise
from hal.settings import MassUnit

_CHUNK = 65536
_SAMPLE = 4096


@click.command("decode")
@click.option(
    "--protocol",
    type=click.Choice([*sorted(DIALECTS), "auto"], case_sensitive=False),
    default="auto",
    help="The balance's protocol. By default it is recognised from the capture.",
)
@click.option(
    "--unit",
    type=click.Choice(get_args(MassUnit)),
    default="g",
    show_default=True,
    help="Assumed for frames with no unit, until one has it.",
)
@click.option("--json", is_flag=True, expose_value=False, help="The output is always JSON.")
@click.argument("path", metavar="FILE", type=click.Path(allow_dash=True, path_type=Path))
def command(protocol: str, unit: str, path: Path) -> None:
    """Turn a balance's captured bytes into JSON lines.

    Each has `kind`, `grams`, `stable` and `text`. `kind` is weight, overload, underload, busy,
    error or other, and `stable` is null where the frame does not say. FILE may be - for standard
    input.

    A first or last line that may have lost its sign, digits or legend is `other`; the lines beside
    it decide. A capture of a single line has no such help: the tail of an SBI tare line, or of an
    Ohaus line whose sign stands apart, can then look like a whole weight.
    """
    chunks = _as_sent(_chunks(path))
    head = b""
    if protocol == "auto":
        while len(head) < _SAMPLE and (chunk := next(chunks, None)) is not None:
            head += chunk
        protocol = _recognised(head[:_SAMPLE], path)
    parser = parser_for(protocol, unit)
    for chunk in chain([head], chunks):
        for frame in parser.feed(chunk):
            echo_json(frame._asdict())
    for frame in parser.finish():
        echo_json(frame._asdict())


def _chunks(path: Path) -> Iterator[bytes]:
    try:
        with click.open_file(path, "rb") as file:
            # As it comes, so that a pipe from a live port is decoded live.
            while chunk := cast(io.BufferedReader, file).read1(_CHUNK):
                yield chunk
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path and its permissions.") from None


def _as_sent(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Undo the Unicode that an editor or PowerShell saves a capture in."""
    first = next(chunks, b"")
    encoding = marked_encoding(first)
    if encoding != "utf-8-sig" and first.count(0) < 0.4 * len(first):
        encoding = None  # line noise, which only looks like a mark or like UTF-16
    if encoding is None:
        yield from chain([first], chunks)
        return
    decoder = codecs.getincrementaldecoder(encoding)(errors="replace")
    for chunk in chain([first], chunks):
        yield decoder.decode(chunk).encode("latin-1", errors="replace")


def _recognised(sample: bytes, path: Path) -> str:
    protocols = recognise(sample)
    if len(protocols) != 1:
        found = f"reads as {' or '.join(protocols)}" if protocols else "has no weight in it"
        raise InputError(f"{path}: its start {found}. Give --protocol, and check the baud rate.")
    click.echo(f"{path}: read as {protocols[0]}.", err=True)
    return protocols[0]
