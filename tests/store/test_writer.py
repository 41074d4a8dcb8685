import contextlib
import os
import shutil
import sqlite3
import time
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_py.store import database
from firmware_py.store import writer as store_module
from firmware_py.store.reader import History
from firmware_py.store.witness import Witness
from firmware_py.uplink.mqtt.outbox import Outbox
from firmware_py.uplink.mqtt.ranges import Ranges
from tests.support.stored import files_cannot_grow, opened
from tests.uplink.rig import event, seqs, telemetry


def fill(store, count):
    return [
        store.append("telemetry", telemetry(1e9 + i, feed_pressure_kpa=i / 7)) for i in range(count)
    ]


def as_if_killed(folder, copy):
    shutil.copytree(folder, copy)
    return copy


@pytest.fixture
def no_retry_delay(monkeypatch):
    monkeypatch.setattr(store_module, "_RETRY_S", 0)


def test_messages_and_memories_outlive_a_clean_stop_and_seq_goes_on_with_no_gap(tmp_path):
    with opened(tmp_path) as store:
        sent = fill(store, 3)
        store.remember("trip", {"cause": "Überdruck"})
    with opened(tmp_path) as store:  # as the control process does at start-up
        assert store.memories() == {"trip": {"cause": "Überdruck"}}
    with opened(tmp_path) as store:
        sent += fill(store, 2)
        assert store.append("event", event())["seq"] == 1
    assert seqs(sent) == [1, 2, 3, 4, 5]
    assert list(History(tmp_path).telemetry()) == sent


@pytest.mark.parametrize("count", [1, 499, 1000, 1001])
@pytest.mark.parametrize("ruined", [(), ("store.sqlite3",), ("seq",), ("store.sqlite3", "seq")])
def test_a_seq_published_but_not_stored_is_never_used_again(tmp_path, count, ruined):
    with opened(tmp_path / "live") as store:
        fill(store, 1)
        store.commit()
        last = fill(store, count)[-1]["seq"]
        copy = as_if_killed(tmp_path / "live", tmp_path / "killed")
    for path in (path for name in ruined for path in copy.glob(f"{name}*")):
        path.write_bytes(b"garbage " * 500)
    with opened(copy) as store:
        assert fill(store, 1)[0]["seq"] > last


def spoil_header(path):
    path.write_bytes(b"not a database" * 100)


