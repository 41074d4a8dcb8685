"""One log, saved in the ways that people and their programs save it."""

import io
import sys
from datetime import datetime, time, timedelta

import numpy as np
import openpyxl
import pytest

from firmware_py.errors import InputError
from firmware_py.logs import sheet
from firmware_py.logs.reader import read_log

TIMES_S = [0, 10, 20, 30.5]
VOLUMES_L = [0, 0.5005, 1.2345, 1.5]
ROWS = "0,0\n10,500.5\n20,1234.5\n30.5,1500\n"
PLAIN = "Time (s),Filtrate (mL)\n" + ROWS
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")
LAYOUTS = {
    "plain": PLAIN,
    "windows lines": PLAIN.replace("\n", "\r\n"),
    "old mac lines": PLAIN.replace("\n", "\r"),
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", " | "),
    "spaces": PLAIN.replace(",", "   "),
    "spaces under a comment sign": "# " + PLAIN.replace(",", " "),
    "semicolons and decimal commas": EUROPEAN,
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": 'Time (s),V (mL)\n0,0\n10,"500,5"\n20,"1234,5"\n"30,5",1500\n',
    "thousands points": EUROPEAN.replace("1234", "1.234").replace("1500", "1.500"),
    "thousands commas": PLAIN.replace("1234.5", '"1,234.5"').replace("1500", '"1,500"'),
    "thousands spaces": EUROPEAN.replace("1234", "1\u202f234").replace("1500", "1 500"),
    "thousands apostrophes": PLAIN.replace("1234", "1'234"),
    "exponents": EUROPEAN.replace("1234,5", "1,2345E+03"),
    "a separator hint": "sep=;\n" + EUROPEAN,
    "titles": "Filtration test 7, rig B\nOperator,Ann\n\n" + PLAIN,
    "conditions above": "Start time,13:05:00\nPressure (kPa),338\nVolume (mL),2000\n" + PLAIN,
    "a table of conditions above": "Date,Area (m2),Pressure (bar)\n2024-03-05,0.04,3\n\n" + PLAIN,
    "a quote that never closes": '"4 inch cell\n' + PLAIN,
    "a row of units": "Time,Filtrate\ns,mL\n" + ROWS,
    "a row of units in brackets": "t,V\n[s],(cm3)\n\n" + ROWS,
    "short names over units": "t,m\ns,g\n" + ROWS,
    "a group over the names": "Clock,Balance\n" + PLAIN,
    "names on two lines": '"Time\n(s)","Filtrate\n(mL)"\n' + ROWS,
    "blank rows": PLAIN.replace("\n", "\n,\n\n"),
    "a repeated header": PLAIN.replace("20,", "Time (s),Filtrate (mL)\n20,"),
    "a comment among the rows": PLAIN.replace("20,", "# topped up, 2 L\n20,"),
    "footers": PLAIN + "\nTotal,3235\n4 rows exported\n",
    "a total beside a label": "No,t (s),V (mL)\n1,0,0\n2,10,500.5\n3,20,1234.5\n4,30.5,1500\n"
    "Sum,60.5,3235\n",
    "other columns first": "Note,V/mL,t/V (s/mL),t/s\na; b,0,,0\n,500.5,0.02,10\n,1234.5,0.02,20\n"
    ",1500,0.02,30.5\n",
    "a figure beside the header": "t (s),V (mL),,Area,0.04\n" + ROWS.replace("\n", ",,,\n"),
    "newest first": "t (s),V (mL)\n30.5,1500\n20,1234.5\n10,500.5\n0,0\n",
    "units in the cells": "Time,Weight\n0 s,0 g\n10 s,+ 500.5 g\n20 s,1.2345 kg\n30.5 s,1500g\n",
    "units in the next column": "t (s),Weight,Unit\n" + ROWS.replace("\n", ",g\n"),
    "units alone for names": "Sekunden,Gramm\n" + ROWS,
    "a bare value beside its unit": "t (s),Value,Unit\n" + ROWS.replace("\n", ",g\n"),
    "wide commas": PLAIN.replace(",", "，"),
    "times in words": "Temps;V (mL)\n0 min 0 s;0\n0 min 10 s;500,5\n0'20;1234,5\n0min30,5s;1500\n",
    "across the page": "Run 3\nt (s),0,10,20,30.5\nV (mL),0,500.5,1234.5,1500\n",
    "a ratio with a slash": "t / s,t/V / s/cm³,V_F / cm³\n" + ROWS.replace(",", ",1,"),
    "padding after a power cut": PLAIN + "\0" * 500,
}


def assert_is_the_log(log):
    assert log.time_s.tolist() == pytest.approx(TIMES_S)
    assert log.columns["filtrate_l"].tolist() == pytest.approx(VOLUMES_L)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_readings(read, layout):
    assert_is_the_log(read(LAYOUTS[layout]))


