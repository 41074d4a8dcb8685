"""Someone who types what a page prints, in an empty folder."""

import contextlib
import json
import os
import re
import signal
import subprocess
import tomllib
import urllib.request

import jsonschema

from firmware_py import Bench
from firmware_py.uplink.schemas import schemas
from tests.manual import configs, elsewhere
from tests.manual.printed import printed
from tests.support.broker import free_port
from tests.support.cli import filterctl
from tests.support.configs import merged, toml, write_config
from tests.support.paths import FILTERCTL
from tests.support.waiting import wait_for

# Another host, a system's folder, or a port that is not this test's own.
_NOT_OURS = re.compile(
    r"(?<!file)://(?!127\.0\.0\.1:)|\w@(?!127\.0\.0\.1)|\s/(etc|dev)/|:8080\b|\s-h\s"
)
_NUMBER = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?")
# What the run of the tests has set, and a reader would not have.
_INHERITED = ("MAKE", "MFLAGS", "ARGS", "GIT_", "PYTEST_", "COLUMNS")


class Terminal:
    """A command that goes on until Ctrl-C."""

    def __init__(self, command, folder, environment):
        self._log = folder / f"terminal-{id(self)}.log"
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                ["sh", "-c", f"exec env --default-signal=INT {command}"],
                **{"cwd": folder, "env": environment, "start_new_session": True},
                **{"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log},
            )

    def said(self):
        return self._log.read_text(errors="replace")

    def until(self, condition):
        def holds():
            has_ended, result = self._process.poll() is not None, condition()
            assert result or not has_ended, self.said()
            return result

        return wait_for(holds, 120)

    def says(self, pattern):
        return self.until(lambda: re.search(pattern, self.said()))

    def ctrl_c(self):
        if self._process.poll() is None:
            os.killpg(self._process.pid, signal.SIGINT)
        try:
            return self._process.wait(60)
        except subprocess.TimeoutExpired:
            os.killpg(self._process.pid, signal.SIGKILL)
            raise


