import codecs

import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_py import InputError
from firmware_py.config import load_config, parse_config
from tests.support.cli import filterctl
from tests.support.configs import COLUMN, LEAF, PRESS, merged, mocks, toml, write_config


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"feed": {"flow_l_mim": 1}},
            "[feed] flow_l_mim is not a setting. Did you mean flow_l_min?",
        ),
        ({"gatway": {}}, "[gatway] is not a table. Did you mean gateway?"),
        ({"gateway": {"rate_hz": "10"}}, "[gateway] rate_hz cannot be '10'. Give a number from 1"),
        ({"gateway": {"rate_hz": True}}, "[gateway] rate_hz cannot be true"),
        ({"gateway": {"rate_hz": 5}}, "[gateway] publish_hz (10) is above rate_hz (5)"),
        ({"gateway": {"node": "a/#"}}, "[gateway] node 'a/#' cannot be part of an MQTT topic"),
        ({"filter": {"area_m2": -1}}, "[filter] area_m2 cannot be -1. Give a number above 0."),
        ({"filter": {"trip_pressure_kpa": 500}}, "must be above max_pressure_kpa"),
        ({"filter": {"trip_pressure_kpa": None}}, "[filter] trip_pressure_kpa is missing"),
        ({"feed": {"pressure_kpa": 650}}, "[feed] pressure_kpa is above [filter] max_pressure_kpa"),
        ({"feed": {"mode": "constant_rate"}}, "[feed] flow_l_min is missing"),
        ({"feed": {"mode": "fast"}}, '"constant_rate"'),
        ({"feed": {"target_filter_mass_kg": 5}}, "Add [inputs.filter_mass_kg]"),
        ({"press": {"min_time_s": 1}}, "[press] time_s is missing. Give a number above 0."),
        ({"press": {"time_s": 9, "max_time_s": 5}}, "[press] time_s (9) is above max_time_s (5)"),
        ({"press": 300}, "[press] cannot be 300. Give a table"),
        ({"inputs": {"feed_pressure_kpa": {"driver": "modbuss"}}}, "Did you mean modbus?"),
        ({"inputs": {"power_kw": {}}}, "[inputs.power_kw] driver is missing"),
        ({"inputs": mocks("=cmd()")}, "not a usable name"),
        ({"outputs": mocks("feed_valv")}, "Did you mean feed_valve?"),
        ({"outputs": mocks("tailings_valve_pct")}, "safe must be given"),
        ({"outputs": {"feed_valve": {"safe": 1}}}, "a trip has to close it"),
        ({"outputs": {"regulator_kpa": {"safe": "hold"}}}, "a trip would leave it on"),
        ({"outputs": mocks("discharge"), "inputs": {"feed_pressure_kpa": None}}, "vented"),
        ({"limits": {"filter.trip_pressure_kpa": [1, 900]}}, "not a number that can be set"),
        ({"limits": {"feed.pressure_kpa": [100, 200]}}, "around the configured 400"),
        ({"inputs": None, "outputs": None}, "filterctl init lab-filter"),
    ],
)
def test_a_bad_config_is_refused_naming_the_key_and_the_remedy(tmp_path, change, message):
    path = write_config(tmp_path, LEAF, change)
    for command in ("check", "run"):
        result = filterctl(command, path)
        assert (result.status, result.out) == (2, "")
        assert result.err.startswith(f"{path}: ")
        assert message in result.err
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("area_m2 = 0,008", "decimal point"),
        ("area_m2 = nan", "a number above 0"),
        ("area_m2 = inf", "a number above 0"),
        ('site = "C:\\Users"', "single quotes"),
        ("site = “plant”", "plain quotes"),
        ("repeat = True", "lower case"),
        ("area_m2 = " + "[" * 5000, "nested"),
    ],
)
def test_a_typing_slip_is_explained(tmp_path, line, remedy):
    with pytest.raises(InputError, match=remedy):
        parse_config(f"[filter]\n{line}\n", tmp_path / "plant.toml")


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
        lambda text: text.encode("utf-16-le"),
        lambda text: text.replace("\n", "\r\n").encode("cp1252"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace("= ", "=\u00a0").encode(),
    ],
)
def test_a_config_opens_as_windows_editors_save_it(tmp_path, encode):
    path = write_config(tmp_path, PRESS)
    expected = load_config(path)
    path.write_bytes(encode(f"# Fläche in m², 20 °C\n{path.read_text()}"))
    assert load_config(path) == expected


