import csv
import math

import pytest

from tests.support.broker import Subscriber, free_port
from tests.support.cli import filterctl
from tests.support.paths import SHARED_DATA
from tests.support.waiting import wait_for

# A real port, which a replay must not try to open.
CONFIG = """
[gateway]
site = "plant1"
node = "filter1"
[inputs.filtrate_mass_kg]
driver = "balance"
port = "/dev/serial/by-id/absent"
[feed]
"""


@pytest.fixture
def config(tmp_path):
    def write(more="pressure_kpa = 200"):
        path = tmp_path / "plant.toml"
        path.write_text(CONFIG + more)
        return path

    return write


@pytest.fixture
def log(tmp_path):
    """t = 400·V² + 15·V."""
    path = tmp_path / "run.csv"
    rows = [f"{t},{250 + (math.sqrt(225 + 1600 * t) - 15) / 0.8:.2f}" for t in range(121)]
    path.write_text("\n".join(["Time (s),Filtrate (g)", *rows]))
    return path


def example(tmp_path, name, *limits):
    config, run = tmp_path / "example.toml", tmp_path / "simulated.csv"
    config.write_text(filterctl("init", name).out.replace("time_s = 300", "time_s = 40"))
    return config, run, filterctl("simulate", config, "--out", run, "--json", *limits).json()


