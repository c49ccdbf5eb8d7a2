import gzip
from pathlib import Path

import numpy as np
import pytest

from bms_service.errors import UserError
from bms_service.inspection.files.reader import read_logs
from tests.inspection.files.reading import read, read_paths

START = b"time_s,voltage_v,current_a\n0,3.7,1\n"
MESSAGE = b'{"topic": "a/b", "payload": "1", "tst": 1}\n'
HISTORY = b"entity_id,state,last_changed\nsensor.voltage,3.7,2026-03-14T10:00:07Z\n"


@pytest.mark.parametrize(
    ("limit", "content", "message"),
    [
        (
            "text.RATIO_FROM_BYTES",
            gzip.compress(START + b"0,3.7,1\n" * 400_000, mtime=0),
            "250 times",
        ),
        ("text.MAX_BLANK_BYTES", START + b"\r\n" * 400_000, "empty lines in a row"),
        ("table.MAX_UNUSABLE_ROWS", START + b"1,x,1\n" * 90_000, "no sample.*'voltage_v' is no"),
        ("recordings.MAX_UNREADABLE_LINES", MESSAGE + b"x\n" * 2000, "are no messages"),
        ("history.MAX_UNREADABLE_ROWS", HISTORY + b"x\n" * 2000, "unreadable"),
        ("history.MAX_ROWS", HISTORY * 1000, "fewer days"),
        ("reshape.MAX_JSON_BYTES", b"[" + b'{"a": 1},' * 1000, "Save it as JSON Lines"),
        ("header.MAX_COLUMNS", b"a," * 2000 + START[:27], "at most 1,000 columns"),
        (
            "order.MAX_SORTED_SAMPLES",
            START + b"".join(b"-%d,3.7,1\n" % n for n in range(2000)),
            "Sort it",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_limit_is_a_clear_refusal(tmp_path, monkeypatch, limit, content, message):
    monkeypatch.setattr(f"bms_service.inspection.files.{limit}", 1000)
    with pytest.raises(UserError, match=message):
        read(tmp_path, content)


def test_an_endless_file_is_refused():
    with pytest.raises(UserError, match="line of over 4 MB"):
        read_paths(Path("/dev/zero"))


def test_fitting_stops_reading_at_its_limit(tmp_path):
    path, done = tmp_path / "log.csv", []
    path.write_bytes(START + b"".join(b"%d,3.7,1\n" % n for n in range(500_000)))
    with pytest.raises(UserError, match="fitting takes at most"):
        read_logs(path, progress=done.append, most=1000)
    assert done[-1] < path.stat().st_size / 2


def test_a_long_log_is_thinned_but_keeps_its_charge_steps_and_gaps(tmp_path, monkeypatch):
    time_s = np.arange(60_000) + 5000 * (np.arange(60_000) >= 30_007)
    current_a = np.where(time_s % 1003 < 500, 2.0, -1) + np.random.default_rng(1).normal(
        0, 0.01, 60_000
    )
    table = np.column_stack([time_s, 4 - time_s % 1003 / 1000, current_a])
    np.savetxt(tmp_path / "a", table, "%.4f", ",", header="time_s,voltage_v,current_a")
    (whole,) = read_logs(tmp_path / "a")
    monkeypatch.setattr("bms_service.inspection.files.logs.THINNED_FROM", 10_000)
    (thin,) = read_logs(tmp_path / "a")
    assert len(thin.time_s) < 10_000
    assert (np.diff(thin.time_s).max(), thin.voltage_v.min()) == (5001, whole.voltage_v.min())
    counts = [np.cumsum(log.current_a * np.diff(log.time_s, prepend=0)) for log in (thin, whole)]
    assert counts[0] == pytest.approx(np.interp(thin.time_s, whole.time_s, counts[1]), abs=1e-6)
