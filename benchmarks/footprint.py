"""The whole service's memory, CPU, time to first telemetry, and writes to disk."""

import statistics
import time

from benchmarks.site import Site, family, markdown, usage
from tests.support.waiting import wait_for

DISK_S = 180
CPU_S = 60


def launch_s():
    with Site() as site:
        scada = site.subscribe()
        began_s = time.monotonic()
        site.start()
        wait_for(lambda: scada.payloads("telemetry"))
        return next(m.timestamp for m in scada.messages if "telemetry" in m.topic) - began_s


def memory_and_cpu():
    # Nothing of this benchmark may share numpy's pages with the service, or its PSS would flatter.
    with Site({"gateway": {"publish_hz": 10}}) as site:
        scada = site.subscribe()
        gateway = site.start()
        time.sleep(10)
        cpu_pct, pss_mib, rss_mib = usage(gateway.process.pid, CPU_S)
        assert scada.payloads("telemetry")[-1]["stage"] == "feed"
        return cpu_pct, pss_mib, rss_mib


def disk_mb_per_day():
    """What the kernel sends to the disk, and what the store grows by."""
    with Site() as site:
        gateway = site.start()
        time.sleep(10)
        processes = family(gateway.process.pid)

        def written():
            return sum(process.io_counters().write_bytes for process in processes)

        before = written()
        time.sleep(DISK_S)
        return (written() - before) * 86_400 / DISK_S / 1e6


def table():
    cpu_pct, pss_mib, rss_mib = memory_and_cpu()
    launches_s = [launch_s() for _ in range(5)]
    rows = [
        ("Memory, both processes", f"{pss_mib:.1f} MiB PSS ({rss_mib:.1f} MiB summed RSS)"),
        ("CPU, publishing at 10 Hz", f"{cpu_pct:.1f}% of a core"),
        (
            "Launch to first telemetry",
            f"{statistics.median(launches_s):.2f} s (worst of five {max(launches_s):.2f} s)",
        ),
        ("Written to disk at the defaults", f"{disk_mb_per_day():.0f} MB a day"),
    ]
    return markdown(("Service", "Measured"), rows)


if __name__ == "__main__":
    print(table())
