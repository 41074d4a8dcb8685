"""One gateway's life under a real kernel and systemd. The tests run in order, on one disk."""

import io
import json
import re
import subprocess
import tarfile
from pathlib import Path

import pytest

from benchmarks.dependencies import requirements
from tests.gateway.cache import PIP, cached, checkout, for_debian_12, image, require, run
from tests.gateway.guest import ADAPTER_PORT, BALANCE_PORT, Guest
from tests.support.configs import Rig, merged, toml
from tests.support.gateway import WIRED, WiredRig
from tests.support.paths import ROOT

pytestmark = pytest.mark.timeout(3600)
RELEASED = "a78e68f"
CONFIG = "/etc/filterctl/plant.toml"
OFFLINE_PIP = "[global]\nno-index = true\nfind-links = /root/wheels"
TOKEN = "a-token-for-the-page"
RESET_BY_PAGE = """import sys, urllib.request as web
headers = {"Authorization": "Bearer " + sys.argv[1]}
request = web.Request("http://127.0.0.1:8080/api/command", b'{"action": "reset"}', headers)
print(web.urlopen(request).read().decode())"""
VALVE, ESTOP = 17, 27
SITE = merged(
    WIRED,
    {
        "gateway": {"rate_hz": 5, "publish_hz": 2, "realtime_priority": 10},
        "mqtt": {"commands": True},
        "buses": {"rs485": {"port": ADAPTER_PORT}},
        "inputs": {"column_p1_kpa": None, "column_p2_kpa": None},
        "outputs": {"feed_valve": None},
        "column": None,
    },
    {
        "inputs": {
            "feed_pressure_kpa": {"stale_after_s": 5},
            "filtrate_mass_kg": {"port": BALANCE_PORT, "stale_after_s": 5},
            "estop": {"driver": "gpio", "pin": ESTOP, "pull": "none", "stale_after_s": 5},
        },
        "outputs": {"feed_valve": {"driver": "gpio", "pin": VALVE, "active_high": False}},
    },
)
BY_CHIP = {
    "inputs": {"estop": {"chip": "simulated", "pin": "ESTOP"}},
    "outputs": {"feed_valve": {"chip": "simulated"}},
}
LINES = "/sys/devices/platform/gpio-sim.0/gpiochip0/sim_gpio"
# The relay's board pulls its input up, and the stop button's closed contact holds its own down.
SIMULATED_CHIP = f"""[Unit]
Before=filterctl.service
[Service]
Type=oneshot
ExecStart=/bin/sh -ec 'modprobe gpio-sim; mountpoint -q /sys/kernel/config || \\
mount -t configfs none /sys/kernel/config; cd /sys/kernel/config/gpio-sim; \\
mkdir -p pi/bank/line{ESTOP}; echo 54 >pi/bank/num_lines; echo simulated >pi/bank/label; \\
echo ESTOP >pi/bank/line{ESTOP}/name; echo 1 >pi/live; echo pull-up >{LINES}{VALVE}/pull; \\
udevadm settle'
[Install]
WantedBy=multi-user.target"""
# gpiozero finds its board in /proc/cpuinfo: this is a Pi 4's revision.
AS_A_PI = "[Service]\nBindReadOnlyPaths=/etc/cpuinfo:/proc/cpuinfo"
TRACE = "/sys/kernel/tracing"


class ValveOnAPin(WiredRig):
    """The plant cannot see the guest's pins, so it follows the regulator alone."""

    @property
    def wires(self):
        return self.regulator, 1

    @property
    def regulator(self):
        return self.modules[2].holding_registers[0]


def pack(path, **folders):
    with tarfile.open(path, "w") as parcel:
        for name, folder in folders.items():
            parcel.add(folder, name)
    return path


def download(folder):
    wanted = (*requirements("pi", "opcua"), "setuptools", "wheel")
    run(*PIP, "download", "--dest", folder, *for_debian_12("x86_64"), *wanted)


@pytest.fixture(scope="module")
def wheels():
    return cached("wheels", download, ROOT / "setup.cfg", Path(__file__))


@pytest.fixture(scope="module")
def released_disk(wheels):
    """Debian with the first release installed by its own installer."""
    require("qemu-system-x86_64")
    debian = image("debian")

    def install(folder):
        archive = run("git", "archive", RELEASED, cwd=ROOT, stdout=subprocess.PIPE).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as source:
            source.extractall(folder / "old")
        run("cp", "--sparse=always", debian / "disk", folder)
        parcel = pack(folder / "parcel", old=folder / "old", wheels=wheels)
        with Guest(debian, folder, parcel) as guest:
            guest.power_on()
            guest.write("/etc/pip.conf", OFFLINE_PIP)
            guest.sh("tar -xmf /dev/vdb -C /root; make -C /root/old install EXTRAS=pi")
            guest.sh("rm -r /root/wheels; sync")

    return cached("released", install, debian / "stamp") / "disk"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("gateway")


@pytest.fixture(scope="module")
def rig(folder):
    with ValveOnAPin(folder, Rig()) as wired:
        yield wired


