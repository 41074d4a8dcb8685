"""What the reader of each page has at hand, and the steps that need more than typing.

A scene is named for its page. Whatever it does not take, `Reader.finish` then runs in order.
"""

import contextlib
import getpass
import json
import shutil
import ssl
import subprocess
import tomllib
from datetime import UTC, datetime
from pathlib import Path

import numpy
import pytest

from firmware_py import Bench
from firmware_py.lab.notebook import Notebook
from firmware_py.lab.simulated import CONDITIONS
from tests.cli.test_lab import record
from tests.cli.test_simulate import OWN_SEQUENCE
from tests.cli.test_tune import step_log
from tests.manual.configs import named, patient
from tests.manual.reader import fetch
from tests.support.broker import Subscriber, free_port, listening
from tests.support.cli import filterctl
from tests.support.configs import merged, mocks
from tests.support.instruments import Terminal
from tests.support.opcua import UaServer
from tests.support.paths import FILTERCTL, ROOT
from tests.support.waiting import wait_for
from tests.test_install import copy_of_the_source
from tests.uplink.secure import make_certificates

QUICK_PRESS = merged(
    named("press-filter"),
    {"gateway": {"rate_hz": 1, "publish_hz": 0.5}, "press": {"time_s": 60}, "dry": {"time_s": 60}},
)


def program(name):
    found = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    return found or pytest.skip(f"{name} is not installed")


def twelve_cycles(reader, *layers):
    """A press's history, from the morning that the pages name."""
    config = reader.save(QUICK_PRESS, *layers)
    with Bench(config, start_time=datetime(2026, 3, 1, 6, tzinfo=UTC)) as bench:
        bench.command({"action": "start"})
        bench.run_until(lambda bench: len(bench.cycles) == 11, 6000)
        bench.run(10)
        bench.command({"action": "finish"})
        bench.run_until(lambda bench: len(bench.cycles) == 12, 600)
    for path in (reader.folder / "state/bench").iterdir():
        path.rename(reader.folder / "state" / path.name)


def three_runs(reader):
    """As `lab` leaves them, and as loose files."""
    folder = shutil.copytree(ROOT / "tests/fixtures/lab-1", reader.folder / "test")
    Notebook(folder).restore(2)
    (folder / "fit.json").unlink()
    for number, level in enumerate(("low", "mid", "high"), 1):
        shutil.copy(folder / f"run-0{number}.csv", reader.folder / f"{level}.csv")


def lab_to_size(reader, more=""):
    lab = reader.begin("filterctl lab", more)
    assert b"</html>" in fetch(lab.says(r"Page: (\S+)\n")[1])
    assert lab.ctrl_c() == 0
    assert "m²" in reader.run("filterctl size")


def on_a_broker(reader, fixture, start=None):
    """A running gateway that takes commands. Returns it, and its broker's port."""
    port = fixture("broker").port
    reader.save(reader.saved(), {"mqtt": {"port": port, "commands": True}})
    with Subscriber(port, "filterctl/+/+/status") as scada:
        terminal = reader.gateway(start)
        terminal.until(lambda: any(status["online"] for status in scada.payloads("status")))
    reader.swaps["filterctl send "] = "filterctl send --timeout-s 60 "
    return terminal, port


def readme(reader, fixture):
    fixture("mosquitto_program")
    _demo(reader)
    _three_installs(reader, fixture("offline"))
    notebook = Notebook(reader.folder / "lab-trial", CONDITIONS)
    for kpa in (100, 200, 400):
        record(notebook, kpa)
        notebook.finish()
    lab_to_size(reader)


def _demo(reader):
    """In a checkout whose .venv is this one."""
    copy_of_the_source(reader.folder)
    shutil.copy(ROOT / "Makefile", reader.folder)
    (venv := reader.folder / ".venv").mkdir()
    (venv / "bin").symlink_to(FILTERCTL.parent)
    demo = reader.begin("make demo", ' VENV=.venv -o .venv/.demo ARGS="--port 0 --past-cycles 0"')
    assert b"</html>" in fetch(demo.says(r"Page: +([^#\s]+)#")[1])
    demo.ctrl_c()
    assert "has stopped" in demo.said()


