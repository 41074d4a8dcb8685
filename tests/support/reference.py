"""docs/reference.md, which `make reference` generates from the code, so that it cannot drift."""

import ast
import dataclasses
import functools
import inspect
import json
import re
import textwrap
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import click
import msgspec
import msgspec.inspect as shapes

from control.cycle.modes import TRANSITIONS
from control.filtration.slurries import PRESETS
from firmware_py import Bench
from firmware_py.cli import filterctl
from firmware_py.config import Config, catalogue
from firmware_py.config.web import Web
from firmware_py.protocol import commands
from firmware_py.protocol.cycle.cake import CakeFields
from firmware_py.protocol.cycle.diagnosis import DiagnosisFields
from firmware_py.protocol.cycle.optimiser import OptimiserFields
from firmware_py.protocol.messages import Ack, CycleSummary, Description, Event, Telemetry
from firmware_py.uplink.payloads import CommandAck, ListedAlarm, Status
from firmware_py.uplink.web import metrics
from firmware_py.uplink.web.app import build_app
from hal.drivers.balance.protocols import DIALECTS
from hal.mock.faults import KINDS
from tests.support.paths import ROOT

PAGE = ROOT / "docs" / "reference.md"
MESSAGES = {
    "telemetry": [Telemetry],
    "event": [Event],
    "cycle": [CycleSummary, CakeFields, OptimiserFields, DiagnosisFields],
    "ack": [CommandAck, Ack],
    "status": [Status],
    "description": [Description],
    "alarms": [ListedAlarm],
}


