"""Laboratory runs whose results must not be mixed up or lost on their way to `size`."""

import json
import tomllib

import numpy as np
import pytest

from control.laboratory.pumping import pumped_s
from control.weighing.batch import clean_series
from tests.support.cli import filterctl

RIG = ("--area-m2", 0.01, "--viscosity-pa-s", 1e-3, "--solids-kg-m3", 100)
DUTY = ("--area-m2", 1, "--pressure-kpa", 200, "--filtrate-m3", 0.1, "--json")


def fit(folder, runs, *flags):
    """Each run is a sample's name, a pressure and α in 1e11 m/kg. Rm is 5e10 /m."""
    volume_l, paths = np.linspace(0, 1, 11), []
    for index, (sample, kpa, alpha) in enumerate(runs):
        time_s = (5e4 * alpha * volume_l**2 + 5e3 * volume_l) / kpa
        rows = (f"{t:.3f},{v:.1f},{sample},{kpa}\n" for t, v in zip(time_s, volume_l, strict=True))
        paths.append(folder / f"{index}.csv")
        paths[-1].write_text("time_s,filtrate_l,run_sample,run_pressure_kpa\n" + "".join(rows))
    result = filterctl("fit", *paths, *RIG, *flags, "--json").json()
    (folder / "fit.json").write_text(json.dumps(result))
    return result


def size(folder, *flags):
    return filterctl("size", folder / "fit.json", *DUTY, *flags)


@pytest.mark.parametrize("kpa", [200, 400])
def test_two_slurries_are_not_averaged(tmp_path, kpa):
    result = fit(tmp_path, [("plain", 200, 1), ("flocculated", kpa, 0.1)])
    found = {name: own["alpha_m_kg"] for name, own in result["samples"].items()}
    assert found == pytest.approx({"plain": 1e11, "flocculated": 1e10}, rel=0.001)
    assert "give --sample" in size(tmp_path).err
    sized = size(tmp_path, "--sample", "flocculated").json()
    assert sized["filtration_time_s"] == pytest.approx(50, rel=0.005)


def test_portions_at_a_series_of_pressures_are_one_slurry_and_size_says_so(tmp_path):
    result = fit(tmp_path, [("S1", 100, 1), ("S2", 400, 2)])
    assert result["compressibility"] == pytest.approx(0.5, abs=0.001)
    assert "'S1', 'S2' as one slurry" in " ".join(size(tmp_path).json()["warnings"])


def test_size_warns_of_a_compressibility_that_no_cake_has(tmp_path):
    fit(tmp_path, [("chalk", 100, 2), ("chalk", 400, 1)])
    assert "n is -0.5" in " ".join(size(tmp_path).json()["warnings"])
    assert "n is" not in " ".join(size(tmp_path, "--compressibility", 0).json()["warnings"])


def test_a_rigid_cakes_resistance_reaches_the_slurry_table(tmp_path):
    result = fit(tmp_path, [("sand", 100, 1.01), ("sand", 200, 1), ("sand", 400, 0.99)])
    assert result["compressibility"] < 0
    slurry = tomllib.loads(result["slurry_toml"])["slurry"]
    assert (slurry["compressibility"], slurry["alpha0"]) == (0, pytest.approx(1e11, rel=0.002))


def test_a_flag_that_replaces_a_runs_own_pressure_is_noted(tmp_path):
    result = fit(tmp_path, [("chalk", 100, 1), ("chalk", 200, 1)], "--pressure-kpa", 200)
    noted = ["not the run's own 100 kPa" in " ".join(run["notes"]) for run in result["runs"]]
    assert noted == [True, False]


@pytest.mark.parametrize(("offset_kpa", "noise_kpa"), [(0, 0), (1.5, 0.2)])
def test_a_pump_at_rest_brings_no_filtrate(tmp_path, offset_kpa, noise_kpa):
    time_s = np.arange(600.0)
    running = (time_s > 60) & ~((time_s > 300) & (time_s <= 330)) & (time_s <= 560)
    volume_l = np.cumsum(running) / 200
    kpa = np.where(running, (1e5 * volume_l + 2e4) / 200, offset_kpa)
    kpa += np.random.default_rng(0).normal(0, noise_kpa, len(kpa))
    rows = "".join(f"{t},{p:.2f}\n" for t, p in zip(time_s, kpa, strict=True))
    (tmp_path / "gauge.csv").write_text("time_s,pressure_kpa\n" + rows)
    result = filterctl("fit", tmp_path / "gauge.csv", "--flow-l-min", 0.3, *RIG, "--json").json()
    (run,) = result["runs"]
    assert run["filtrate_l"] == pytest.approx(volume_l[-1], rel=0.005)
    assert run["alpha_m_kg"] == pytest.approx(1e11, rel=0.01)
    assert run["medium_resistance_1_m"] == pytest.approx(2e11, rel=0.02)


@pytest.mark.parametrize("rows", [8, 20, 500])
@pytest.mark.parametrize("compressibility", [0, 0.4, 0.7])
@pytest.mark.parametrize("digit_kpa", [0.01, 1, 5])
def test_a_pressure_that_creeps_up_from_zero_is_no_rest(rows, compressibility, digit_kpa):
    time_s = np.linspace(0, 600, rows)
    kpa = 500 * (time_s / 600) ** (1 / (1 - compressibility))
    assert pumped_s(time_s, np.round(kpa / digit_kpa) * digit_kpa) == pytest.approx(time_s)


@pytest.mark.parametrize(("row_s", "slug_g"), [(0.1, 0.5), (0.1, 1), (0.5, 1), (0.5, 3), (1, 3)])
def test_filtrate_that_leaves_a_tube_in_slugs_is_all_counted(row_s, slug_g):
    time_s, draw = np.arange(0, 900, row_s), np.random.default_rng(0)
    grams = (np.sqrt(9e4 + 1.6e5 * (time_s - 10).clip(0)) - 300) / 80
    for noise_g, unevenness in ((0.003, 0), (0.01, 0), (0.01, 0.2)):
        levels_g = np.cumsum(np.append(0, slug_g * draw.lognormal(0, unevenness, 999)))
        shown_g = levels_g[np.searchsorted(levels_g, grams, "right") - 1]
        shown_g = np.round(shown_g + draw.normal(0, noise_g, len(time_s)), 2)
        assert clean_series(time_s, shown_g)[-1] == pytest.approx(shown_g[-1], rel=0.01)
        knocked_g = shown_g + 150 * (time_s > 400)
        assert clean_series(time_s, knocked_g)[-1] == pytest.approx(shown_g[-1], rel=0.04)