def test_a_value_in_an_unknown_code_page_is_not_guessed(tmp_path):
    path = write_config(tmp_path, LEAF)
    path.write_bytes(path.read_text().replace("plant1", "Köln").encode("cp1252"))
    with pytest.raises(InputError, match=r"\[gateway\] site .* UTF-8"):
        load_config(path)


def test_a_missing_or_huge_file_is_refused(tmp_path):
    assert "No such file" in filterctl("check", tmp_path / "absent.toml").err
    assert "larger than 1 MB" in filterctl("check", "/dev/zero").err


def test_relative_paths_start_at_the_files_folder(tmp_path):
    assert load_config(write_config(tmp_path, LEAF)).gateway.state_dir == tmp_path / "state"


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        ({"inputs": mocks("air_presure_kpa")}, "Did you mean air_pressure_kpa?"),
        ({"inputs": {"feed_pressure_kpa": None}}, "Overpressure cannot trip"),
        ({"inputs": {"feed_pressure_kpa": {"range": [0, 600]}}}, "would hide an overpressure"),
        ({"mqtt": {"ca_file": "absent.pem"}}, "absent.pem"),
        ({"dry": {"time_s": 5}}, "[dry] only waits"),
        ({"outputs": {"feed_valve": {"driver": "gpio", "pin": 17}}}, "simulated inputs"),
        (merged(COLUMN, {"column": {"set_point_m": None}}), "stays at its safe value"),
        ({"web": {"token_file": "absent"}}, "The page cannot be served"),
    ],
)
def test_check_points_out_what_is_probably_not_meant(tmp_path, change, warning):
    assert filterctl("check", write_config(tmp_path, LEAF), "--json").json()["warnings"] == []
    found = filterctl("check", write_config(tmp_path, LEAF, change), "--json").json()["warnings"]
    assert len(found) == 1
    assert warning in found[0]


def test_check_points_out_a_stage_that_lets_go_of_a_clamp(tmp_path):
    def released(*stages):
        clamp = {"outputs": {"clamp": {"driver": "mock", "safe": 1}}}
        path = write_config(tmp_path, PRESS, clamp, *({s: {"outputs": ["clamp"]}} for s in stages))
        found = filterctl("check", path, "--json").json()["warnings"]
        return [warning.split()[0] for warning in found if "switches clamp off" in warning]

    assert released("feed", "wash", "dry") == ["[press]", "[second_press]"]
    assert released("feed", "press", "wash", "second_press", "dry") == []


WHOLE = merged(PRESS, COLUMN)
KEYS = [(table, key) for table, keys in WHOLE.items() for key in keys]
VALUES = st.recursive(
    st.one_of(st.none(), st.booleans(), st.integers(), st.floats(-1e9, 1e9), st.text("a/.1")),
    st.lists,
    max_leaves=3,
)


@given(st.lists(st.tuples(st.sampled_from(KEYS), VALUES), min_size=1, max_size=3))
def test_any_change_gives_a_config_or_a_clear_error(tmp_path_factory, changes):
    path = tmp_path_factory.getbasetemp() / "plant.toml"
    text = toml(merged(WHOLE, *({table: {key: value}} for (table, key), value in changes)))
    try:
        assert parse_config(text, path).inputs
    except InputError as error:
        assert str(error).startswith(f"{path}: ")