def cut_short(path):
    os.truncate(path, path.stat().st_size // 2)


@pytest.mark.parametrize("damage", [spoil_header, cut_short])
def test_a_damaged_store_is_set_aside_whole_with_an_alarm_until_it_is_moved(tmp_path, damage):
    with opened(tmp_path) as store:
        fill(store, 600)
    damage(tmp_path / "store.sqlite3")
    content = (tmp_path / "store.sqlite3").read_bytes()
    with opened(tmp_path) as store:
        (aside,) = tmp_path.glob("damaged-*.sqlite3")
        assert aside.name in store.problems["store_damaged"]
        fill(store, 1)
        assert store.commit()
    assert aside.read_bytes() == content
    assert seqs(History(tmp_path).telemetry())[-1] == 601
    aside.unlink()
    with opened(tmp_path) as store:
        assert store.problems == {}


def test_a_newer_store_is_left_untouched_and_is_an_alarm(tmp_path):
    with opened(tmp_path) as store:
        fill(store, 3)
    with contextlib.closing(sqlite3.connect(tmp_path / "store.sqlite3")) as connection:
        connection.execute("PRAGMA user_version = 2")
    content = (tmp_path / "store.sqlite3").read_bytes()
    with opened(tmp_path) as store:
        assert "cannot be used" in store.take_loss()
        assert fill(store, 1)[0]["seq"] == 4
        assert not store.commit()
        assert list(store.problems) == ["store"]
        assert "newer release" in store.problems["store"]
    assert (tmp_path / "store.sqlite3").read_bytes() == content


def test_damage_found_while_sending_the_backlog_costs_only_its_own_rows(tmp_path):
    with opened(tmp_path) as store:
        store.remember("settings", {"flow": 0.3})
        fill(store, 3000)
    with (tmp_path / "store.sqlite3").open("r+b") as file:
        file.seek(40 * database.PAGE_BYTES)
        file.write(b"\xff" * database.PAGE_BYTES)
    with opened(tmp_path) as store:
        outbox = Outbox(store, "mqtt", 1e6)
        sent = [item.n for second in range(100) for item in outbox.take_backlog(100, second)]
        assert 2900 < len(sent) < 3000
        assert "still being copied" in store.problems["store_damaged"]
    with opened(tmp_path) as store:  # the copying goes on after a restart
        while "still being copied" in store.problems["store_damaged"]:
            store.commit(sync=False)
        assert f"Lost: {3000 - len(sent)} of the samples" in store.problems["store_damaged"]
        assert (store.drops, store.take_loss()) == (3000 - len(sent), None)
    assert History(tmp_path).memories() == {"settings": {"flow": 0.3}}
    assert seqs(History(tmp_path).telemetry()) == sent
    assert History(tmp_path).count() == len(sent)


def test_a_folder_in_which_no_index_can_be_made_is_read_with_its_log(tmp_path):
    with opened(tmp_path / "live") as store:
        store.remember("trip", 1)
        store.commit()
        copy = as_if_killed(tmp_path / "live", tmp_path / "killed")
    (copy / "store.sqlite3-shm").unlink()
    (copy / "store.sqlite3-shm").symlink_to(tmp_path / "nowhere" / "index")
    log = (copy / "store.sqlite3-wal").read_bytes()
    assert History(copy).memories() == {"trip": 1}
    with opened(copy) as store:
        assert store.memories() == {"trip": 1}
        assert "store" in store.problems
    assert (copy / "store.sqlite3-wal").read_bytes() == log


def test_the_epoch_changes_whenever_seq_could_repeat_and_not_at_a_restart(tmp_path):
    folder = tmp_path / "state"

    def run():
        with opened(folder) as store:
            messages = [*fill(store, 2), store.append("event", event())]
        (epoch,) = {message["epoch"] for message in messages}
        return epoch

    first = run()
    shutil.copytree(folder, tmp_path / "copy")
    assert run() == first
    made_ns = (folder / "epoch").stat().st_ctime_ns
    while (folder / "epoch").stat().st_ctime_ns == made_ns:  # a file's clock is coarse
        shutil.copytree(tmp_path / "copy", folder, dirs_exist_ok=True)
    copied = run()
    (folder / "store.sqlite3").unlink()
    assert first < copied < run()


def test_a_row_with_a_flipped_bit_is_left_out_rather_than_misread(tmp_path):
    with opened(tmp_path) as store:
        sent = fill(store, 40)
    with contextlib.closing(sqlite3.connect(tmp_path / "store.sqlite3")) as connection, connection:
        for n, packed in connection.execute(
            "SELECT n, payload FROM telemetry WHERE n < 21"
        ).fetchall():
            spoilt = bytearray(packed)
            spoilt[n % (len(packed) - 6)] ^= 4
            connection.execute("UPDATE telemetry SET payload = ? WHERE n = ?", (bytes(spoilt), n))
    read = list(History(tmp_path).telemetry())
    assert read[-20:] == sent[20:]
    assert all(message in sent for message in read)


def test_a_full_disk_is_an_alarm_and_what_waited_is_written_when_it_clears(
    tmp_path, no_retry_delay
):
    with opened(tmp_path) as store:
        with files_cannot_grow(40_000):
            sent = fill(store, 510)
            store.remember("trip", 1)
            assert not store.commit()
            assert "cannot be written" in store.problems["store"]
            assert len(store.read("telemetry", 1, 510)) == 510  # the backlog can still be sent
        assert store.commit()
        assert store.problems == {}
    assert list(History(tmp_path).telemetry()) == sent
    assert History(tmp_path).memories() == {"trip": 1}


def test_with_no_disk_memory_is_bounded_and_seq_is_not_reused(tmp_path):
    (tmp_path / "file").touch()
    with opened(tmp_path / "file" / "state") as store:
        first = seqs(fill(store, 4000))
        assert "state_dir" in store.problems["store"]
        assert store.drops == 400
        assert Outbox(store, "mqtt", 1).backlog() == 3600
    assert first == list(range(first[0], first[0] + 4000))
    later_ns = time.time_ns() + 4000 * 5_000_000  # what they take at the fastest rate allowed
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(time, "time_ns", lambda: later_ns)
        with opened(tmp_path / "file" / "state") as store:
            assert fill(store, 1)[0]["seq"] > first[-1]


def test_a_store_that_cannot_be_written_still_gives_its_memories_and_backlog(tmp_path, monkeypatch):
    with opened(tmp_path) as store:
        store.remember("trip", 1)
        fill(store, 3)

    def read_only(*_):
        raise OSError(30, "Read-only file system")

    monkeypatch.setattr(database, "open_for_writing", read_only)
    with opened(tmp_path) as store:
        assert store.memories() == {"trip": 1}
        assert "Read-only" in store.problems["store"]
        fill(store, 2)
        assert not store.commit()
        assert len(Outbox(store, "mqtt", 1000).take_backlog(10, 0)) == 5


def test_a_store_that_opens_only_later_is_added_to_not_overwritten(tmp_path, no_retry_delay):
    with opened(tmp_path / "away") as store:
        sent = fill(store, 3)
        store.remember("old", 1)
    (tmp_path / "mount").touch()
    with opened(tmp_path / "mount") as store:
        outbox = Outbox(store, "mqtt", 1000)
        sent += fill(store, 2)
        (tmp_path / "mount").unlink()
        (tmp_path / "away").rename(tmp_path / "mount")
        assert store.commit()
        assert outbox.backlog() == 5
    assert list(History(tmp_path / "mount").telemetry()) == sent
    assert History(tmp_path / "mount").memories() == {"old": 1}


def test_a_store_deleted_under_a_running_gateway_is_begun_again(tmp_path, monkeypatch):
    with opened(tmp_path) as store:
        store.remember("trip", 1)
        for path in tmp_path.glob("store.*"):
            path.unlink()
        later_s = time.monotonic() + 60
        monkeypatch.setattr(time, "monotonic", lambda: later_s)
        for _ in range(2):
            fill(store, 1)
            store.commit()
    assert History(tmp_path).memories() == {"trip": 1}
    assert seqs(History(tmp_path).telemetry()) == [2]


def test_the_cap_drops_the_oldest_telemetry_first_and_counts_it(tmp_path):
    with opened(tmp_path, max_size_mb=0.3) as store:
        store.append("event", event("The oldest of all."))
        outbox = Outbox(store, "mqtt", 1000)
        for _ in range(120):
            fill(store, 50)
            store.commit(sync=False)
        assert sum(path.stat().st_size for path in tmp_path.iterdir()) < 360_000
        store.commit()  # a last summary may have passed the cap, and closing would then drop more
        backlog = outbox.backlog()
    kept = seqs(History(tmp_path).telemetry())
    assert kept == list(range(kept[0], 6001))
    assert 1000 < len(kept) < 6000
    assert backlog == len(kept) + 1
    assert len(History(tmp_path).events()) == 1
    with opened(tmp_path) as store:
        assert store.drops == 6000 - len(kept)


def test_a_lowered_cap_gives_space_back(tmp_path):
    with opened(tmp_path) as store:
        fill(store, 6000)
    with opened(tmp_path, max_size_mb=0.1) as store:
        fill(store, 1)
    assert (tmp_path / "store.sqlite3").stat().st_size < 100_000


def test_a_nearly_full_disk_is_an_alarm_while_the_store_still_works(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1_000_000))
    with opened(tmp_path) as store:
        fill(store, 1)
        assert store.commit()
        assert set(store.problems) == {"disk_full"}


