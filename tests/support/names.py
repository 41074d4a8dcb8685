"""Every public name, read from the code. `python -m tests.support.names` prints them."""

import inspect
import json
import re

import click
import msgspec
import msgspec.inspect as shapes

import firmware_py
from control.filtration import cake, slurries
from control.filtration.simulation import Run, at_constant_rate, step_in_time, step_in_volume
from control.filtration.slurries import PRESETS
from firmware_py import signals
from firmware_py.cli import filterctl
from firmware_py.config import Config
from firmware_py.config.web import Web
from firmware_py.protocol.messages import Overview
from firmware_py.uplink.web.app import build_app
from tests.support.paths import EXAMPLES, ROOT


def command_line(command=filterctl, name="filterctl"):
    yield f"command {name}"
    for option in (p for p in command.params if isinstance(p, click.Option)):
        yield from (f"flag {name} {flag}" for flag in option.opts + option.secondary_opts)
    for each in (p for p in command.params if isinstance(p.type, click.Choice)):
        yield from (f"choice {name} {each.opts[0]} {choice}" for choice in each.type.choices)
    for word in command.list_commands(None) if isinstance(command, click.Group) else ():
        yield from command_line(command.get_command(None, word), f"{name} {word}")


def config_keys(shape=None, path=""):
    match shape := shape or shapes.type_info(Config):
        case shapes.StructType():
            if shape.tag_field:
                yield f"{path}.{shape.tag_field} = {shape.tag}"
            for field in shape.fields:
                key = f"{path}.{field.encode_name}".lstrip(".")
                yield from list(config_keys(field.type, key)) or [key]
        case shapes.UnionType():
            for member in shape.types:
                yield from config_keys(member, path)
        case shapes.DictType():
            yield from config_keys(shape.value_type, f"{path}.*")
        case shapes.ListType() | shapes.VarTupleType():
            yield from config_keys(shape.item_type, path)
        case shapes.LiteralType() if len(shape.values) > 1:
            yield from (f"{path} = {value}" for value in shape.values)


def python():
    for name in firmware_py.__all__:
        yield f"python {name}"
    members = {
        f"Bench.{name}": member
        for name, member in vars(firmware_py.Bench).items()
        if name == "__init__" or not name.startswith("_")
    }
    members |= {run.__name__: run for run in (at_constant_rate, step_in_time, step_in_volume)}
    for module in (cake, slurries):
        members |= _defined_in(module)
    for name, member in members.items():
        yield f"python {name}"
        arguments = inspect.signature(member).parameters if callable(member) else ()
        yield from (f"python {name}({argument})" for argument in arguments if argument != "self")
    with firmware_py.Bench(EXAMPLES / "press-filter.toml", remember=False) as bench:
        yield from (f"python Bench.{name}" for name in vars(bench) if not name.startswith("_"))
        documented = ("inject", "clear", "truth", "faults", "possible_faults", "step")
        yield from (f"python plant.{name}" for name in documented if hasattr(bench.plant, name))
        arguments = inspect.signature(bench.plant.inject).parameters
        yield from (f"python plant.inject({argument})" for argument in arguments)
    yield from (f"python Run.{name}" for name in Run._fields)
    yield from (f"python PRESETS[{name}]" for name in PRESETS)


def _defined_in(module):
    """Its public classes and functions, with the classes' methods."""
    found = {}
    for name, member in vars(module).items():
        if not name.startswith("_") and getattr(member, "__module__", None) == module.__name__:
            found[name] = member
            parts = vars(member).items() if inspect.isclass(member) else ()
            found |= {
                f"{name}.{key}": part
                for key, part in parts
                if not key.startswith("_") and (inspect.isfunction(part) or type(part) is property)
            }
    return {f"{module.__name__.rpartition('.')[2]}.{name}": each for name, each in found.items()}


def payload_fields():
    for path in (ROOT / "integration" / "schemas").glob("*.json"):
        yield f"topic {path.stem}"
        yield from (f"field {path.stem} {name}" for name in _fields(json.loads(path.read_text())))


def _fields(schema):
    if isinstance(schema, dict):
        properties = schema.get("properties", {})
        yield from properties
        yield from (f"action = {name}" for name in properties.get("action", {}).get("enum", ()))
        schema = list(schema.values())
    for part in schema if isinstance(schema, list) else ():
        yield from _fields(part)


def signals_and_values():
    yield from (f"input {name}" for name in signals.INPUTS)
    yield from (f"output {name}" for name in signals.OUTPUTS)
    for example in EXAMPLES.glob("*.toml"):
        with firmware_py.Bench(example, remember=False) as bench:
            bench.run(1)
            yield from (f"value {name}" for name in bench.telemetry[-1]["values"])


def overview_fields():
    yield from (f"overview {name}" for name in _fields(msgspec.json.schema(Overview)))


def routes():
    for route in build_app(Config(web=Web()), None).routes:
        yield f"route {route.method} {re.sub(r':re:[^>]*', '', route.rule)}"


def public_names():
    keys = (f"key {key}" for key in config_keys())
    fields = *payload_fields(), *signals_and_values(), *overview_fields()
    return {*command_line(), *keys, *python(), *fields, *routes()}


if __name__ == "__main__":
    print("\n".join(sorted(public_names())))