def table(heading, rows):
    lines = [heading, ["---"] * len(heading), *rows]
    cells = ([" ".join(str(cell).split()).replace("|", "\\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells) + "\n"


@functools.cache
def notes(kind):
    """The text under each field of a class and of its bases."""
    found = {}
    for each in reversed(kind.__mro__):
        try:
            body = ast.parse(textwrap.dedent(inspect.getsource(each))).body[0].body
        except (OSError, TypeError):  # built in, or made at run time
            continue
        for field, note in pairwise(body):
            if isinstance(field, ast.AnnAssign) and isinstance(note, ast.Expr):
                found[field.target.id] = note.value.value
    return found


def members(shape):
    choices = shape.types if isinstance(shape, shapes.UnionType) else (shape,)
    choices = (each.type if isinstance(each, shapes.Metadata) else each for each in choices)
    return [each for each in choices if not isinstance(each, shapes.NoneType)]


def takes(shape):
    return " or ".join(dict.fromkeys(map(_in_words, members(shape))))


def _in_words(shape):
    match shape:
        case shapes.IntType() | shapes.FloatType():
            limits = {">": shape.gt, "≥": shape.ge, "<": shape.lt, "≤": shape.le}
            noun = "integer" if isinstance(shape, shapes.IntType) else "number"
            return " ".join([noun, *(f"{s} {n:g}" for s, n in limits.items() if n is not None)])
        case shapes.LiteralType():
            return ", ".join(f"`{json.dumps(value)}`" for value in shape.values)
        case shapes.TupleType():
            return f"list of {len(shape.item_types)}"
        case shapes.ListType() | shapes.VarTupleType():
            return "list"
    words = {shapes.BoolType: "true or false", shapes.StrType: "text", shapes.CustomType: "path"}
    return words.get(type(shape), "table")


def default(field):
    if field.required:
        return "needed"
    value = str(field.default) if isinstance(field.default, Path) else field.default
    return "" if value in (None, (), msgspec.NODEFAULT) else f"`{json.dumps(value)}`"


def config_tables(struct, path, seen):
    """A table that another has already shown is only named."""
    driver = f', `{struct.tag_field} = "{struct.tag}"`' if struct.tag_field else ""
    heading = f"### `[{path}]`{driver}\n"
    if struct.cls in seen:
        yield f"{heading}\nAs `[{seen[struct.cls]}]`.\n"
        return
    seen[struct.cls] = path
    rows, inner = [], []
    for field in struct.fields:
        key, kinds = f"{path}.{field.encode_name}".lstrip("."), members(field.type)
        if isinstance(kinds[0], shapes.DictType):
            key, kinds = f"{key}.*", members(kinds[0].value_type)
        tables = [kind for kind in kinds if isinstance(kind, shapes.StructType)]
        inner += [(each, key) for each in tables if not (each.cls in seen and path)]
        if path or not tables:
            note = notes(struct.cls).get(field.name, "")
            rows.append([f"`{field.encode_name}`", takes(field.type), default(field), note])
    yield f"{heading if path else '### Tables of free keys' + chr(10)}\n" + table(
        ["Key", "Takes", "Default", "Note"], rows
    )
    for each, key in inner:
        if each.cls not in seen or key.count(".") == 0:
            yield from config_tables(each, key, seen)


def programs(command=filterctl, name="filterctl"):
    context = click.Context(command)
    if isinstance(command, click.Group):
        for word in command.list_commands(context):
            yield from programs(command.get_command(context, word), f"{name} {word}")
        return
    arguments = [p.make_metavar(context) for p in command.params if isinstance(p, click.Argument)]
    flags = filter(
        None, (p.get_help_record(context) for p in command.params if isinstance(p, click.Option))
    )
    rows = [[f"`{flag}`", note] for flag, note in flags]
    paragraphs = inspect.cleandoc(command.help).split("\n\n")
    summary = "\n\n".join(text for text in paragraphs if not text.startswith("\b"))
    yield f"### `{' '.join([name, *arguments])}`\n\n{summary}\n" + (
        f"\n{table(['Flag', 'Note'], rows)}" if rows else ""
    )


def actions():
    rows = []
    for action, kind in commands.ACTIONS.items():
        fields = [
            f for f in shapes.type_info(kind).fields if f.name not in ("id", "expires", "note")
        ]
        named = ", ".join(f"`{f.name}`" + ("" if f.required else " (optional)") for f in fields)
        modes = ", ".join(TRANSITIONS.get(action, ["any"])).replace("_", "-")
        rows.append([f"`{action}`", named, inspect.getdoc(kind), modes])
    return table(["Action", "Fields", "Does", "The filter may be"], rows)


def messages():
    for topic, kinds in MESSAGES.items():
        noted = {name: note for kind in kinds for name, note in notes(kind).items()}
        fields = sorted(shapes.type_info(kinds[0]).fields, key=lambda field: field.name)
        rows = [[f"`{f.name}`", takes(f.type), noted.get(f.name, "")] for f in fields]
        title = "Each entry of the" if topic == "alarms" else "The"
        yield f"### {title} `{topic}` message\n\n{table(['Field', 'Is', 'Note'], rows)}"


def fault_catalogue():
    most = ", ".join(f"{count} {kind}" for kind, count in catalogue.MOST.items())
    yield f"The file of [a site's own faults](diagnosis.md#a-sites-own-faults). At most {most}.\n"
    yield from config_tables(shapes.type_info(catalogue.CatalogueFile), "", {})


def balance_protocols():
    def sent(requests):
        shown = (f"`{request.decode().strip()}`".replace("\x1b", "ESC ") for request in requests)
        return ", else ".join(dict.fromkeys(shown))

    rows = [
        [f"`{name}`", each.framing, sent(each.polls), sent(start for start, _ in each.streams)]
        for name, each in sorted(DIALECTS.items())
    ]
    return table(["`protocol`", "Default settings", "Polled with", '`"stream"` sends'], rows)


def routes():
    rows = [
        [re.sub(r"<kind:re:(.*?)>", r"{\1}", f"`{route.method} {route.rule}`"), note]
        for route in build_app(SimpleNamespace(web=Web()), None).routes
        if (note := inspect.getdoc(route.callback))
    ]
    return table(["Route", "Gives"], rows)


def bench():
    rows = []
    for name, member in vars(Bench).items():
        if not name.startswith("_"):
            call = "" if isinstance(member, property) else signature(member)
            rows.append([f"`{name}{call}`", inspect.getdoc(member)])
    return (
        f"`Bench{signature(Bench.__init__)}`\n\n{inspect.getdoc(Bench)}\n\n"
        f"{table(['Member', 'Note'], rows)}"
    )


def signature(method):
    _, *named = inspect.signature(method).parameters.values()
    return inspect.Signature([each.replace(annotation=each.empty) for each in named])


def simulated_faults():
    rows = [
        [f"`{name}`", kind.size_means, f"{kind.default_size:g}", f"{kind.least:g} to {kind.most:g}"]
        for name, kind in KINDS.items()
    ]
    return table(["Fault", "Its size is", "Default", "Range"], rows)


def named_slurries():
    rows = []
    for name, (slurry, cloth, area_m2) in PRESETS.items():
        law = slurry.packing
        constants = ", ".join(f"{constant:.4g}" for constant in dataclasses.astuple(law))
        figures = (
            *(slurry.alpha0, slurry.compressibility, slurry.solids_fraction),
            *(slurry.solids_density_kg_m3, cloth.clean_1_m, area_m2),
        )
        packing = f"`{type(law).__name__}({constants})`"
        rows.append([f"`{name}`", packing, *(f"{figure:.4g}" for figure in figures)])
    return table(["Name", "Packing", "α₀", "n", "s", "ρs, kg/m³", "Rm, 1/m", "Area, m²"], rows)


def reference():
    exposed = [[f"`filterctl_{name}`", text] for name, text in metrics.HELP.items()]
    sections = {
        "Config keys": config_tables(shapes.type_info(Config), "", {}),
        "Fault catalogue": fault_catalogue(),
        "Balance protocols": [balance_protocols()],
        "Actions": ["Each also takes `id`, `expires` and `note`.\n", actions()],
        "Messages": [
            "The [schemas](../integration/schemas) say which may be absent or null.\n",
            *messages(),
        ],
        "Routes": ["See [their parameters](page.md#routes).\n", routes()],
        "Metrics": [table(["Metric", "Is"], exposed)],
        "Command line": programs(),
        "Bench": [bench()],
        "Simulated faults": [simulated_faults()],
        "Named slurries": [named_slurries()],
    }
    parts = [
        "# Reference\n\nGenerated from the code by `make reference`. A name ends in its unit, and "
        "pressures are gauge.\n",
        " · ".join(f"[{title}](#{title.lower().replace(' ', '-')})" for title in sections) + "\n",
    ]
    for title, section in sections.items():
        parts += [f"## {title}\n", *section]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(reference())
