"""The manual's links and names lead somewhere. tests/manual runs what it prints."""

import functools
import re

import click
import pytest

from firmware_py.cli import COMMANDS, filterctl
from firmware_py.uplink.schemas import schemas
from tests.manual.printed import NAMED_COMMAND, PAGES, WRITTEN, printed
from tests.support import reference
from tests.support.paths import ROOT

# Names that the code joins from parts, or that are a config's or the tests' own.
NOT_IN_THE_SOURCE = {
    *("mqtt_broker", "mqtt_refused", "sparkplug_broker", "sparkplug_refused", "filterctl_up"),
    *("forecast_end_s", "shared_data"),
}


def anchors(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text()):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_reference_is_current():
    assert reference.PAGE.read_text() == reference.reference(), "Run make reference"


def test_the_page_on_mqtt_names_every_topic():
    text = (ROOT / "docs" / "mqtt.md").read_text()
    assert [topic for topic in schemas() if f"`{topic}`" not in text] == []


@functools.cache
def words_of_the_source():
    folders = ("control", "hal", "firmware_py", "benchmarks", "integration")
    kinds = (".py", ".toml", ".conf")
    paths = (path for name in folders for path in (ROOT / name).rglob("*") if path.suffix in kinds)
    return {word for path in paths for word in re.findall(r"\w+", path.read_text())}


@functools.cache
def keys_by_table():
    keys = {}
    for heading, body in re.findall(r"### `\[(.*?)\]`([^#]*)", reference.PAGE.read_text()):
        same = re.search(r"As `\[(.*?)\]`", body)
        keys[heading] = keys[same[1]] if same else re.findall(r"(?m)^\| `(\w+)`", body)
    return keys


def flags_of(*names):
    found = set()
    for name in names:
        command = filterctl
        for word in name.split():
            command = command.get_command(click.Context(command), word)
        for each in getattr(command, "commands", {"": command}).values():
            found.update(flag for parameter in each.params for flag in parameter.opts)
    return found


def exists(name):
    if command := NAMED_COMMAND.fullmatch(name):
        return set(command[2].split()) <= flags_of(command[1])
    if re.fullmatch(r"--[\w-]+", name):
        return name in flags_of(*COMMANDS)
    if key := re.fullmatch(r"\[(\w+)\] (\w+)", name):
        return key[2] in keys_by_table().get(key[1], ())
    if re.fullmatch(r"(control|hal|firmware_py|tests|benchmarks|systemd)/[\w/.]*", name):
        return (ROOT / name).exists()
    if re.fullmatch(r"[a-z]\w*_\w+", name):
        return name in words_of_the_source() | NOT_IN_THE_SOURCE
    return True


@pytest.mark.parametrize("page", WRITTEN, ids=lambda page: page.name)
def test_the_flags_keys_and_files_that_a_page_names_exist(page):
    names = {item.text for item in printed(page.read_text()) if item.kind == "name"}
    assert sorted(name for name in names if not exists(name)) == []