def _three_installs(reader, offline):
    """The libraries are borrowed from this environment. The rest of the page runs on the wheel."""
    (borrowed := reader.folder / "borrowed").mkdir()
    for path in Path(numpy.__file__).parents[1].iterdir():
        if "filterctl" not in path.name and not path.name.startswith(
            ("pip", "setuptools", "wheel", "_distutils", "distutils", "pkg_resources")
        ):
            (borrowed / path.name).symlink_to(path)
    for wheel in Path(offline["PIP_FIND_LINKS"]).glob("*.whl"):
        if wheel.name.startswith(("setuptools-", "wheel-")):
            shutil.unpack_archive(wheel, borrowed, "zip")
    reader.environment |= {k: v for k, v in offline.items() if k.startswith("PIP_")}
    reader.environment["PIP_NO_BUILD_ISOLATION"] = "0"  # which pip reads as the flag given
    reader.swaps["https://git.example/filterctl.git"] = reader.folder.as_uri()
    reader.shell("git init -q && git add control hal firmware_py *.* LICENSE")
    reader.shell("git -c user.name=test -c user.email=test commit -qm test")
    reader.run("python3 -m venv")
    reader.run(". ")
    reader.environment["PYTHONPATH"] = str(borrowed)
    reader.run("pip wheel")
    home = reader.folder / "filterctl-env"
    for way in (".", "git+", "filterctl-"):
        for installed in home.glob("lib/*/site-packages/filterctl-*"):
            shutil.rmtree(installed)
        assert "Successfully installed filterctl" in reader.run(f"pip install {way}")
    assert reader.shell("command -v filterctl").strip() == str(home / "bin/filterctl")


def commissioning(reader, fixture):
    reader.swaps["/home/pi"] = str(reader.folder)
    config = reader.tables("[gateway]")
    reader.base = config
    reader.save(config)
    reader.run("filterctl check")
    reader.save(patient(config))
    reader.begin("filterctl emulate").says("Ready")
    reader.run("filterctl probe")
    watch = reader.begin("filterctl probe plant.toml --watch")
    watch.says(r"feed_pressure_kpa.*good")
    assert watch.ctrl_c() == 0
    for start in ("filterctl safe", "filterctl probe", "(umask", "printf"):
        reader.run(start)
    assert "token_file" in reader.saved()["web"]
    gateway = reader.gateway("filterctl run")
    gateway.until(lambda: reader.now()["cycle"] == 1)
    assert gateway.ctrl_c() == 0


def config(reader, fixture):
    (reader.folder / "plant.toml").write_text(reader.run("filterctl init"))
    reader.base = named("lab-filter")


def cycle(reader, fixture):
    press = reader.tables("[gateway]\n")
    reader.base, path = press, reader.save(press)
    assert filterctl("check", "--strict", path).status == 0
    with Bench(path, remember=False) as bench:
        assert bench.command({"action": "start", "recipe": "thin_cake"})["ok"]
        bench.run_until(lambda bench: bench.cycles, 900)
    (made,) = bench.cycles
    steps = ["close", "clamp", "feed", "core_blow", "discharge", "clear_belt"]
    assert (made["outcome"], list(made["durations_s"])) == ("completed", steps)
    assert made["feed_filtrate_l"] == pytest.approx(0.3, abs=0.01)


def diagnosis(reader, fixture):
    (reader.folder / "faults.toml").write_text(reader.take("# faults.toml"))
    site = {"diagnosis": {"catalogue": "faults.toml"}}
    reader.check(reader.base, site, {"inputs": mocks("oil_temperature_c")})


def fleet(reader, fixture):
    program("mosquitto_passwd")
    reader.swaps |= {"sudo ": "", "/etc/mosquitto/": ""}
    for _ in range(2):
        reader.run("sudo mosquitto_passwd", typing="secret\nsecret\n")
    users = [line.split(":")[0] for line in (reader.folder / "passwords").read_text().split()]
    assert users == ["scada", "filter1"]


