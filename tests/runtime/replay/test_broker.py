"""Publishing a file and recording it again, through a real Mosquitto."""

import json
import subprocess
import time

import pytest

from bms_service.cli.replay import command as replay
from bms_service.errors import UserError
from bms_service.inspection.files.reader import read_messages
from bms_service.runtime.replay.record import _check_appendable
from testbed.support import BMS, program, wait_for
from tests.inspection.files.reading import read
from tests.runtime.replay.test_replay import HEADER, discharge

TABLE = HEADER + discharge(0, 700)


def publish(broker, topic, *flags):
    where = ["-h", "127.0.0.1", "-p", str(broker.port), "-q", "1", "-t", topic]
    subprocess.run([program("mosquitto_pub"), *where, "-m", "1", *flags], check=True)


@pytest.fixture
def subscribe(mosquitto, tmp_path):
    """Starts mosquitto_sub, and gives a function that waits for its count of messages."""
    processes = []
    publish(mosquitto, "test/ready", "-r")

    def start(count, *flags):
        out = tmp_path / f"sub{len(processes)}"
        where = ["-h", "127.0.0.1", "-p", str(mosquitto.port), "-q", "1", "-t", "#"]
        with out.open("wb") as file:
            command = [program("mosquitto_sub"), *where, "-C", str(count + 1), *flags]
            process = subprocess.Popen(command, stdout=file, env={"TZ": "CET-1"})
        processes.append(process)
        wait_for(out.read_bytes)
        return lambda: process.wait(60) or out

    yield start
    for process in processes:
        process.kill()
        process.wait()


def test_what_mosquitto_sub_records_of_a_table_reads_as_the_table(mosquitto, subscribe, tmp_path):
    recordings = [subscribe(700, *flags) for flags in (("-F", "%j"), ("-F", "%J"), ("-v",))]
    (tmp_path / "log.csv").write_text(TABLE)
    replay(tmp_path / "log.csv", broker=mosquitto.url, speed=0)
    for recording in recordings:
        assert read(tmp_path, recording().read_bytes()).rows == read(tmp_path, TABLE).rows
    assert next(read_messages(recordings[0]())).arrival_s == pytest.approx(time.time(), abs=600)


def test_a_recording_is_paced_and_sent_without_old_commands(mosquitto, subscribe, tmp_path):
    topics = ["a/1", "bms/p/1/set", "bms/p/1/state", "a/#", "a/2", "a/3"]
    times_s = [0, 1, 2, 3, -5000, -4990]  # The clock steps back.
    lines = ({"tst": s, "topic": t, "payload": "7"} for s, t in zip(times_s, topics, strict=True))
    (tmp_path / "recording").write_text("\n".join(map(json.dumps, lines)))
    recording = subscribe(3, "-v")
    began_s = time.monotonic()
    replay(tmp_path / "recording", broker=mosquitto.url, speed=20)
    assert time.monotonic() - began_s >= 0.5
    assert recording().read_text().split("\n")[1:] == ["a/1 7", "a/2 7", "a/3 7", ""]


def test_flags_that_do_not_go_with_a_broker_are_refused(mosquitto, tmp_path):
    (tmp_path / "log.csv").write_text(TABLE)
    with pytest.raises(UserError, match="--capacity-ah does nothing"):
        replay(tmp_path / "log.csv", broker=mosquitto.url, capacity_ah=3)
    with pytest.raises(UserError, match="0 for unpaced"):
        replay(tmp_path / "log.csv", broker=mosquitto.url, speed=-1)


@pytest.mark.parametrize("name", ["traffic.jsonl", "traffic.jsonl.gz"])
def test_record_goes_on_through_a_restart_of_the_broker(mosquitto, tmp_path, name):
    out = tmp_path / name
    (tmp_path / "log.csv").write_text(TABLE)
    publish(mosquitto, "test/ready", "-r")

    def readies():
        has_lines = out.exists() and out.stat().st_size
        return has_lines and sum(message.topic == "test/ready" for message in read_messages(out))

    with subprocess.Popen([*BMS, "record", "--broker", mosquitto.url, "--out", out]) as recorder:
        try:
            wait_for(readies)
            mosquitto.stop()
            mosquitto.start()
            wait_for(lambda: readies() == 2)
            replay(tmp_path / "log.csv", broker=mosquitto.url, speed=0)
            wait_for(lambda: len(list(read_messages(out))) == 702)
        finally:
            recorder.terminate()
    assert recorder.returncode == 0
    assert read(tmp_path, out.read_bytes()).rows == read(tmp_path, TABLE).rows
    _check_appendable(out)
    with pytest.raises(UserError, match="no recording to add to"):
        _check_appendable(tmp_path / "log.csv")