def test_a_large_memory_that_keeps_changing_waits_but_a_small_one_never_does(tmp_path):
    with opened(tmp_path) as store:
        for count in (1, 2):
            store.remember("large", [count] * 2000)
            store.remember("trip", count)
            store.commit(everything=False)
        assert History(tmp_path).memories() == {"large": [1] * 2000, "trip": 2}
    assert History(tmp_path).memories()["large"] == [2] * 2000


@pytest.mark.parametrize(
    ("key", "is_a_loss"),
    [("trip.filter", True), ("contents", True), ("new", True), ("cycle", False), ("cake", False)],
)
def test_a_store_that_went_back_is_a_loss_unless_only_by_progress_or_learning(
    tmp_path, key, is_a_loss
):
    state = tmp_path / "state"
    with opened(state) as store:
        store.remember("service", 1)
    shutil.copy(state / "store.sqlite3", tmp_path)
    with opened(state) as store:
        store.remember(key, 1)
    shutil.copy(tmp_path / "store.sqlite3", state)
    with opened(state) as store:
        assert bool(store.take_loss()) == is_a_loss


def test_only_a_memory_that_is_stored_clears_the_mark_of_one_that_was_not(tmp_path):
    with opened(tmp_path) as store:
        store.remember("service", 1)
    Witness(tmp_path).could_not_save()
    with opened(tmp_path) as store:
        fill(store, 1)
    with opened(tmp_path) as store:
        assert "could not write" in store.take_loss()
        store.remember("cycle", 1)
    with opened(tmp_path) as store:
        assert store.take_loss() is None


def test_the_outbox_owes_after_a_restart_exactly_what_was_not_acknowledged(tmp_path):
    with opened(tmp_path) as store:
        outbox = Outbox(store, "mqtt", 1000)
        fill(store, 6)
        for item in outbox.take_backlog(5, 0):
            if item.n in (1, 2, 4):
                outbox.delivered(item)
        outbox.save()
        fill(store, 1)
    with opened(tmp_path) as store:
        outbox = Outbox(store, "mqtt", 1000)
        assert [i.n for s in range(3) for i in outbox.take_backlog(9, s)] == [3, 5, 6, 7]
        assert Outbox(store, "sparkplug", 1000).backlog() == 7


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 30), st.integers(0, 30))))
def test_ranges_behave_as_a_set(steps):
    ranges, expected = Ranges(), set()
    for adding, first, last in steps:
        (ranges.add if adding else ranges.remove)(first, last)
        (expected.update if adding else expected.difference_update)(range(first, last + 1))
    assert [n for first, last in ranges for n in range(first, last + 1)] == sorted(expected)
    assert ranges.count() == len(expected)
    assert len(list(ranges)) == sum(n - 1 not in expected for n in expected)
