"""The service is killed, flooded and cut off, against a real Mosquitto."""

import json
import os
import random
import resource
import signal
import threading
import time

import numpy as np
import pytest

from bms_service.runtime.mqtt.session import STALL_S
from bms_service.storage.store import Store
from testbed.support import Mosquitto, bms, free_port, program
from tests.runtime.daemon.support import (
    CELLS,
    as_messages,
    new_pipeline,
    send_quickly,
    simulated,
    uninterrupted,
)
from tests.runtime.mqtt.proxy import Proxy

UNTIMED = json.dumps({"voltage_v": 3.7, "current_a": 1.0})


def test_twenty_kills_lose_no_sample(mosquitto, service, client):
    samples, chance = simulated(12_000), random.Random(1)
    bridge, daemon = client(mosquitto.port), service(mosquitto.url).start()
    for turn, part in enumerate(np.split(samples, 20)):

        def stream(messages=as_messages(part)):  # noqa: B008
            for start in range(0, len(messages), 10):
                bridge.publish(messages[start : start + 10], wait=False)
                time.sleep(0.003)

        sender = threading.Thread(target=stream)
        sender.start()
        time.sleep(chance.uniform(0, 0.15))
        daemon.kill()
        sender.join()
        if turn == 10:  # A clean stop on the way, so that later starts have a checkpoint too.
            daemon.start().stop()
        if turn % 3:
            daemon.start()
        else:  # The next kill falls in the backlog.
            starts = daemon.log.count("status page")
            daemon.launch().wait(lambda starts=starts: daemon.log.count("status page") > starts)
    assert daemon.reaches(samples) == uninterrupted(samples)
    daemon.stop()


def test_a_broker_restart_loses_no_sample(mosquitto, service, client):
    samples = simulated(6000)
    bridge, daemon = client(mosquitto.port), service(mosquitto.url).start()
    bridge.publish(as_messages(samples[:2000]))
    # Paused, it leaves messages both in flight and queued at the broker.
    daemon.process.send_signal(signal.SIGSTOP)
    bridge.publish(as_messages(samples[2000:4000]))
    mosquitto.stop()
    daemon.process.send_signal(signal.SIGCONT)
    daemon.wait(lambda: daemon.get("/healthz")[0] == 503)
    assert daemon.metric("bms_mqtt_connected") == 0
    mosquitto.start()
    client(mosquitto.port).publish(as_messages(samples[4000:]))
    assert daemon.reaches(samples) == uninterrupted(samples)
    assert daemon.metric("bms_samples_total") == len(samples)
    daemon.stop()


def test_a_network_that_cuts_stalls_and_splits_loses_no_sample(mosquitto, service, client):
    samples = simulated(4000)
    with Proxy(mosquitto.port, rough=False) as proxy:
        bridge, daemon = client(mosquitto.port), service(proxy.url).start()
        proxy.rough = True
        for turn, part in enumerate(np.split(samples, 2)):
            bridge.publish(as_messages(part))
            if turn == 0:
                daemon.wait(lambda: proxy.cuts >= 2)
                daemon.kill()
                mosquitto.stop()
                mosquitto.start()
                bridge = client(mosquitto.port)
                daemon.launch()
        daemon.wait(lambda: proxy.cuts >= 4)
        proxy.rough = False
        assert daemon.reaches(samples) == uninterrupted(samples)
        assert proxy.stalls
        daemon.stop()


@pytest.fixture
def queueing(tmp_path):
    """A Mosquitto that queues QoS 0 too, and keeps to its default of 20 messages in flight."""
    extra = "allow_anonymous true\nqueue_qos0_messages true\nmax_inflight_messages 20"
    with Mosquitto(tmp_path, extra) as broker:
        yield broker


def test_the_will_and_a_backlog_without_times(queueing, service, client):
    bridge, daemon = client(queueing.port, "bms/status"), service(queueing.url).start()
    daemon.kill()
    bridge.publish([("bms/a/1/telemetry", UNTIMED)] * 3000)
    bridge.publish([("bms/a/2/telemetry", UNTIMED)], retain=True)
    daemon.start()
    assert (daemon.rejected("backlog"), daemon.rejected("retained")) == (3001, 1)
    bridge.publish([("bms/a/1/telemetry", UNTIMED)] * 3)
    daemon.wait(lambda: daemon.metric("bms_samples_total") == 3)
    daemon.wait(lambda: bridge.payloads("bms/status")[-2:] == [b"offline", b"online"])

    # What waits through a pause of the process is no fresher.
    daemon.process.send_signal(signal.SIGSTOP)
    bridge.publish([("bms/a/1/telemetry", UNTIMED)] * 9)
    time.sleep(STALL_S + 0.1)
    daemon.process.send_signal(signal.SIGCONT)
    daemon.wait(lambda: daemon.rejected("backlog") == 3010)

    # Apart from the above, because Mosquitto 2.0.11 loses QoS 1 from a queue that holds QoS 0.
    daemon.stop()
    send_quickly(queueing.url, [("bms/a/3/telemetry", UNTIMED.encode())] * 70_000)
    assert daemon.start().rejected("backlog") == 70_000


