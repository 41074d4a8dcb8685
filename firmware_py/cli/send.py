"""`filterctl send`."""

import re
import time
import uuid
from itertools import dropwhile
from pathlib import Path
from typing import Any

import click
import msgspec
from msgspec import inspect

from firmware_py.cli.options import POSITIVE, config_argument, echo_json, json_option
from firmware_py.config import Config, load_config
from firmware_py.config.uplink import Mqtt
from firmware_py.errors import Failure, InputError, Refused
from firmware_py.protocol.commands import (
    ACTIONS,
    Command,
    Entry,
    Support,
    asks_to_stop,
    parse_command,
)
from firmware_py.protocol.messages import Payload, timestamp
from firmware_py.reports.saving import save
from firmware_py.uplink.commands.request import decode_command
from firmware_py.uplink.mqtt.client import check_credentials
from firmware_py.uplink.mqtt.sender import Sender
from firmware_py.uplink.payloads import topic_root

_FILE = click.Path(path_type=Path, dir_okay=False)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")


@click.command(
    "send",
    context_settings={"ignore_unknown_options": True},  # negative numbers
    epilog=f"The actions: {', '.join(ACTIONS)}.",
)
@config_argument
@click.argument("action")
@click.argument("values", nargs=-1, metavar="[VALUE | FIELD=VALUE]...")
@click.option("--id", "command_id", help="A repeated id acts once. By default, a new one.")
@click.option("--timeout-s", type=POSITIVE, default=10, show_default=True, help="For the answer.")
@click.option(
    "--expires-s",
    type=click.IntRange(0, 86_400),
    default=60,
    show_default=True,
    help="The gateway refuses it after this long; 0 for never. A stop never expires.",
)
@click.option("--out", type=_FILE, help="For support: the file to save the bundle in.")
@click.option("--site", help="Another gateway's site, on the same broker.")
@click.option("--node", help="Another gateway's node.")
@click.option("--username", help="Your own account, in place of the gateway's.")
@click.option("--password-file", type=_FILE, help="The file that holds its password.")
@click.option("--cert-file", type=_FILE, help="Your own client certificate.")
@click.option("--key-file", type=_FILE, help="Its key.")
@json_option
def command(
    config_path: Path,
    action: str,
    values: tuple[str, ...],
    command_id: str | None,
    timeout_s: float,
    expires_s: int,
    out: Path | None,
    site: str | None,
    node: str | None,
    as_json: bool,
    **account: Any,
) -> None:
    """Send a command to a running gateway through its broker, and wait for the answer.

    It exits with 1 if the command was refused or not answered, and 2 if it was mistyped.

    \b
      filterctl send plant.toml start
      filterctl send plant.toml set feed.flow_l_min 0.3
      filterctl send plant.toml moisture cycle=12 value_pct=10.4
      filterctl send plant.toml start recipe=fine_ore
      filterctl send plant.toml manual feed_valve 1 for_s=5
      filterctl send plant.toml '{"action": "stop", "unit": "column"}'
    """
    config = load_config(config_path)
    fields, parsed = _command(action, values, command_id, expires_s)
    if isinstance(parsed, Support) != (out is not None):
        raise InputError("--out FILE goes with the support action, which needs it. Give both.")
    root = _root(config, site, node)
    sender = Sender(_broker(config, config_path, account), root, fields, out is not None)
    answer = sender.send(timeout_s)
    if as_json:
        echo_json(answer)
    if not answer.get("ok"):
        why = str(answer.get("error")).removeprefix(f"{fields['action']}: ")
        raise Failure(f"{root} refused {fields['action']}: {why}")
    if out is not None:
        if sender.support_bundle is None:
            raise Failure(f"No bundle came on {root}/support. Use a new id, and check the ACL.")
        save(out, sender.support_bundle, [config_path])
    if not as_json:
        was_done = answer.get("repeated") and not asks_to_stop(fields)
        how = "was done before, under this id" if was_done else "done"
        remarks = [f"Wrote {out}." if out else None, answer.get("held_back"), answer.get("warning")]
        if isinstance(parsed, Entry):
            remarks.append(f"To take it back: withdraw {parsed.id}")
        click.echo(" ".join(filter(None, [f"{root}: {fields['action']} {how}.", *remarks])))