@pytest.mark.parametrize(
    ("header", "encoding"),
    [
        ("Zeit [s];Filtratvolumen [cm³]", "cp1252"),
        ("Zeit [s];Filtratmasse in g", "utf-8-sig"),
        ("Durée (s);Masse de filtrat (g)", "cp850"),
        ("Temps écoulé (s);Volume cumulé (mL)", "mac_roman"),
        ("Temps (s);Volume filtré (mL)", "cp1252"),
        ("Tiempo (seg);Volumen de filtrado (ml)", "utf-16"),
        ("Tempo [s];Peso [g]", "utf-16-be"),
        ("Tijd (s);Gewicht (gram)", "utf-32"),
        ("Czas [s];Objętość [ml]", "cp1250"),
        ("Čas [s];Hmotnost [g]", "cp1250"),
        ("Время, с;Объём фильтрата, мл", "cp1251"),
        ("Время (сек);Масса (г)", "koi8_r"),
        ("时间（秒）;滤液质量（克）", "gbk"),
        ("时间/s;滤液体积/mL", "utf-8"),
        ("時間(s);濾液體積(mL)", "big5"),
        ("Время τ, c;V, см³", "utf-8"),
        ("Aika (s);Suodoksen määrä, ml", "cp1252"),
        ("Zeit [s];Filtrat bei 2 bar [g]", "ascii"),
        ("ELAPSED_SEC;FILTRATE_ML", "ascii"),
        ("elapsedSeconds;filtrateGrams", "ascii"),
        ("t (s);V (10⁻⁶ m³)", "utf-8"),
    ],
)
def test_names_are_known_in_many_languages_and_encodings(read, header, encoding):
    rows = EUROPEAN.split("\n", 1)[1]
    assert_is_the_log(read(f"{header}\n{rows}".encode(encoding)))


@pytest.mark.parametrize(
    ("header", "kpa"),
    [
        ("Druck (bar)", 200),
        ("P [barg]", 200),
        ("Pressure, bar (g)", 200),
        ("Pressure (bar(a))", 98.675),
        ("Absolute pressure [bar]", 98.675),
        ("Δp/MPa", 2000),
        ("pressure_psi", 13.7895),
        ("Press. (kgf/cm2)", 196.133),
        ("Presión (mm Hg)", 0.266645),
        ("Filtration pressure (kN/m²)", 2),
        ("过滤压力(MPa)", 2000),
        ("PT-101 (mbar)", 0.2),
    ],
)
def test_a_pressure_comes_out_as_gauge_kilopascals(read, header, kpa):
    log = read(f"t (s);V (L);{header}\n0;0;2\n1;1;2\n")
    assert log.columns["feed_pressure_kpa"] == pytest.approx([kpa, kpa], rel=1e-5)


def test_the_filtrate_is_told_from_its_rate_and_from_the_cake(read):
    log = read(
        "t (s),T (°C),Filtrate flow (mL/s),mass_g_s,Cake mass (g),ΔV (mL),Filtrate mass (g)\n"
        "0,20,9,9,9,9,0\n1,20,9,9,9,9,100\n"
    )
    assert log.columns["filtrate_l"].tolist() == [0, 0.1]


@pytest.mark.parametrize(
    ("cells", "said"), [((0, 50, 30, 20, 15), "added up"), ((0, 50, 80, 100, 115), "the start")]
)
def test_a_column_of_changes_becomes_a_running_total(read, cells, said):
    log = read("t (s),ΔV (mL)\n" + "".join(f"{t},{cell}\n" for t, cell in enumerate(cells)))
    assert log.columns["filtrate_l"] == pytest.approx([0, 0.05, 0.08, 0.1, 0.115])
    assert said in log.notes[-1]


def test_a_bare_weight_is_in_grams_only_where_the_area_rules_out_kilograms(read):
    log = read("t (s),Weight\n" + ROWS, area_m2=0.01)
    assert_is_the_log(log)
    assert any("TAKEN AS GRAMS" in note for note in log.notes)
    for header, area_m2 in (("Weight", None), ("Weight", 2.0), ("Weight (ct)", 0.01), ("V", 0.01)):
        with pytest.raises(InputError, match="--unit filtrate="):
            read(f"t (s),{header}\n{ROWS}", area_m2=area_m2)


def test_mass_and_volume_convert_by_the_density(read):
    log = read(PLAIN, ["filtrate_mass_kg"], filtrate_density_kg_m3=1200)
    assert log.columns["filtrate_mass_kg"][-1] == pytest.approx(1.8)
    assert "at 1200 kg/m³" in log.notes[-1]