@pytest.fixture(scope="module")
def running_guest(folder, rig, released_disk, wheels):
    run("cp", "--sparse=always", released_disk, folder)
    parcel = pack(folder / "parcel", new=checkout(folder / "new"), wheels=wheels)
    with Guest(image("debian"), folder, parcel) as guest:
        guest.power_on()
        guest.sh("tar -xmf /dev/vdb -C /root")
        guest.write("/etc/pip.conf", OFFLINE_PIP)
        guest.write("/etc/systemd/system/chip.service", SIMULATED_CHIP)
        guest.write("/etc/cpuinfo", "Revision : c03111")
        guest.write("/etc/systemd/system/filterctl.service.d/pi.conf", AS_A_PI)
        guest.write(CONFIG, toml(SITE))
        guest.sh("systemctl daemon-reload; systemctl enable --now chip")
        yield guest
    (folder / "disk").unlink()


@pytest.fixture
def guest(running_guest):
    yield running_guest
    print(running_guest.attempt("journalctl -n 40 -u filterctl -u chip --no-pager")[1])


def typed(guest, command):
    """As the manual prints it, in the checkout."""
    return guest.sh(f"cd /root/new; USER=root; {command}")


def service(guest, key):
    return guest.sh(f"systemctl show --value -p {key} filterctl")


def release(guest):
    """The one that the running controller was started from."""
    return re.search(r"releases/\w+", guest.sh(f"cat /proc/{service(guest, 'MainPID')}/cmdline"))[0]


def restart(guest):
    typed(guest, "sudo systemctl restart filterctl")
    return ready(guest)


def ready(guest):
    return guest.until(lambda now: not now["quality"] and now["values"]["estop"] == 0)


def valve_is_open(guest):
    return guest.sh(f"cat {LINES}{VALVE}/value") == "0"


def feed(guest, rig):
    if guest.until()["state"] == "tripped":
        guest.wait(lambda: guest.ask("reset")["ok"])
    guest.wait(lambda: guest.ask("start")["ok"])
    now = guest.until(lambda now: (now["stage_time_s"] or 0) > 3)
    assert valve_is_open(guest)
    assert rig.regulator > 4000
    return now


def stop(guest, rig):
    assert guest.ask("stop")["ok"]
    guest.until(lambda now: now["state"] != "running")
    is_made_safe(guest, rig)


def is_made_safe(guest, rig):
    guest.wait(lambda: rig.regulator == 4000 and not valve_is_open(guest))


def trips(guest):
    return [event["message"] for event in guest.messages("event") if event["kind"] == "trip"]


def waits_after_interruption(guest, cycle):
    assert ready(guest)["state"] == "idle"
    said = f"Cycle {cycle} was interrupted"
    guest.wait(lambda: any(said in event["message"] for event in guest.messages("event")))


def stored_cycles(guest):
    return guest.sh(f"filterctl export {CONFIG} --what cycles --out /tmp/c.csv; cat /tmp/c.csv")


def test_the_first_release_runs_a_feed_and_stores_it(guest, rig):
    guest.sh("systemctl enable filterctl")
    restart(guest)
    feed(guest, rig)
    stop(guest, rig)
    guest.wait(lambda: guest.messages("cycle"))


def test_a_failed_upgrade_leaves_the_old_version_running(guest):
    before = service(guest, "MainPID"), guest.sh("ls /opt/filterctl/releases")
    status, said = guest.attempt("PIP_FIND_LINKS=/nowhere make -s -C /root/new install")
    assert status
    assert "Nothing was changed" in said
    assert (service(guest, "MainPID"), guest.sh("ls /opt/filterctl/releases")) == before
    guest.until()


def test_an_upgrade_keeps_the_store_and_the_way_back_does_too(guest, rig):
    old, pid = release(guest), service(guest, "MainPID")
    typed(guest, "sudo apt-get install make python3-venv")
    typed(guest, "sudo make install")
    typed(guest, "sudo -u filterctl filterctl check /etc/filterctl/plant.toml")
    assert service(guest, "MainPID") == pid
    first = restart(guest)
    assert (release(guest) != old, first["state"], first["cycle"]) == (True, "idle", 1)
    assert feed(guest, rig)["cycle"] == 2
    stop(guest, rig)

    typed(guest, "sudo make rollback")
    assert restart(guest)["state"] == "idle"
    assert release(guest) == old
    assert feed(guest, rig)["cycle"] == 3
    stop(guest, rig)

    typed(guest, "sudo make rollback")
    restart(guest)
    assert release(guest) != old
    assert stored_cycles(guest).count(",stopped,") == 3


def test_the_loop_has_real_time_priority_inside_its_sandbox(guest):
    pid = service(guest, "MainPID")
    assert "SCHED_FIFO" in guest.sh(f"chrt -p {pid}")
    assert guest.sh(f"stat -c %U /proc/{pid}") == "filterctl"
    assert guest.sh("cat /sys/bus/usb-serial/devices/ttyUSB*/latency_timer") == "1"


