import json
import subprocess

import pytest

from tests.support.cli import filterctl
from tests.support.paths import FILTERCTL

CAPTURE = "0.00 g\r\nS D     100.50 g\r\nS +\r\nS S      1.250 kg"
DECODED = [
    ("other", None, None),
    ("weight", 100.5, False),
    ("overload", None, None),
    ("weight", 1250, True),
]


def frames(text):
    return [(f["kind"], f["grams"], f["stable"]) for f in map(json.loads, text.splitlines())]


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16", "utf-16-be"])
def test_a_capture_cut_at_both_ends_becomes_json_lines(tmp_path, encoding):
    (tmp_path / "capture").write_bytes(CAPTURE.encode(encoding))
    result = filterctl("decode", "--protocol", "mt-sics", tmp_path / "capture")
    assert (result.status, frames(result.out)) == (0, DECODED)


def test_noise_that_looks_like_a_byte_order_mark_is_only_noise(tmp_path):
    (tmp_path / "capture").write_bytes(b"\xff\xfe" + CAPTURE.encode())
    assert frames(filterctl("decode", "--protocol", "mt-sics", tmp_path / "capture").out) == DECODED


def test_standard_input_is_decoded_and_its_protocol_recognised():
    done = subprocess.run(
        [FILTERCTL, "decode", "-"], input=b"ST,+00456.89  g\r\n" * 3, capture_output=True
    )
    assert frames(done.stdout) == [("weight", 456.89, True)] * 3
    assert b"read as and" in done.stderr


def test_a_missing_file_or_an_unrecognised_one_is_an_input_error(tmp_path):
    missing = filterctl("decode", "--protocol", "sbi", tmp_path / "capture")
    (tmp_path / "capture").write_text("hello\n")
    unknown = filterctl("decode", tmp_path / "capture")
    assert (missing.status, unknown.status) == (2, 2)
    assert "No such file" in missing.err
    assert "Give --protocol" in unknown.err
