"""How often the costly parts of a tick are done."""

from itertools import pairwise
from statistics import median

import pytest

from benchmarks.flow import feeding
from benchmarks.flow_plants import Rig
from control.identification.forecast import Forecast
from firmware_py import Bench
from firmware_py.core.identification.pacing import FitPacer
from tests.support.paths import EXAMPLES


def waits_s(end_s):
    """By the time of each fit, in a feed whose forecast never settles."""
    pacer, waits = FitPacer(), {}
    while (time_s := pacer.due_s) < end_s:
        pacer.begin(iter(()), time_s, 0.0, Forecast(end_s), calm=False)
        waits[time_s] = pacer.due_s - time_s
    return waits


def test_a_long_feed_is_fitted_less_often_at_first_but_never_late():
    short, long = waits_s(70), waits_s(3600)
    assert sum(time_s < 60 for time_s in long) < 0.5 * sum(time_s < 60 for time_s in short)
    assert all(wait_s <= max(1, time_s / 4) for time_s, wait_s in long.items())
    assert list(long.values())[-1] <= 1


@pytest.mark.parametrize(("publish_hz", "longest_s"), [(2, 0.5), (10, 0.2)])
def test_totals_are_as_fresh_as_the_telemetry_asks(publish_hz, longest_s):
    changes = {"gateway.publish_hz": publish_hz, "feed.ramp_s": 0}
    with Bench(EXAMPLES / "press-filter.toml", remember=False, overrides=changes) as bench:
        bench.command({"action": "start"})
        bench.run_until(lambda bench: bench.telemetry[-1]["stage"] == "press", 200)
        bench.run(3)
        bench.telemetry.clear()
        bench.run(5)
    flows = [(now["stage_time_s"], now["values"]["flow_l_min"]) for now in bench.telemetry]
    changed_s = [now_s for (_, old), (now_s, new) in pairwise(flows) if new != old]
    assert median(b - a for a, b in pairwise(changed_s)) == pytest.approx(longest_s)


def test_ruths_a_follows_a_rising_pressure_between_two_fits():
    with feeding(Rig(compressibility=0.0), target_filtrate_kg=5, max_time_s=3000) as bench:
        bench.run(60)
    late = [now["values"] for now in bench.telemetry[30:]]
    cakes = [values["ruth_a_s_l2"] * values["feed_pressure_kpa"] for values in late]
    assert max(cakes) < 1.1 * min(cakes)
