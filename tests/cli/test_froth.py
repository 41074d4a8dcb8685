import csv

import pytest

from benchmarks.froth import column_run, gauges_kpa, rms
from tests.support.cli import filterctl

HEADER = "time_s,column_p1_kpa,column_p2_kpa,float_m"
GAUGES = "{:.4f},{:.4f}".format(*gauges_kpa(0.8, 330, 1100, 1.4, 2.4))


@pytest.fixture
def froth(tmp_path):
    def run(lines, *flags, header=HEADER, encoding="utf-8"):
        log, out = tmp_path / "column.csv", tmp_path / "out.csv"
        log.write_text("\n".join([header, *lines]) + "\n", encoding=encoding)
        result = filterctl("froth", log, "--out", out, *flags)
        return result, out.exists() and list(csv.DictReader(out.read_text().splitlines()))

    return run


def steady(floats, every_s=720):
    return [f"{every_s * row},{GAUGES},{float_m}" for row, float_m in enumerate(floats)]


def heights_m(rows):
    return [float(row["froth_height_m"]) for row in rows]


def test_sixty_hours_with_missing_and_mistyped_floats(froth):
    run = column_run(101)
    floats = ["" if k % 7 == 3 else f"{row.float_m:.2f}" for k, row in enumerate(run)]
    typos = {40: "95", 81: "0.085", 120: "0", 121: "0", 160: "1.4", 200: "n/a", 240: "-0.9"}
    lines = [
        f"{row.time_s:.0f},{row.gauges_kpa[0]:.4f},{row.gauges_kpa[1]:.4f},{typos.get(k, typed)}"
        for k, (row, typed) in enumerate(zip(run, floats, strict=True))
    ]
    errors_m = {}
    for method in ("adaptive", "ar2"):
        result, rows = froth(lines, "--method", method)
        pairs = zip(heights_m(rows), run, strict=True)
        errors_m[method] = rms([height_m - row.true_m for height_m, row in pairs][10:])
        assert "used" not in {rows[k]["float_use"] for k in typos}
        assert "did you mean 0.95?" in result.err
    assert errors_m["adaptive"] < 0.017 < errors_m["ar2"]


@pytest.mark.parametrize("method", ["adaptive", "ar2"])
def test_a_rows_height_is_made_before_its_float_is_used(froth, method):
    result, rows = froth(steady([0.8, ""]), "--method", method, "--json")
    assert heights_m(rows) == pytest.approx([0.725, 0.8], abs=0.006)
    assert float(rows[1]["froth_height_raw_m"]) == pytest.approx(0.725, abs=0.001)
    assert result.json()["rms_m"] == pytest.approx(0.075, abs=0.001)


def test_the_flags_describe_the_column(froth):
    line = "{:.4f},{:.4f},".format(*gauges_kpa(0.5, 300, 1000, 1, 3))
    flags = ("--h1-m", 1, "--h2-m", 3, "--froth-density-kg-m3", 300, "--slurry-density-kg-m3", 1250)
    result, rows = froth([f"0,{line}", f"60,{line}"], *flags)
    assert heights_m(rows) == pytest.approx([0.5, 0.5], abs=0.001)
    assert float(rows[0]["air_holdup_pct"]) == pytest.approx(20, abs=0.1)
    assert "No float reading was used" in result.err


def test_a_float_on_a_row_of_its_own_is_used_while_the_gauges_are_fresh(froth):
    _, rows = froth([f"0,{GAUGES},", "20,,,0.8", f"60,{GAUGES},", "600,,,0.9"])
    assert [row["float_use"] for row in rows] == ["", "used", "", "refused"]
    assert [row["quality"] for row in rows] == ["good", "bad_gauge"] * 2
    assert rows[1]["froth_height_m"] == ""


def test_a_float_copied_down_the_rows_counts_once(froth):
    result, _ = froth(steady([0.8] * 6 + [0.85] * 6, every_s=120), "--json")
    assert result.json()["floats_used"] == 2


def test_a_spreadsheets_copy_gives_the_same_heights(froth):
    _, plain = froth(steady([0.8, "", 0.85, ""]))
    gauges = GAUGES.replace(",", ";").replace(".", ",")
    lines = [f"25.03.2026 08:{12 * k:02}:00;{cm};{gauges}" for k, cm in enumerate([80, "", 85, ""])]
    header = "Column 2\n\nTime;Float (cm);column_p1_kpa;column_p2_kpa"
    _, rows = froth(lines, header=header, encoding="utf-16")
    assert heights_m(rows) == heights_m(plain)
    assert rows[1]["time"] == "2026-03-25T08:12:00"


@pytest.mark.parametrize(
    ("header", "flags", "message"),
    [
        ("time_s,column_p2_kpa,column_p1_kpa,float_m", (), "is the upper gauge"),
        (HEADER, ("--h1-m", 3), "--h2-m (2.4) must be more than --h1-m (3)"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(froth, header, flags, message):
    result, rows = froth(steady([0.8, 0.8]), *flags, header=header)
    assert (result.status, rows) == (2, False)
    assert message in result.err


def test_the_log_is_never_overwritten(tmp_path):
    log = tmp_path / "column.csv"
    log.write_text(text := "\n".join([HEADER, *steady([0.8, 0.8])]))
    assert filterctl("froth", log, "--out", log).status == 2
    assert log.read_text() == text