def test_a_column_s_gauges_are_not_taken_for_the_feed(read):
    log = read(
        "Zeit (min);Druck 2 (mbar);Druck 1 (mbar);Schwimmer (cm)\n0;190;80;\n1;191;81;95\n",
        ["column_p1_kpa", "column_p2_kpa"],
        ["feed_pressure_kpa", "float_m"],
    )
    assert {name: values[1] for name, values in log.columns.items()} == pytest.approx(
        {"column_p1_kpa": 8.1, "column_p2_kpa": 19.1, "float_m": 0.95}
    )
    assert np.isnan(log.columns["float_m"][0])


def test_a_cell_that_is_no_number_is_blank_and_its_line_is_named(read):
    log = read(PLAIN.replace("500.5", "ca. 500"))
    assert np.isnan(log.columns["filtrate_l"]).tolist() == [False, True, False, False]
    assert "'ca. 500' on line 3" in " ".join(log.notes)


@pytest.mark.parametrize(
    ("content", "remedy"),
    [
        ("Time (s),Weight\n" + ROWS, "--unit filtrate=g"),
        ("Time,Weight (g)\n" + ROWS, "--unit time=s"),
        ("Time (m),Weight (g)\n" + ROWS, "--column time="),
        ("t (s),V (gal)\n" + ROWS, "--unit filtrate="),
        ("t (s),V x 10^3 (m3)\n" + ROWS, "--unit filtrate="),
        ("t (s),V (L),Pressure\n0,0,3\n1,1,3\n", "--unit pressure=bar"),
        ("t (s),Mass A (g),Mass B (g)\n0,0,0\n1,1,2\n", "--column filtrate=3 for 'Mass B"),
        ("t (s),Colour\n" + ROWS, "--column filtrate="),
        (ROWS, "--column time="),
        ("t (s)\tV (mL)\n0\t950\n1\t1,050\n", "--decimal"),
        ("t (s);V (mL)\n0;950\n1;1.050\n", "--decimal"),
        ("t (s),V (mL)\n0,0\n10,500,5\n", "line 3 has 3 cells"),
        (PLAIN + ROWS, "line 6 the time goes back"),
        ("", "no rows"),
        ("t (s),V (mL)\n", "no rows"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "Save it as plain xlsx"),
        (b"PK\x03\x04 cut short", "save it as xlsx or CSV"),
        ('{"rows": []}', "not a whole support bundle"),
    ],
)
def test_what_cannot_be_told_is_refused_with_its_remedy(read, content, remedy):
    with pytest.raises(InputError, match=r"log\.csv: ") as refusal:
        read(content)
    assert remedy in str(refusal.value)


def volumes(cells, times="0 1 2 3 4", separator=";"):
    rows = zip(times.split(), cells.split(), strict=False)
    return "\n".join(map(separator.join, [("t (s)", "V (mL)"), *rows]))


@pytest.mark.parametrize(
    ("content", "decimal", "litres"),
    [
        (volumes("0.0 500 1.000 1.500"), ",", [0, 0.5, 1, 1.5]),
        (volumes("0.0 500 1.000 1.500", separator=","), ",", [0, 0.5, 1, 1.5]),
        (volumes("0 950 1.050", separator=","), ",", [0, 0.95, 1.05]),
        (volumes("0.00 90 1.000"), ",", [0, 0.09, 1]),
        (volumes("0,0 500 1,000 1,500"), ".", [0, 0.5, 1, 1.5]),
        (volumes("0.0 950,5 1.000 1.050,5"), ",", [0, 0.9505, 1, 1.0505]),
        (volumes("0.0 1.000 2.000", times="0 0,5 1"), ",", [0, 1, 2]),
        (volumes("0.0 400.000 800.000 1.200.000"), ",", [0, 400, 800, 1200]),
    ],
)
def test_a_mark_used_both_ways_is_refused_and_the_remedy_works(read, content, decimal, litres):
    with pytest.raises(InputError, match=r"'\d+[.,]\d{3}' may have a decimal mark.*--decimal"):
        read(content)
    assert read(content, decimal=decimal).columns["filtrate_l"] == pytest.approx(litres)


@pytest.mark.parametrize(
    "cells",
    [
        "0.0 0.95 1.005 1.05",
        "0.0 1.125 2.250",
        "0.0 1.125 250.125 500.25 750.375",
        "0.125 950 1.125 400",
        "900.125 950.250 1.125 50.500",
    ],
)
def test_thousandths_are_not_taken_for_thousands(read, cells):
    litres = [float(cell) / 1000 for cell in cells.split()]
    assert read(volumes(cells)).columns["filtrate_l"] == pytest.approx(litres)