class Reader(contextlib.ExitStack):
    """Each item is followed once: by a scene, which names it by its first words, or by `finish`.

    `swaps` replaces what is the reader's own, such as a host. `base` lies under each fragment.
    """

    def __init__(self, markdown, folder):
        super().__init__()
        self.folder = folder
        self.waiting = [item for item in printed(markdown) if item.kind != "name"]
        self.base = configs.named("press-filter")
        self.port = free_port()
        self.swaps = {"8080": str(self.port)}
        self.environment = {k: v for k, v in os.environ.items() if not k.startswith(_INHERITED)}
        self.environment |= {
            **{"PATH": f"{FILTERCTL.parent}:{os.environ['PATH']}", "HOME": str(folder)},
            **{"TZ": "UTC", "no_proxy": "*", "BROWSER": "true"},
        }

    def take(self, start):
        """For a scene that tries the item in a way of its own."""
        return self._swapped(self._take(start).text)

    def tables(self, start):
        return tomllib.loads(self.take(start))

    def save(self, *layers):
        return write_config(self.folder, *layers)

    def saved(self):
        return tomllib.loads((self.folder / "plant.toml").read_text())

    def check(self, *layers):
        """The layers load as one config. Returns its path."""
        (path := self.folder / "fragment.toml").write_text(toml(merged(*layers)))
        result = filterctl("check", path)
        assert result.status == 0, result.err
        return path

    def run(self, start, typing="", status=0):
        return self._run(self._take(start), typing, status)

    def begin(self, start, more=""):
        return self._begin(self._ours(self.take(start)) + more)

    def gateway(self, start=None):
        """The page's own `filterctl run`; or a plain one, where it takes a gateway for granted."""
        self.save(configs.patient(self.saved()), {"web": {"port": self.port}})
        terminal = self.begin(start) if start else self._begin("filterctl run plant.toml")
        terminal.until(lambda: (now := self._latest()) and not now["quality"])
        return terminal

    def now(self):
        """The running gateway's latest telemetry."""
        return wait_for(self._latest)

    def _latest(self):
        with contextlib.suppress(OSError):
            return json.loads(fetch(f"http://127.0.0.1:{self.port}/api/now"))["telemetry"]

    def finish(self):
        ways = {
            **{"sh": self._command, "toml": self._fragment, "setting": self._setting},
            **{"json": self._json, "python": self._python},
        }
        while self.waiting:
            item = self.waiting.pop(0)
            try:
                if not (item.kind == "text" and item.text.startswith(tuple(elsewhere.NOT_RUN))):
                    assert item.kind in ways, "No test knows how to run this. Give it a scene."
                    ways[item.kind](item)
            except Exception as error:
                error.add_note(f"Line {item.line} prints: {item.text}")
                raise

    def shell(self, command, typing="", status=0):
        """As in one terminal: what a command exports stays."""
        left = self.folder / ".environment"
        done = subprocess.run(
            ["sh", "-ec", f"{self._ours(command)}\nenv -0 >'{left}'"],
            **{"cwd": self.folder, "env": self.environment, "start_new_session": True},
            **{"input": typing, "capture_output": True, "text": True, "timeout": 240},
        )
        assert done.returncode == status, f"{command}\n{done.stdout}{done.stderr}"
        if status == 0:
            self.environment = dict(e.split("=", 1) for e in left.read_text().split("\0") if e)
        return done.stdout

    def _take(self, start):
        item = next((item for item in self.waiting if item.text.startswith(start)), None)
        assert item, f"The page no longer prints {start!r}"
        self.waiting.remove(item)
        return item

    def _swapped(self, text):
        """In one pass, so that nothing is found within what was put in."""
        found = "|".join(map(re.escape, self.swaps))
        return re.sub(found, lambda theirs: self.swaps[theirs[0]], text)

    def _ours(self, command):
        assert not _NOT_OURS.search(command), f"Give a swap for what is not the test's: {command}"
        return command

    def _begin(self, command):
        terminal = Terminal(command, self.folder, self.environment)
        self.callback(terminal.ctrl_c)
        return terminal

    def _run(self, item, typing="", status=0):
        out = self.shell(self._swapped(item.text), typing, status)
        assert not item.output or shows(out, self._swapped(item.output)), out
        return out

    def _command(self, item):
        if check := elsewhere.check_for(item.text):
            check(item.text)
        else:
            self._run(item)

    def _fragment(self, item):
        if re.match(r"\w+ = ", item.text):
            self._setting(item)
            return
        with Bench(self.check(self.base, tomllib.loads(item.text)), remember=False) as bench:
            bench.run(1)
            answer = bench.command({"action": "start"})
            bench.run(5)
        assert answer["ok"], answer
        assert bench.telemetry[-1]["state"] != "tripped", bench.events

    def _setting(self, item):
        self.check(configs.with_every_table(), configs.in_its_table(item.text))

    def _json(self, item):
        payload = json.loads(item.text)
        jsonschema.validate(payload, schemas()["cmd" if "action" in payload else "telemetry"])
        if "action" in payload:
            with Bench(self.check(self.base), remember=False) as bench:
                bench.run(5)
                answer = bench.command(payload)
            assert answer["ok"], answer

    def _python(self, item):
        (self.folder / "printed.py").write_text(item.text)
        assert self.shell("python printed.py")


def shows(out, shown):
    """The same cells on the same lines. A number is a measurement, and may differ."""

    def cells(text):
        rows = (re.split(r"  +", line.strip()) for line in text.splitlines())
        return [[_NUMBER.fullmatch(cell) is not None or cell for cell in row] for row in rows]

    return cells(out) == cells(shown)


def fetch(address, content=None, headers=(), trust=None):
    opener = urllib.request.build_opener(
        urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=trust)
    )
    with opener.open(urllib.request.Request(address, content, dict(headers)), timeout=60) as answer:
        return answer.read()
