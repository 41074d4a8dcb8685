"""What a page of the manual prints: each fenced block, and each inline command or setting."""

import re
from typing import NamedTuple

from firmware_py.cli import COMMANDS
from tests.support.paths import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WRITTEN = [page for page in PAGES if page.name != "reference.md"]

_CODE = re.compile(r"(?ms)^( *)```(\w*)\n(.*?)^\1```$|`([^`]+)`")
# A command without its operands is only being named.
NAMED_COMMAND = re.compile(rf"(?:filterctl )?((?:{'|'.join(COMMANDS)})(?: fit)?)((?: --[\w-]+)*)")
_INLINE = {
    "json": re.compile(r'\{"action":.*'),
    "setting": re.compile(r"(\[[\w.]+\] )?\w+ = .*"),
    "name": NAMED_COMMAND,
    "sh": re.compile(r"[a-z][\w-]* .*"),
}


class Printed(NamedTuple):
    line: int
    kind: str
    """A block's language, or a key of `_INLINE`. A shell block is one item for each command."""
    text: str
    output: str = ""
    """What a `console` block shows under the command."""


def printed(markdown):
    for found in _CODE.finditer(markdown):
        line = markdown.count("\n", 0, found.start()) + 1
        indent, language, block, span = found.groups()
        if span is not None:
            text = " ".join(span.split())
            kind = next((kind for kind, form in _INLINE.items() if form.fullmatch(text)), "name")
            yield Printed(line, kind, text)
        else:
            yield from _of_block(line, language, re.sub(f"(?m)^{indent}", "", block))


def _of_block(line, language, block):
    if language == "sh":
        for command in filter(None, block.replace("\\\n", "").splitlines()):
            yield Printed(line, "sh", _without_comment(command))
    elif language == "console" and block.startswith("$ "):
        for exchange in re.split(r"(?m)^\$ ", block)[1:]:
            command, _, output = exchange.partition("\n")
            yield Printed(line, "sh", _without_comment(command), output)
    else:
        yield Printed(line, language, block)


def _without_comment(command):
    return re.sub(r" +# .*", "", command)