def test_100_000_bad_messages_change_no_good_cell(mosquitto, service, client):
    samples, chance = simulated(2000), random.Random(2)
    reading = '{"time": %s, "voltage_v": %s, "current_a": %s}'
    payloads = [
        b"", b"\xff\x00", b"{", b"[]", b"null", b"[" * 200, b'{"voltage_v": 3.7}',
        *(reading % values for values in [
            (1.7e9 + 100, "NaN", 1), (1.7e9 + 100, 65.535, 1), (1.7e9 + 100, 3.7, 1e9),
            ('"noon"', 3.7, 1), (1.7e9, '"high"', 1), (1e300, 3.7, 1), (1.7e9, 3.7, "null"),
        ]),
    ]  # fmt: skip
    topics = ["bms/a/1/telemetry", "bms/b/2/telemetry", "bms/a/telemetry", "bms/x/y/telemetry"]
    topics.append(f"bms/a/{'n' * 200}/telemetry")
    stream = []
    for topic, payload in as_messages(samples):
        bad = [(chance.choice(topics), chance.choice(payloads)) for _ in range(50)]
        stream += [(t, p if isinstance(p, bytes) else p.encode()) for t, p in bad]
        stream.append((topic, payload))
    daemon = service(mosquitto.url).start()

    def rejected():
        lines = daemon.get("/metrics")[1].splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith("bms_samples_rej"))

    for start in range(0, len(stream), 25_500):  # In parts that the queue can hold.
        send_quickly(mosquitto.url, stream[start : start + 25_500])
        daemon.wait(lambda start=start: rejected() == (start + 25_500) // 51 * 50)
    cells = daemon.reaches(samples)
    assert uninterrupted(samples).items() <= cells.items()
    daemon.stop()
    assert len(daemon.log.splitlines()) < 40 and "as malformed" in daemon.log


def test_a_full_disk_raises_an_alarm_and_estimation_goes_on(mosquitto, service, client):
    samples = simulated(4000)
    bridge, daemon = client(mosquitto.port), service(mosquitto.url).start()
    no_limit = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (3000, no_limit[1]))
    bridge.publish(as_messages(samples))  # More than the broker sends unacknowledged.
    assert daemon.reaches(samples) == uninterrupted(samples)
    daemon.wait(lambda: daemon.metric("bms_storage_ok") == 0)
    assert daemon.metric("bms_samples_unjournalled_total") > 0
    assert daemon.healthy() and daemon.log.count("cannot write") == 1

    assert "already using" in bms("run", "--config", daemon.config, status=2).stderr
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, no_limit)
    daemon.stop()
    assert daemon.start().cells() == uninterrupted(samples)


def test_a_read_only_directory_is_loaded_and_raises_an_alarm(service, client):
    port, samples = free_port(), simulated(800)
    daemon = service(None, f'listen = "127.0.0.1:{port}"')
    with Store(daemon.state, new_pipeline(CELLS)) as store:
        store.pipeline.step(samples[:400])
        store.checkpoint()
    daemon.state.chmod(0o555)
    if os.geteuid() == 0:  # Then the mode counts only once that privilege is given up.
        daemon.wrapper = [program("setpriv"), "--bounding-set=-dac_override"]
    daemon.start()
    client(port).publish(as_messages(samples[400:]))
    assert daemon.reaches(samples) == uninterrupted(samples)
    daemon.wait(lambda: daemon.metric("bms_samples_unjournalled_total") == 400)
    assert daemon.metric("bms_storage_ok") == 0
    daemon.process.terminate()
    assert daemon.process.wait(120) == 2
    assert "error: the state was not saved" in daemon.log and "Traceback" not in daemon.log
    daemon.state.chmod(0o755)
    assert len(list(daemon.state.iterdir())) == 1 and "Permission denied" in daemon.log


@pytest.mark.parametrize(("away_s", "status"), [(100, "ok"), (5 * 3600, "stale")])
def test_only_a_short_stop_excuses_a_cells_silence(mosquitto, service, client, away_s, status):
    samples, daemon = simulated(400), service(mosquitto.url)
    samples["arrival_s"] = time.time() - away_s
    with Store(daemon.state, new_pipeline(CELLS)) as store:
        store.pipeline.step(samples)
        store.checkpoint()
    listener = client(mosquitto.port, "bms/#")
    daemon.start()
    daemon.wait(lambda: listener.payloads("bms/a/1/state"))
    assert listener.objects("bms/a/1/state")[0]["status"] == status


def test_a_stale_cell_stays_stale_through_a_kill_and_a_stop(mosquitto, service, client):
    daemon, listener = service(mosquitto.url).start(), client(mosquitto.port, "bms/a/1/state")
    listener.publish(as_messages(simulated(40)))
    daemon.wait(lambda: [s for s in listener.objects("bms/a/1/state") if s["status"] == "stale"])
    for end in (daemon.kill, daemon.stop):
        end()
        daemon.start()
        assert {cell["status"] for cell in json.loads(daemon.get("/api/cells")[1])} == {"stale"}