def test_flags_name_what_the_file_does_not(read):
    units = {"time": "s", "filtrate": "mL"}
    assert_is_the_log(read(ROWS, columns={"time": "1", "filtrate": "2"}, units=units))
    named = {"time": "x", "mass": "Kanał 2"}
    assert_is_the_log(read(f"X,Kanał 2\n{ROWS}".encode("cp1250"), columns=named, units=units))
    thousands = read("t (s);V (mL)\n0;950\n1;1.050\n", decimal=",")
    assert thousands.columns["filtrate_l"] == pytest.approx([0.95, 1.05])
    ignored = read("t (s),V (L),Pressure\n0,0,3\n1,1,3\n", columns={"pressure": "none"})
    assert list(ignored.columns) == ["filtrate_l"]


@pytest.mark.parametrize(
    ("choices", "remedy"),
    [
        ({"columns": {"filtrate": "Filtrat (L)"}}, "Did you mean 'Filtrate (mL)'"),
        ({"columns": {"filtrat": "2"}}, "time, filtrate, pressure"),
        ({"units": {"filtrate": "bar"}}, "not a unit of mass or volume"),
        ({"encoding": "base64"}, "Try utf-8"),
    ],
)
def test_a_mistaken_flag_is_refused(read, choices, remedy):
    with pytest.raises(InputError) as refusal:
        read(PLAIN, **choices)
    assert remedy in str(refusal.value)


def test_a_log_past_a_limit_is_refused_before_its_rows_are_read(read, tmp_path):
    with pytest.raises(InputError, match="5,000,000 rows"):
        read("\n" * (sheet.MOST_ROWS + 1000))
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(sheet.MOST_BYTES + 1)
    with pytest.raises(InputError, match="1,000 MB"):
        read_log(tmp_path / "huge.csv")


def test_a_long_log_shows_progress_on_a_terminal_and_keeps_every_row(read, monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setenv("TERM", "xterm")
    log = read("t (s),V (L)\n" + "".join(f"{row},{row}.5\n" for row in range(60_000)))
    assert np.array_equal(log.columns["filtrate_l"], np.arange(60_000) + 0.5)
    assert "Reading log.csv" in terminal.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


@pytest.mark.parametrize(
    "cells",
    [
        lambda s: [s, None],
        lambda s: [timedelta(seconds=s), None],
        lambda s: [datetime(2024, 3, 5, 23, 59, 50) + timedelta(seconds=s), None],
        lambda s: [time(13, 5, int(s), int(s % 1 * 1e6)), datetime(2024, 3, 5)],
    ],
)
def test_a_workbook_s_times_are_read_whatever_their_cell_type(read, cells):
    rows = [[None, *cells(s), volume] for s, volume in zip(TIMES_S, VOLUMES_L, strict=True)]
    head = [["Test 7"], [], [None, "Time (s)", "Date", "Filtrate (L)"]]
    assert_is_the_log(read(workbook(Cover=[["About"]], Data=head + rows)))


def test_the_sheets_that_were_not_read_are_named(read):
    content = workbook(A=[["t (s)", "V (L)"], [0, 1.234]], B=[["t (s)", "V (L)"], [0, 2]])
    assert "Not read: sheet 'B'" in read(content).notes[-1]
    assert read(content).columns["filtrate_l"][0] == 1.234
    assert read(content, sheet="b").columns["filtrate_l"][0] == 2
    with pytest.raises(InputError, match="one of: 'A', 'B'"):
        read(content, sheet="C")


def test_a_workbook_without_the_lab_extra_names_it(read, monkeypatch):
    content = workbook(A=[[1]])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"filterctl\[lab\]"):
        read(content)


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Drying time (s)", ("60", "60", "60", "60")),
        ("Last cycle time (min)", ("4", "4", "4", "5")),
        ("Time remaining (s)", ("90", "80", "70", "60")),
        ("seq,stage,stage_time_s,advice_dry_time_s", [f"{n},feed,{n},4{n}" for n in range(4)]),
    ],
)
def test_a_duration_beside_the_timestamps_is_not_taken_for_the_time(read, header, cells):
    rows = [f"2026-03-04 08:00:{n}0,{n},{cell}" for n, cell in enumerate(cells)]
    log = read("\n".join([f"time,filtrate_l,{header}", *rows]))
    assert list(log.time_s - log.time_s[0]) == [0, 10, 20, 30]
    assert list(log.columns["filtrate_l"]) == [0, 1, 2, 3]


@pytest.mark.parametrize("label", ["1;2;3;4;5", "1|2|3|4|5", "1\t2\t3\t4"])
def test_a_label_full_of_separators_does_not_split_the_file(read, label):
    log = read("time_s,filtrate_l,sample\n" + "".join(f"{n},{n}.5,{label}\n" for n in range(3)))
    assert list(log.columns["filtrate_l"]) == [0.5, 1.5, 2.5]