def _command(
    action: str, values: tuple[str, ...], command_id: str | None, expires_s: int
) -> tuple[Payload, Command]:
    if action.lstrip().startswith("{"):
        fields, refusal = decode_command(action.encode(errors="replace"))
        if refusal or values:
            raise InputError(refusal or "Give a command as JSON or as values, not as both.")
    else:
        fields = {"action": action, **_fields(action, values)}
    given: Payload = fields if command_id is None else fields | {"id": command_id}
    if given.get("id") is None:
        given["id"] = uuid.uuid4().hex[:12]
    if expires_s and not asks_to_stop(given):
        given.setdefault("expires", timestamp(time.time() + expires_s))
    try:
        msgspec.json.encode(given)
        return given, parse_command(given)
    except (Refused, UnicodeError) as refusal:
        raise InputError(str(refusal)) from None


def _fields(action: str, values: tuple[str, ...]) -> Payload:
    """Values without a name fill the action's own fields in order, or else its `unit`."""
    if action not in ACTIONS:
        return {}
    shape = inspect.type_info(ACTIONS[action])
    assert isinstance(shape, inspect.StructType)
    kinds = {field.name: field.type for field in shape.fields}
    own = list(dropwhile(lambda field: not field.required, shape.fields))
    in_order = [field.name for field in own] or [name for name in kinds if name == "unit"]
    texts: dict[str, str] = {}
    unnamed: list[str] = []
    for value in values:
        name, is_named, text = value.partition("=")
        if value.startswith("--"):
            raise InputError(f"{name} is not an option of send. See filterctl send --help.")
        if is_named and name in kinds:
            texts[name] = text
        else:
            unnamed += value.split("=", 1) if action == "set" else [value]
    free = [name for name in in_order if name not in texts]
    if len(unnamed) > len(free) or any("=" in value for value in unnamed):
        raise InputError(f"{action} cannot take {unnamed[-1]!r}. Its fields: {', '.join(kinds)}.")
    texts.update(zip(free, unnamed, strict=False))
    return {name: _typed(text, kinds[name]) for name, text in texts.items()}


def _typed(text: str, kind: inspect.Type) -> object:
    choices = {type(each) for each in getattr(kind, "types", [kind])}
    if (
        not choices & {inspect.IntType, inspect.FloatType, inspect.BoolType}
        or inspect.StrType in choices
    ):
        return text
    if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", text):
        raise InputError(f"{text} could be a decimal or thousands. Write it with a point, or none.")
    if _NUMBER.fullmatch(text):
        number = float(text.replace(",", "."))
        return int(number) if inspect.IntType in choices and number.is_integer() else number
    return {"true": True, "yes": True, "false": False, "no": False}.get(text.lower(), text)


def _root(config: Config, site: str | None, node: str | None) -> str:
    own = config.gateway
    try:
        return topic_root(type(own)(site=site or own.site, node=node or own.node))
    except ValueError as error:
        raise InputError(f"--{error}") from None


def _broker(config: Config, path: Path, account: Payload) -> Mqtt:
    if config.mqtt is None or not config.mqtt.json:
        raise InputError(
            f"{path}: send needs JSON over MQTT. Add [mqtt] with the broker's host and "
            "commands = true, and without json = false."
        )
    settings = msgspec.structs.asdict(config.mqtt)
    if account["username"] or account["password_file"]:
        settings |= {"password_file": None, "password_credential": None}
    if account["cert_file"]:
        settings["key_file"] = None
    try:
        broker = Mqtt(**settings | {key: value for key, value in account.items() if value})
    except ValueError as error:
        raise InputError(f"With these options, [mqtt] {error}") from None
    check_credentials(broker)
    return broker