def test_an_engineer_finds_the_adapter_and_may_open_it(guest):
    assert typed(guest, "ls /dev/serial/by-id") == Path(ADAPTER_PORT).name
    typed(guest, "sudo usermod -aG dialout $USER")
    assert guest.sh(f"stat -L -c %G {ADAPTER_PORT}") in guest.sh("id -Gn root").split()


def test_the_pages_token_reaches_the_service_as_a_credential(guest):
    drop_in = "/etc/systemd/system/filterctl.service.d/credentials.conf"
    guest.write("/root/new/web-token", TOKEN)
    typed(guest, "sudo cp web-token /etc/filterctl/credentials/")
    typed(guest, "sudo mkdir -p /etc/systemd/system/filterctl.service.d")
    typed(guest, "sudo cp systemd/credentials.conf /etc/systemd/system/filterctl.service.d/")
    guest.sh(f"sed -i /-password/d {drop_in}")
    guest.write(CONFIG, toml(merged(SITE, {"web": {"port": 8080}})))
    typed(guest, "sudo systemctl daemon-reload")
    restart(guest)
    guest.write("/root/reset.py", RESET_BY_PAGE)
    guest.wait(lambda: "401" in guest.attempt("python3 /root/reset.py not-the-pages-token")[1])
    assert json.loads(guest.sh(f"python3 /root/reset.py {TOKEN}"))["ok"]
    assert guest.attempt("sudo -u filterctl cat /etc/filterctl/credentials/web-token")[0]
    guest.sh(f"rm {drop_in}; systemctl daemon-reload")


@pytest.mark.parametrize("wiring", [{}, BY_CHIP], ids=["lgpio", "gpiod"])
def test_an_active_low_relay_never_pulses_and_the_stop_button_trips(guest, rig, wiring):
    typed(guest, "sudo systemctl stop filterctl")
    guest.write(CONFIG, toml(merged(SITE, wiring)))
    guest.sh(f"echo >{TRACE}/trace; echo 1 >{TRACE}/events/gpio/enable")
    restart(guest)
    levels = re.findall(r"gpio_value: \d+ set (\d)", guest.sh(f"cat {TRACE}/trace"))
    assert set(levels) == {"1"}
    guest.sh(f"echo 0 >{TRACE}/events/gpio/enable")
    feed(guest, rig)
    guest.sh(f"echo pull-up >{LINES}{ESTOP}/pull")
    guest.until(lambda now: now["state"] == "tripped")
    is_made_safe(guest, rig)
    assert "emergency stop" in trips(guest)[-1]
    guest.sh(f"echo pull-down >{LINES}{ESTOP}/pull")
    ready(guest)


def test_an_adapter_unplugged_in_a_feed_trips_and_is_made_safe_when_it_returns(guest, rig):
    feed(guest, rig)
    guest.unplug()
    guest.until(lambda now: now["state"] == "tripped")
    guest.wait(lambda: not valve_is_open(guest))
    assert rig.regulator > 4000
    guest.plug()
    is_made_safe(guest, rig)
    assert guest.until()["state"] == "tripped"


def test_the_watchdog_ends_a_frozen_loop_whose_outputs_are_then_made_safe(guest, rig):
    cycle = feed(guest, rig)["cycle"]
    guest.sh(f"kill -STOP {(frozen := service(guest, 'MainPID'))}")
    is_made_safe(guest, rig)
    guest.wait(lambda: service(guest, "MainPID") not in ("0", frozen))
    assert "Watchdog timeout" in typed(guest, "sudo journalctl -u filterctl")
    guest.wait(lambda: service(guest, "SubState") == "running")
    waits_after_interruption(guest, cycle)


@pytest.mark.parametrize("cut", range(3))
def test_a_power_cut_in_a_feed_leaves_it_safe_with_a_sound_store(guest, rig, cut):
    cycle = feed(guest, rig)["cycle"]
    guest.until(lambda now: (now["stage_time_s"] or 0) > 4 + 3 * cut)
    guest.cut_power()
    guest.power_on()
    waits_after_interruption(guest, cycle)
    is_made_safe(guest, rig)
    check = (
        "import glob, sqlite3; (path,) = glob.glob('/var/lib/filterctl/*.sqlite3'); "
        "print(*sqlite3.connect(path).execute('pragma integrity_check').fetchone())"
    )
    assert guest.sh(f'runuser -u filterctl -- python3 -c "{check}"') == "ok"
    times = {}
    for now in guest.messages("telemetry"):
        assert times.setdefault(now["seq"], now["time"]) == now["time"]


def test_uninstall_keeps_the_data_and_a_fresh_install_runs(guest):
    typed(guest, "sudo make uninstall")
    guest.sh(f"test -s {CONFIG}; ls /var/lib/filterctl/*.sqlite3; test ! -e /opt/filterctl")
    guest.sh("rm -r /etc/filterctl /var/lib/filterctl; userdel filterctl")
    typed(guest, "sudo make install EXTRAS=opcua")
    typed(guest, "sudo systemctl enable --now filterctl")
    assert service(guest, "SubState") == "running"
    guest.sh("ls -d /opt/filterctl/bin/../lib/*/site-packages/asyncua")