def flow_control(reader, fixture):
    reader.base = named("lab-filter")
    reader.save(patient(reader.base))
    step_log(reader.folder)
    # It takes a minute of real time, and its figures depend on an unloaded machine.
    on_hardware = reader.begin("filterctl tune plant.toml --on-hardware")
    on_hardware.says("(?i)cycle 1")
    on_hardware.ctrl_c()


def froth(reader, fixture):
    reader.base = merged(tomllib.loads(reader.run("filterctl init")), {"gateway": {"rate_hz": 2}})
    path, log = reader.save(reader.base), reader.folder / "column.csv"
    assert filterctl("simulate", path, "--duration-s", 120, "--out", log).status == 0


def history(reader, fixture):
    twelve_cycles(reader)


def instruments(reader, fixture):
    port = Terminal(reader.folder / "ttyUSB0", lambda heard: None)
    reader.callback(port.unplug)
    reader.swaps["/dev/ttyUSB0"] = "ttyUSB0"
    port.send(b"S D     100.50 g\r\nS +\r\n")
    reader.run("stty", status=124)  # as `timeout` ends


def laboratory(reader, fixture):
    three_runs(reader)
    # Left to itself it would listen to this computer's own ports.
    port = Terminal(reader.folder / "balance", lambda heard: None)
    reader.callback(port.unplug)
    lab_to_size(reader, " --balance ./balance")


def logs(reader, fixture):
    rows = (f"08:00:{t:02},WT101,{t**0.5:.2f}\n08:00:{t:02},TT101,20\n" for t in range(60))
    (reader.folder / "historian.csv").write_text("Time,Tag,Value\n" + "".join(rows))


def mqtt(reader, fixture):
    program("mosquitto_sub")
    reader.base = named("lab-filter")
    reader.save(reader.base, reader.tables("[gateway]"))
    _, port = on_a_broker(reader, fixture)
    reader.swaps |= {"mosquitto_sub": f"mosquitto_sub -p {port}", "filter2": "filter1"}
    assert "filterctl/plant1/filter1/status {" in reader.run("mosquitto_sub")
    (reader.folder / "scada.password").write_text("secret\n")


def opcua(reader, fixture):
    plc = reader.enter_context(UaServer())
    plc.add("Press.FeedPressure", 1.0)
    reader.swaps["opc.tcp://127.0.0.1:4840"] = plc.url
    tags = merged(reader.tables("[buses.plc]"), {"buses": {"plc": {"timeout_s": 10}}})
    reader.save(tags)
    assert "s=Press.FeedPressure" in reader.run("filterctl probe")
    reader.run("openssl")
    shutil.copy(reader.folder / "gateway.pem", reader.folder / "server.pem")
    (reader.folder / "plc-password").write_text("secret\n")
    # tests/hal/test_opcua.py logs in with the same lines.
    reader.check(tags, {"buses": {"plc": reader.tables("security")}})


def optimiser(reader, fixture):
    twelve_cycles(reader, reader.tables("[press]"), {"press": {"time_s": 60}})
    on_a_broker(reader, fixture)


def page(reader, fixture):
    program("curl")
    reader.run("(umask")
    proxy = reader.tables("allowed_hosts")
    twelve_cycles(reader)
    reader.save(reader.saved(), reader.tables("[web]"), {"web": proxy})
    reader.gateway("filterctl run")
    reset = reader.take("curl -H")
    wait_for(lambda: json.loads(reader.shell(reset)).get("ok"))  # one that waits 4 s lapses
    reader.run("curl -o")
    assert (reader.folder / "cycle12.csv").read_text().count(",12,") > 50
    _tunnel(reader)
    _proxy(reader, *proxy["allowed_hosts"])


def _tunnel(reader):
    """There is no server to log in to, so ssh only says what it would forward."""
    reader.swaps |= {"ssh ": f"{program('ssh')} -F none -G ", "@gateway": "@127.0.0.1"}
    assert f"localforward {reader.port} [127.0.0.1]:{reader.port}" in reader.run("ssh")


