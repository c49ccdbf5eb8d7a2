import base64
import csv
import io
import json

import pytest

from bms_service.errors import UserError
from bms_service.inspection.files.reader import read_messages
from bms_service.telemetry.samples import RETAINED
from tests.inspection.files.reading import read

TOPIC = "bms/my shed/1/telemetry"
UNTIMED = '{"voltage_v": 3.7, "current_a": 1.5}'
TIMED = '{"time": 1773480030.25, "voltage_v": 3.7, "current_a": 1.5}'


def json_line(tst, payload=UNTIMED, retain=0):
    return json.dumps({"tst": tst, "topic": TOPIC, "qos": 0, "retain": retain, "payload": payload})


def recorder_row(payload):
    row = io.StringIO()
    csv.writer(row).writerow([TOPIC, payload, 0, False, 1773480030.25, 0.5])
    return row.getvalue()


@pytest.mark.parametrize(
    "line",
    [
        json_line(1773480030.25),
        json_line("2026-03-14T10:20:30.250000Z+0100"),
        json_line("2026-03-14T04:20:30.250000-0500"),
        json_line(1773480030.25, json.loads(UNTIMED), retain=False),
        f"{TOPIC} {TIMED}",
        f"1773480030.250000000 {TOPIC} {UNTIMED}",
        recorder_row(UNTIMED),
        recorder_row(UNTIMED).replace("\r", ",\r"),
        recorder_row(base64.b64encode(UNTIMED.encode()).decode()),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_each_recorder_gives_the_same_sample(tmp_path, line, encoding):
    result = read(tmp_path, line.encode(encoding))
    assert result.rows == [(1773480030.25, 3.7, 1.5, None)]
    assert result.names == ["my shed/1"]


def test_payloads_and_the_retain_flag_come_through(tmp_path):
    path = tmp_path / "recording"
    path.write_text(f"{json_line(1, 3.91, retain=True)}\n{json_line(2, None)}\n")
    assert list(read_messages(path)) == [(TOPIC, b"3.91", 1, RETAINED), (TOPIC, b"", 2, 0)]
    path.write_text("a/b 3.91\na/b (null)\n")
    assert [message.payload for message in read_messages(path)] == [b"3.91", b""]
    path.write_text("time,voltage,current\n03/14/2026 10:20:30,3.7,1\n03/14/2026 10:20:31,3.7,1")
    assert read_messages(path) is None


def test_a_recording_with_no_times_needs_a_period(tmp_path):
    recording = f"{TOPIC} {UNTIMED}\nbms/p/2/telemetry {UNTIMED}\n" * 3
    with pytest.raises(UserError, match="--period-s"):
        read(tmp_path, recording)
    assert [row[0] for row in read(tmp_path, recording, period_s=5).rows] == [0, 0, 5, 5, 10, 10]


def test_damaged_lines_are_counted_and_shown(tmp_path):
    lines = [json_line(1), "Connection error", json_line("soon"), json_line(2), json_line(3)[:30]]
    result = read(tmp_path, "\n".join(lines))
    assert [row[0] for row in result.rows] == [1, 2]
    assert result.skipped == {"malformed": 3}
    assert "line 5" in result.news


def test_a_known_bridges_recording_needs_no_configuration(tmp_path):
    recording = "".join(
        f"jk/sensor/{sensor}/state {value}\n"
        for sensor, value in [
            ("cell_voltage_1", 3.312),
            ("cell_voltage_2", 3.3),
            ("current", -12.4),
        ]
    )
    result = read(tmp_path, recording * 4, period_s=5)
    assert result.rows[-2:] == [(15, 3.312, 12.4, None), (15, 3.3, 12.4, None)]
    assert result.names[-2:] == ["jk/1", "jk/2"]


@pytest.mark.parametrize(
    "payload", ["[3.31, 3.30]", '"Bulk charge"', "3312 mV", "V=12.4 I=3.1", "3.31, 3.30", "7"]
)
def test_a_topic_and_its_payload_may_both_hold_spaces(tmp_path, payload):
    (tmp_path / "recording").write_text(f"my shed/cell 1 {payload}\nshed {UNTIMED}\n")
    messages = [message[:2] for message in read_messages(tmp_path / "recording")]
    assert messages == [("my shed/cell 1", payload.encode()), ("shed", UNTIMED.encode())]


@pytest.mark.parametrize(("retain", "flags"), [("0", 0), ("false", 0), ("1", RETAINED)])
def test_the_retain_flag_may_be_text(tmp_path, retain, flags):
    (tmp_path / "recording").write_text(json_line(1, retain=retain))
    assert next(read_messages(tmp_path / "recording")).flags == flags
