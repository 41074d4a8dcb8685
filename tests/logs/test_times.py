from datetime import UTC, datetime

import pytest

from firmware_py.errors import InputError


def log_of(times, header="Time"):
    return f"{header};V (L)\n" + "".join(f"{time};{row}\n" for row, time in enumerate(times))


@pytest.mark.parametrize(
    "times",
    [
        ["23:59:30", "00:00:00", "00:00:30"],
        ["11:59:30 PM", "12:00:00 AM", "12:00:30 AM"],
        ["12:59:30", "1:00:00", "1:00:30"],
        ["下午 12:59:30", "下午 1:00:00", "下午 1:00:30"],
        ["13.05.30", "13.06.00", "13.06.30"],
        ["13:05:30,25", "13:06:00,25", "13:06:30,25"],
        ["13:05:30", "13:06", "13:06:30"],
        ["0:00:00", "0:00:30", "0:01:00"],
        ["59:30.0", "00:00.0", "00:30.0"],
        ["2024-03-05T23:59:30Z", "2024-03-06T00:00:00Z", "2024-03-06T00:00:30Z"],
        ["2024-03-31T01:59:30+01:00", "2024-03-31T03:00:00+02:00", "2024-03-31T03:00:30+02:00"],
        ["2024-10-27 02:59:30", "2024-10-27 02:00:00", "2024-10-27 02:00:30"],
        ["05.03.2024 23:59:30", "06.03.2024", "06.03.2024 00:00:30"],
        ["05/03/24 23:59:30", "06/03/24 00:00:00", "06/03/24 00:00:30"],
        ["3/5/2024 11:59:30 PM", "3/6/2024 12:00:00 AM", "3/6/2024 12:00:30 AM"],
        ["5-Mar-24 23:59:30", "6-Mar-24 00:00:00", "6-Mar-24 00:00:30"],
        ["Tue Mar  5 23:59:30 2024", "Wed Mar  6 00:00:00 2024", "Wed Mar  6 00:00:30 2024"],
        ["2024年3月5日 23:59:30", "2024年3月6日 0:00:00", "2024年3月6日 0:00:30"],
        ["20240305_235930", "20240306_000000", "20240306_000030"],
        ["1709683170", "1709683200", "1709683230"],
        ["1709683170000", "1709683200000", "1709683230000"],
        ["45356,99965278", "45357", "45357,00034722"],
    ],
    ids=lambda times: times[0],
)
def test_every_way_of_writing_half_minutes_gives_half_minutes(read, times):
    assert read(log_of(times)).time_s - read(log_of(times)).time_s[0] == pytest.approx(
        [0, 30, 60], abs=0.002
    )


def test_an_elapsed_time_keeps_its_zero_and_a_clock_starts_at_zero(read):
    assert read(log_of([0.5, 1], "t (min)")).time_s.tolist() == [30, 60]
    assert read(log_of(["0:00:04", "0:00:09"])).time_s.tolist() == [4, 9]
    assert read(log_of(["23:59:50", "00:00:10"])).time_s.tolist() == [0, 20]


def test_a_date_and_a_clock_in_two_columns_give_the_start(read):
    log = read(log_of(["05.03.2024;13:05", "07.03.2024;13:05"], "Datum;Uhrzeit"))
    assert (log.start, log.time_s[1]) == (datetime(2024, 3, 5, 13, 5), 2 * 86400)


def test_a_timestamp_beside_an_elapsed_time_dates_it(read):
    log = read(log_of(["2024-03-05T13:05:10Z;10", "2024-03-05T13:05:20Z;20"], "time;time_s"))
    assert log.time_s.tolist() == [10, 20]
    assert log.start_wall_s == datetime(2024, 3, 5, 13, 5, tzinfo=UTC).timestamp()


def test_two_part_times_need_a_pattern(read):
    times = ["1:00", "1:30"]
    with pytest.raises(InputError, match="--unit time=mm:ss"):
        read(log_of(times))
    assert read(log_of(times, "Time (mm:ss)")).time_s.tolist() == [60, 90]
    assert read(log_of(times), units={"time": "hh:mm"}).time_s.tolist() == [0, 1800]


def test_an_ambiguous_date_is_never_guessed(read):
    one_day = read(log_of(["01/02/2024 10:00:00", "01/02/2024 10:00:30"]))
    assert (one_day.start, one_day.time_s[1]) == (None, 30)
    apart = log_of(["01/02/2024 10:00", "03/04/2024 10:00"])
    with pytest.raises(InputError, match="--date-order dmy or --date-order mdy"):
        read(apart)
    assert read(apart, date_order="mdy").start == datetime(2024, 1, 2, 10)


def test_rows_whose_seconds_a_spreadsheet_dropped_are_spread_over_their_minute(read):
    times = [f"2024-03-05 13:{second // 60:02}" for second in range(20, 220, 10)]
    assert read(log_of(times)).time_s == pytest.approx(range(0, 200, 10))


def test_a_late_row_is_put_in_its_place(read):
    log = read(log_of([0, 1, 2, 4, 3, 5, 6], "t (s)"))
    assert log.columns["filtrate_l"].tolist() == [0, 1, 2, 4, 3, 5, 6]
    assert log.time_s.tolist() == list(range(7))


def test_runs_that_each_start_at_zero_follow_on(read):
    log = read(log_of(["A;0", ";5", ";10", "B;0", ";5"], "Run;t (s)"))
    assert log.cycle.tolist() == [1, 1, 1, 2, 2]
    assert log.time_s.tolist() == [0, 5, 10, 15, 20]


@pytest.mark.parametrize(
    ("since", "until"),
    [
        ("23:59", "00:01"),
        ("60", "3min"),
        ("2024-03-05 23:59", "06.03.2024 00:01:00"),
    ],
)
def test_from_and_to_keep_the_rows_between_them(read, since, until):
    times = ["05T23:58", "05T23:59", "06T00:00", "06T00:01", "06T00:02"]
    log = read(log_of(f"2024-03-{time}" for time in times), since=since, until=until)
    assert log.columns["filtrate_l"].tolist() == [1, 2, 3]


def test_a_window_outside_the_log_says_where_the_log_is(read):
    log = log_of(["13:00:00", "13:30:00"])
    assert len(read(log, since="12:00", until="14:00").time_s) == 2
    with pytest.raises(InputError, match="runs from 13:00:00 to 13:30:00"):
        read(log, since="14:00")