def read(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_log_gives_its_a_and_b_and_touches_nothing(config, log, tmp_path):
    result = filterctl("replay", config(), log, "--json")
    (cycle,) = result.json()["cycles"]
    assert (cycle["ruth_a_s_l2"], cycle["ruth_b_s_l"]) == pytest.approx((400, 15), rel=0.01)
    assert "200 kPa, from [feed] pressure_kpa" in result.err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["plant.toml", "run.csv"]


def test_a_log_with_no_word_of_the_pressure_is_taken_as_steady(config, log):
    result = filterctl("replay", config(""), log)
    assert "a 400" in result.out
    assert "--pressure-kpa" in result.err
    given = filterctl("replay", config(""), log, "--pressure-kpa", 50, "--json").json()
    assert given["cycles"][0]["ruth_a_kpa_s_l2"] == pytest.approx(400 * 50, rel=0.01)


def test_a_log_is_played_to_its_end_though_it_passes_the_target(config, log):
    (cycle,) = filterctl("replay", config("target_filtrate_kg = 0.2"), log, "--json").json()[
        "cycles"
    ]
    assert cycle["filtrate_kg"] == pytest.approx(0.529, abs=0.001)


def test_a_window_is_replayed_from_its_own_zero(config, log, tmp_path):
    out = tmp_path / "out.csv"
    assert filterctl("replay", config(), log, "--from", 20, "--to", 80, "--out", out).status == 0
    rows = read(out)
    assert (len(rows), rows[0]["filtrate_l"], rows[-1]["stage_time_s"]) == (61, "0.0", "60.0")


@pytest.mark.shared_data
def test_the_real_log_gives_a_and_b_and_forecasts_its_end_at_half_time(config, tmp_path):
    path, out = (
        config("target_filtrate_kg = 0.4877\n[slurry]\nfiltrate_density_kg_m3 = 997.8"),
        tmp_path / "o.csv",
    )
    result = filterctl(
        *("replay", path, SHARED_DATA / "load-cell-log.csv", "--unit", "filtrate=g", "--json"),
        *("--from", "13:44:00", "--to", "14:12:00", "--pressure-kpa", 310, "--out", out),
    ).json()
    assert result["values"]["filtrate_l"] == pytest.approx(0.4877 / 0.9978, rel=0.001)
    assert result["values"]["ruth_a_s_l2"] == pytest.approx(1011, rel=0.03)
    assert result["values"]["ruth_b_s_l"] == pytest.approx(2942, rel=0.03)
    assert float(read(out)[840]["feed_end_s"]) == pytest.approx(1680, rel=0.02)


def test_our_own_log_of_several_cycles_gives_those_cycles_again(tmp_path):
    config, run, simulated = example(tmp_path, "press-filter", "--cycles", 2)
    replayed = filterctl("replay", config, run, "--json").json()
    assert len(replayed["cycles"]) == 2
    for again, first in zip(replayed["cycles"], simulated["cycles"], strict=True):
        assert again["outcome"] == "completed"
        assert list(again["durations_s"]) == list(first["durations_s"])
        assert again["filtrate_kg"] == pytest.approx(first["filtrate_kg"], rel=0.01)
        assert again["alpha_m_kg"] == pytest.approx(first["alpha_m_kg"], rel=0.05)


def test_a_columns_floats_correct_its_froth_height_and_a_mistyped_one_is_named(tmp_path):
    config, log = tmp_path / "column.toml", tmp_path / "column.csv"
    config.write_text(filterctl("init", "flotation-column").out)
    floats = {600: 0.9, 1200: 0.9, 1800: 95, 2400: 0.9}
    rows = [f"{t},8.0,18.0,{floats.get(t, '')}" for t in range(0, 3000, 10)]
    log.write_text("\n".join(["time_s,column_p1_kpa,column_p2_kpa,float_m", *rows]))
    result = filterctl("replay", config, log, "--json")
    values = result.json()["values"]
    assert abs(values["froth_height_m"] - 0.9) < 0.03 < abs(values["froth_height_raw_m"] - 0.9)
    assert "Float at 1800 s not used" in result.err


def test_a_log_without_filtrate_names_the_flag_that_helps(config, log):
    log.write_text("time_s,humidity\n0,1\n1,2\n2,3\n")
    result = filterctl("replay", config(), log)
    assert result.status == 2
    assert "--column filtrate=" in result.err


def test_the_log_is_never_overwritten(config, log):
    before = log.read_text()
    assert filterctl("replay", config(), log, "--out", log).status == 2
    assert log.read_text() == before


def test_it_publishes_marked_messages_and_leaves_nothing_on_the_broker(config, log, broker):
    with Subscriber(broker.port) as scada:
        result = filterctl("replay", config(f"[mqtt]\nport = {broker.port}"), log, "--speed", 1000)
        assert result.status == 0
        wait_for(lambda: scada.payloads("cycle"))
    telemetry = scada.payloads("telemetry")
    first = telemetry[0]["seq"]
    assert [message["seq"] for message in telemetry] == list(range(first, first + 121))
    assert all(message["replay"] and message["seq"] < 0 for message in telemetry)
    topics = {f"filterctl/plant1/filter1/{name}" for name in ("telemetry", "event", "cycle")}
    assert {message.topic for message in scada.messages} == topics
    with Subscriber(broker.port) as later:
        later.client.publish("marker", "1", qos=1)
        wait_for(lambda: later.messages)
    assert [message.topic for message in later.messages] == ["marker"]


def test_it_keeps_off_the_topics_of_a_gateway_that_the_broker_knows(config, log, broker):
    with Subscriber(broker.port) as scada:
        scada.client.publish("filterctl/plant1/filter1/status", '{"online":true}', 1, retain=True)
        wait_for(lambda: scada.messages)
        assert filterctl("replay", config(f"[mqtt]\nport = {broker.port}"), log).status == 0
        wait_for(lambda: scada.payloads("cycle"))
    assert {message.topic.split("/")[2] for message in scada.messages[1:]} == {"filter1-replay"}


def test_a_missing_broker_is_a_clear_error_that_can_be_bypassed(config, log):
    path = config(f"[mqtt]\nport = {free_port()}")
    result = filterctl("replay", path, log)
    assert result.status == 1
    assert "connection refused" in result.err
    assert "--no-mqtt" in result.err
    assert filterctl("replay", path, log, "--no-mqtt").status == 0


def test_a_blank_on_the_first_row_of_a_table_is_no_filtrate(config, tmp_path):
    path = tmp_path / "table.csv"
    rows = [f"13:{m:02}:00,{(math.sqrt(3600 + 96000 * m) - 60) / 0.8:.1f}" for m in range(1, 15)]
    path.write_text("\n".join(["Time,Filtrate (mL)", "13:00:00,", *rows]))
    (run,) = filterctl("fit", path, "--json").json()["runs"]
    (cycle,) = filterctl("replay", config(), path, "--json").json()["cycles"]
    for found in (run, cycle):
        assert (found["ruth_a_s_l2"], found["ruth_b_s_l"]) == pytest.approx((400, 60), rel=0.02)