def _proxy(reader, name):
    folder, port = make_certificates(reader.folder / "nginx"), free_port()
    reader.swaps |= {
        "listen 443": f"listen 127.0.0.1:{port}",
        "/etc/ssl/press1": str(folder / "broker"),
        "/etc/ssl/private/press1": str(folder / "broker"),
    }
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    (folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid pid; user {getpass.getuser()}; events {{}}\n"
        f"http {{ access_log off; {' '.join(f'{kind}_temp_path {kind};' for kind in kinds)}\n"
        f"{reader.take('server {')}}}"
    )
    command = [program("nginx"), "-p", folder, "-c", "nginx.conf", "-e", "stderr"]
    with subprocess.Popen(command) as nginx, contextlib.ExitStack() as stack:
        stack.callback(nginx.terminate)
        wait_for(lambda: listening(port))
        token = (reader.folder / "web-token").read_text().strip()
        headers = {"Host": name, "Origin": f"https://{name}", "Authorization": f"Bearer {token}"}
        trust = ssl.create_default_context(cafile=folder / "ca.crt")
        address = f"https://localhost:{port}/api/command"
        assert json.loads(fetch(address, b'{"action": "stop"}', headers, trust))["ok"]


def plc(reader, fixture):
    """The rehearsal. tests/test_plc_recipe.py runs both links against a PLC that obeys."""
    reader.swaps["tcp_port = 502"] = f"tcp_port = {free_port()}"
    press, modbus, opc_ua = (reader.tables(start) for start in ("[filter]", "[buses", "[buses"))
    assert filterctl("check", "--strict", reader.save(press, opc_ua)).status == 0
    reader.save(press, modbus, reader.tables("[mock]"))
    reader.run("filterctl check")
    reader.save(patient(reader.saved()))
    reader.begin("filterctl emulate").says("Ready")
    reader.run("filterctl probe")
    gateway = reader.gateway("filterctl run")
    count = gateway.until(lambda: reader.now()["values"]["plc_counter"])
    gateway.until(lambda: reader.now()["values"]["plc_counter"] not in (None, count))
    assert gateway.ctrl_c() == 0


def replay(reader, fixture):
    path, log = reader.save(named("lab-filter")), reader.folder / "run.csv"
    assert filterctl("simulate", path, "--duration-s", 60, "--out", log).status == 0
    # In the form of the real log, which does not ship, and which tests/cli/test_replay.py plays.
    rows = (
        f"2024-06-20 {13 + m // 60}:{m % 60}:00,{(m - 40) ** 0.5 * 90}\n" for m in range(40, 80)
    )
    (reader.folder / "load-cell-log.csv").write_text("Date,Weight\n" + "".join(rows))


def reports(reader, fixture):
    twelve_cycles(reader)
    three_runs(reader)
    # While the last record is still that morning's.
    for command in ("report cycle", "report shift", "support", "replay", "fit"):
        reader.run(f"filterctl {command}")
    on_a_broker(reader, fixture)


def security(reader, fixture):
    make_certificates(reader.folder)
    with Bench(reader.save(reader.base)) as bench:
        bench.command({"action": "stop"})
    reader.save(reader.base, {"gateway": {"state_dir": "state/bench"}})
    assert "stop" in reader.run("filterctl export")


def simulation(reader, fixture):
    reader.run("filterctl init")
    (reader.folder / "test_rig.py").write_text(reader.take("from firmware_py"))
    reader.environment["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    assert "3 passed" in reader.run("pytest")
    assert reader.gateway("filterctl run").ctrl_c() == 0
    reader.check(named("plc-press"), {"mock": reader.tables('filter = "chamber-press"')})
    path = reader.check(tomllib.loads(OWN_SEQUENCE), reader.tables("[mock.inputs]"))
    with Bench(path, remember=False) as bench:
        assert bench.command({"action": "start"})["ok"]
        bench.run_until(lambda bench: bench.plant.truth["plates_closed"], 60)
        assert 20 <= bench.time_s < 30


def an_example(reader, fixture):
    """For a page with no scene of its own."""
    reader.save(reader.base)
